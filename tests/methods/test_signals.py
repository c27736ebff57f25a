"""Signals in tables: sets of correlated variables, their error rate, and the held-out law of X behind them."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.datasets import load_breast_cancer
from sklearn.ensemble import ExtraTreesRegressor
from sklearn.frozen import FrozenEstimator
from sklearn.linear_model import Lasso, Ridge

import tpcm
from tests.helpers import assert_rate_at_most, with_gaps
from tpcm import _core
from tpcm.inference._multiplicity import adjust_pvalues


def modules(rng, n, count, size, r=0.8):
    """Runs of `size` columns that correlate at r."""
    shared = rng.normal(size=(n, count)).repeat(size, axis=1)
    return r**0.5 * shared + (1 - r) ** 0.5 * rng.normal(size=shared.shape)


def fit(X, y, estimator=None, row_groups=None, **settings):
    settings = {"random_state": 0, "n_jobs": 1, "alpha": 0.02} | settings
    return tpcm.TowerOmnibus(estimator, **settings).fit(X, y, row_groups=row_groups).result_


def sets_of(result):
    return sorted(map(set, result.signals["variables"]), key=sorted)


@pytest.fixture
def triplets():
    """x0 to x2 are near copies, and so are x3 to x5, and so on."""
    rng = np.random.default_rng(0)
    return modules(rng, 600, 4, 3, 0.9999), rng


FIRST, SECOND = {"x0", "x1", "x2"}, {"x3", "x4", "x5"}


def test_near_copies_are_found_as_a_set_and_others_alone(triplets):
    X, rng = triplets
    X[:, 11] = rng.normal(size=600)
    result = fit(X, 0.5 * X[:, 1] - 0.3 * X[:, 11] + rng.normal(size=600), Ridge())
    signals = result.signals
    assert " ".join(signals) == "signal lead n_variables variables p_value adjusted_p_value driver"
    assert signals["variables"].tolist() == [("x0", "x1", "x2"), ("x11",)]
    assert signals["n_variables"].tolist() == [3, 1] and signals["lead"][0] in FIRST
    assert (signals["p_value"] <= signals["adjusted_p_value"]).all() and signals[
        "adjusted_p_value"
    ].max() <= 0.02
    assert result.names[result.select(0.02)].tolist() == ["x11"]
    assert result.summary().startswith("TowerOmnibus at bh 0.02: 2 signals")
    assert sets_of(pickle.loads(pickle.dumps(result))) == sets_of(result)
    assert len(result.find_signals(1e-100)["signal"]) == 0 and "no signal" in result.summary(1e-100)
    assert tpcm.TowerPCM(Ridge()).fit(X, X[:, 0]).result_.signals is None


def test_a_set_is_found_by_its_bend_or_by_what_the_regressor_learned(triplets):
    X, rng = triplets
    bent = fit(X, 0.5 * X[:, 0] ** 2 + np.random.default_rng(1).normal(size=600), Ridge())
    assert sets_of(bent) == [FIRST] and bent.signals["driver"].tolist() == ["bend"]
    y = 2 * np.sign(X[:, 0]) * np.sign(X[:, 3]) + rng.normal(size=600)
    learned = fit(X, y, ExtraTreesRegressor(20, min_samples_leaf=5))
    assert sets_of(learned) == [FIRST, SECOND] and set(learned.signals["driver"]) == {"learned"}


@pytest.mark.parametrize("kind", ["two classes", "three classes", "survival"])
def test_every_kind_of_y(kind, triplets):
    X, rng = triplets
    risk, time = X[:, 4] + rng.normal(size=600), rng.exponential(np.exp(-X[:, 4]))
    y = {
        "two classes": risk > 0,
        "three classes": np.array(list("abc"))[np.digitize(risk, [-0.5, 0.7])],
        "survival": np.rec.fromarrays([time < 2, time.clip(0, 2)], names="event,time"),
    }[kind]
    assert sets_of(fit(X, y)) == [SECOND]


def test_categories_gaps_groups_and_dependent_rows(triplets):
    X, rng = triplets
    site = rng.choice(list("abcd"), 600)
    y = 0.6 * X[:, 0] + (site == "b") + rng.normal(size=600)
    frame = pd.DataFrame(with_gaps(X, 0.02, gap=np.nan)).add_prefix("x")
    frame = frame.assign(site=site, clinic=np.char.upper(site))
    expected = [{"clinic", "site"}, FIRST]
    assert sets_of(fit(frame, y, Ridge())) == expected
    twice = np.arange(600).repeat(2)
    assert sets_of(fit(frame.iloc[twice], y[twice], Ridge(), twice)) == expected
    groups = ["pair", "pair", *frame.columns[2:]]
    assert sets_of(fit(frame, y, Ridge(), groups=groups)) == [expected[0], {"pair", "x2"}]


def test_a_set_too_large_for_a_tower():
    rng = np.random.default_rng(0)
    X = modules(rng, 200, 3, 80, 0.9999)
    (found,) = sets_of(fit(X, X[:, 0] + rng.normal(size=200), Ridge()))
    assert found >= {f"x{j}" for j in range(80)} and len(found) <= 100


def test_signals_do_not_depend_on_threads():
    X = load_breast_cancer().data
    y = X[:, 0] / X[:, 0].std() + np.random.default_rng(0).normal(size=len(X))
    one, three = (fit(X, y, Ridge(), n_jobs=n).signals for n in (1, 3))
    assert len(one["signal"]) > 0
    for name in one:
        assert_array_equal(one[name], three[name])


def test_the_false_discovery_rate_under_strong_correlation():
    """Each cause has 11 proxies at r = 0.9, any of which may lead by chance."""
    false = found = 0
    for seed in range(60):
        rng = np.random.default_rng(seed)
        X, causes = modules(rng, 300, 4, 12, 0.9), {"x0", "x12", "x24"}
        y = 0.33 * X[:, [0, 12, 24]].sum(axis=1) + rng.normal(size=300)
        sets = sets_of(fit(X, y, Ridge(100), x_model=tpcm.Gaussian(), alpha=0.1))
        false, found = false + sum(map(causes.isdisjoint, sets)), found + len(sets)
    assert found > 140
    assert_rate_at_most(false, found, 0.1)


def test_a_null_response_rarely_has_a_signal():
    X, rng = load_breast_cancer().data[:200, :12], np.random.default_rng(0)
    results = (fit(X, rng.normal(size=200), Ridge(), alpha=0.1) for _ in range(60))
    assert_rate_at_most(sum(len(result.signals["signal"]) > 0 for result in results), 60, 0.1)


def nested(lead, members, *sets, is_fallback=False):
    """Each set is a size and a p-value, which is also its level for narrowing."""
    tests = [_core.SetTest(size, -np.log10(p), _core.Driver.slope, p) for size, p in sets]
    return _core.NestedTests(lead, members, tests, False, is_fallback)


def test_signals_are_corrected_for_every_variable_and_are_disjoint():
    candidates = [
        nested(1, [1, 2, 0], (1, 0.2), (2, 0.01), (3, 1e-9)),
        nested(3, [3, 2, 4], (3, 1e-12)),
        nested(7, [7, 8, 6], (1, 0.001), (2, 0.3), (3, 9e-5)),
        nested(8, [8], (1, 1e-6), is_fallback=True),
        nested(9, [9], (1, 2e-4)),
    ]
    signals = _core.select_signals(candidates, 1000, 0.1, _core.Correction.bh)
    assert [signal.members.tolist() for signal in signals] == [[1, 2], [6, 7, 8]]
    assert_allclose([signal.adjusted_p for signal in signals], [0.01, 0.09])


@pytest.mark.parametrize("correction", ["bh", "by"])
def test_the_corrections_equal_scipys(correction):
    from scipy.stats import false_discovery_control

    pvalues = np.minimum(np.random.default_rng(0).exponential(0.3, 200).round(2), 1)
    assert_allclose(adjust_pvalues(pvalues, correction), false_discovery_control(pvalues, method=correction))


@pytest.mark.parametrize("trouble", ["none", "skewed", "gaps"])
def test_slopes_and_fit_are_held_out_with_more_columns_than_rows(trouble):
    rng = np.random.default_rng(0)
    X = modules(rng, 150, 15, 20)[:, rng.permutation(300)]
    X = np.exp(X / 4) * 4 if trouble == "skewed" else X
    y = X[:, :8].sum(axis=1) + rng.normal(size=150)
    result = fit(with_gaps(X, 0.01 * (trouble == "gaps"), gap=np.nan), y, Lasso(0.1))
    assert abs(result.importances[:8].mean() - 1) < 0.4
    assert 0.6 < result.diagnostics.x_r2 < 0.8


@pytest.mark.parametrize(
    "x_model", [tpcm.GenotypeHMM(12), tpcm.Gaussian("banded", 20)], ids=["HMM", "banded"]
)
@pytest.mark.parametrize("is_frozen", [False, True])
def test_a_law_with_no_closed_form_predicts_nothing_of_independent_columns(x_model, is_frozen):
    rng = np.random.default_rng(0)
    X, y = rng.binomial(2, 0.4, (160, 60)), rng.normal(size=160)
    result = fit(
        X[:80],
        y[:80],
        FrozenEstimator(Ridge().fit(X[80:], y[80:])) if is_frozen else Ridge(),
        x_model=x_model,
    )
    assert result.diagnostics.x_r2 < 0 and result.leftover_variance.mean() > 1


def test_one_tight_pair_in_a_wide_table_is_a_signal():
    rng = np.random.default_rng(0)
    X = rng.normal(size=(130, 150))
    X[:, 1] = X[:, 0] + 0.01 * X[:, 1]
    result = tpcm.TowerOmnibus(random_state=0, n_jobs=1).fit(X, 2 * X[:, 0] + rng.normal(size=130)).result_
    assert set(result.signals["variables"][0]) == {"x0", "x1"}


def test_noisy_carriers_of_a_null_flag_make_no_signal():
    """Their mean is the others'. A law of the pooled residuals would take their noise for an effect."""
    repeats, found = 250, 0
    for seed in range(1400, 1400 + repeats):
        rng = np.random.default_rng(seed)
        X = rng.standard_normal((800, 5))
        liability = X[:, 0] + 0.6 * rng.standard_normal(800)
        X[:, 4] = liability >= np.sort(liability)[-15]
        y = X[:, 1] + rng.standard_normal(800) * np.where(X[:, 4] > 0, 2, 1)
        signals = fit(X, y, Ridge(), random_state=seed, alpha=0.1).signals
        found += np.any(signals["p_value"][signals["lead"] == "x4"] < 1e-4)
    assert_rate_at_most(found, repeats, 1e-4)
