"""Credible sets of tables, and the fit behind them."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from sklearn.linear_model import Ridge

import tpcm
from bench.reference import fine_mapping as twin
from tests.helpers import assert_rate_at_most
from tpcm import _core
from tpcm.cli import main


def modules(seed, n=400, count=4, size=5, rho=0.9):
    rng = np.random.default_rng(seed)
    shared = rng.normal(size=(n, count)).repeat(size, axis=1)
    X = np.sqrt(rho) * shared + np.sqrt(1 - rho) * rng.normal(size=shared.shape)
    return pd.DataFrame(X).add_prefix("x"), rng


def unit_columns(X):
    X = np.asarray(X - X.mean(axis=0))
    return X / np.linalg.norm(X, axis=0)


def posteriors(X, y, count):
    return np.array(_core.single_effects(X.T @ X, X.T @ y, y @ y, len(y) - 1, count))


def fit(X, y, **settings):
    return tpcm.TowerOmnibus(Ridge(), random_state=0, n_jobs=1, **settings).fit(X, y).result_


def sets_of(result):
    return [set(rows.variable) for _, rows in pd.DataFrame(result.credible_sets).groupby("credible_set")]


@pytest.mark.parametrize("seed", range(4))
def test_the_fit_equals_its_twin_and_that_the_enumeration(seed):
    X, rng = modules(seed, n=300, count=2, size=3)
    X = unit_columns(X)
    noise = rng.normal(size=300)
    y = 7 * X[:, 0] - 7 * X[:, 4] + (noise - noise.mean()) / noise.std()
    expected = twin.single_effects(X, y, 2).sum(axis=0)
    assert_allclose(posteriors(X, y, 2).sum(axis=0), expected, atol=0.005)
    assert_allclose(expected, twin.inclusion_by_enumeration(X, y, 2, 49), atol=0.06)


def test_the_search_leaves_a_variable_that_tags_two_causes():
    rng = np.random.default_rng(0)
    X = rng.normal(size=(600, 30))
    X[:, 2] = X[:, 0] + X[:, 1] + 0.5 * X[:, 2]
    X = unit_columns(X)
    y = 10 * (X[:, 0] + X[:, 1]) + rng.normal(size=600)
    y -= y.mean()
    assert np.abs(X.T @ y).argmax() == 2
    included = posteriors(X, y, 4).max(axis=0)
    assert included[:2].min() > 0.95 > 0.2 > included[2]


@pytest.mark.parametrize("kind", ["number", "rare cases", "uneven noise", "gaps", "visits"])
def test_sets_hold_their_causes(kind):
    false, count = 0, 0
    for seed in range(30):
        X, rng = modules(seed)
        groups = np.arange(400) // 4
        if kind == "visits":
            X = X.iloc[4 * groups].reset_index(drop=True) + 0.1 * rng.normal(size=X.shape)
        noise = {"uneven noise": np.abs(X.x0) * rng.normal(size=400), "visits": rng.normal(size=100)[groups]}
        y = 0.6 * X.x0 + 0.6 * X.x7 + noise.get(kind, rng.normal(size=400))
        y = y > y.quantile(0.9) if kind == "rare cases" else y
        X = X.mask(rng.random(X.shape) < 0.02) if kind == "gaps" else X
        selector = tpcm.TowerOmnibus(Ridge(), random_state=0, n_jobs=1)
        sets = sets_of(selector.fit(X, y, row_groups=groups if kind == "visits" else None).result_)
        false, count = false + sum(not members & {"x0", "x7"} for members in sets), count + len(sets)
    assert count >= 40
    assert_rate_at_most(false, count, 0.05)


def test_each_set_names_its_signal_and_copies_share_its_probability():
    X, rng = modules(0)
    X["copy"] = X.x0
    result = fit(X, 2 * X.x0 + X.x7 + rng.normal(size=400))
    table = pd.DataFrame(result.credible_sets)
    assert list(table) == ["credible_set", "signal", "variable", "pip", "log_bayes_factor"]
    assert sets_of(result) == [{"x0", "copy"}, {"x7"}]
    assert_allclose(table.pip, [0.5, 0.5, 1], atol=0.01)
    for row in table.itertuples():
        assert row.variable in result.signals["variables"][row.signal - 1]
    assert "2 credible sets (95%, assuming few causes" in result.summary()


def test_a_curved_effect_gets_a_reason_and_no_set():
    X, rng = modules(1)
    result = tpcm.TowerOmnibus(random_state=0, n_jobs=1).fit(X, 2 * X.x0.abs() + rng.normal(size=400)).result_
    assert not sets_of(result)
    assert result.withheld_sets[1] == "the effect is not linear"
    assert "the effect is not linear" in result.summary()


def test_noise_has_empty_tables():
    X, rng = modules(2)
    result = fit(X, rng.normal(size=400), alpha=1e-4)
    assert {len(column) for column in result.credible_sets.values()} == {0}
    assert result.withheld_sets == {}


def test_the_command_writes_them(tmp_path):
    X, rng = modules(0)
    X.assign(y=X.x7 + rng.normal(size=400)).to_csv(tmp_path / "t.csv", index=False)
    assert (
        main(
            ["select", str(tmp_path / "t.csv"), "--response", "y", "--credible-sets", str(tmp_path / "s.tsv")]
        )
        == 0
    )
    assert pd.read_csv(tmp_path / "s.tsv", sep="\t").variable[0] == "x7"
