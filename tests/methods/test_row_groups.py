"""Dependent rows: a group stays on one side of each fold, and variances and tails allow for it."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from sklearn.linear_model import Ridge

import tpcm
from tpcm.cli import main
from tpcm.engine._folds import cyclic_folds, k_folds, one_split
from tpcm.outcomes import as_outcome


def families(seed, count=120, size=4, p=20, cases=None):
    """Members share most of X and of y, and no column matters."""
    rng = np.random.default_rng(seed)
    labels = np.repeat(np.arange(count), size)
    X = rng.standard_normal((count, p))[labels] + 0.5 * rng.standard_normal((len(labels), p))
    y = rng.standard_normal(count)[labels] + 0.5 * rng.standard_normal(len(labels))
    return X, y if cases is None else 1.0 * (y > np.quantile(y, 1 - cases)), labels


def null_pvalues(method, use_labels, repeats, **shape):
    found = []
    for seed in range(repeats):
        X, y, labels = families(seed, **shape)
        model = {} if method is tpcm.GCM else {"x_model": tpcm.Gaussian()}
        selector = method(Ridge(), **model, random_state=seed, n_jobs=1)
        found.append(selector.fit(X, y, row_groups=labels if use_labels else np.arange(len(y))).pvalues_)
    return np.concatenate(found)


@pytest.mark.parametrize("cases", [None, 0.08])
@pytest.mark.parametrize("method", [tpcm.TowerOmnibus, tpcm.TowerPCM, tpcm.TowerGCM])
def test_null_rates_hold_in_families(method, cases):
    pvalues = null_pvalues(method, True, 40, cases=cases)
    for level in (0.05, 0.005):
        assert np.sum(pvalues < level) <= stats.binom.isf(0.002, len(pvalues), level)
    assert np.mean(pvalues < 0.1) > 0.04


def test_they_do_not_hold_if_each_row_is_called_independent():
    assert np.mean(null_pvalues(tpcm.TowerOmnibus, False, 5) < 0.05) > 0.15


def test_copies_of_each_row_add_no_evidence():
    X, y, _ = tpcm.datasets.make_additive(400, 5, 2, random_state=0)
    y = y + 0.15 * X[:, 0]
    once = tpcm.GCM(Ridge(1e-6), adjust=False, tail="normal").fit(X, y).result_
    copies = np.tile(np.arange(400), 3)
    thrice = (
        tpcm.GCM(Ridge(1e-6), adjust=False, tail="normal")
        .fit(X[copies], y[copies], row_groups=copies)
        .result_
    )
    np.testing.assert_allclose(thrice.statistics, once.statistics, rtol=1e-5)
    np.testing.assert_allclose(thrice.standard_errors, once.standard_errors, rtol=1e-5)


@pytest.mark.parametrize("seed", range(5))
def test_a_group_stays_on_one_side_and_rare_cases_are_spread(seed):
    rng = np.random.default_rng(seed)
    labels = rng.integers(0, 100, 500)
    y = replace(as_outcome(1.0 * (np.arange(500) < 15), 500), row_groups=labels)
    for fold in [one_split(y, 0.45, rng), *k_folds(y, 5, rng), *cyclic_folds(y, 5, rng)]:
        assert not set(labels[fold.train]) & set(labels[fold.test])
        assert y.values[fold.test].sum() >= 2
        assert len(fold.test) >= 85


@pytest.mark.parametrize("method", [tpcm.HRT, tpcm.Knockoffs])
def test_methods_that_redraw_rows_test_one_of_each_group(method):
    X, y, labels = families(0)
    with pytest.warns(tpcm.TowerWarning, match="one of each row group"):
        result = method(Ridge(), random_state=0).fit(X, y, row_groups=labels).result_
    assert result.diagnostics.n_test <= 120


def test_labels_of_any_kind_agree_and_distinct_ones_change_nothing():
    X, y, labels = families(1, p=4)

    def pvalues(row_groups):
        return tpcm.PCM(Ridge(), random_state=0).fit(X, y, row_groups=row_groups).pvalues_

    np.testing.assert_array_equal(pvalues(labels), pvalues(pd.Series([f"home {k}" for k in 500 - labels])))
    order = np.random.default_rng(0).permutation(len(y))
    X, y = X[order], y[order]
    np.testing.assert_array_equal(pvalues(None), pvalues(np.arange(len(y))))


def test_tower_test_takes_them():
    X, y, labels = families(2, p=4)
    given = (X, y + X[:, 0], lambda X: X[:, 0], tpcm.Gaussian().fit(X))
    assert (
        tpcm.tower_test(*given, row_groups=labels).statistics[0]
        < 0.75 * tpcm.tower_test(*given, row_groups=np.arange(len(y))).statistics[0]
    )


@pytest.mark.parametrize(
    ("labels", "message"),
    [
        ("family", "one label for each"),
        (np.arange(7), "one label for each"),
        (np.arange(480) % 3, "only 3 labels"),
        ([None] + [1] * 479, "missing at row 0"),
        (np.where(np.arange(480) == 5, np.nan, np.arange(480)), "missing at row 5"),
    ],
)
def test_bad_labels_are_named(labels, message):
    X, y, _ = families(0, p=3)
    with pytest.raises(ValueError, match=message):
        tpcm.TowerOmnibus(Ridge()).fit(X, y, row_groups=labels)


def test_few_groups_draw_a_warning():
    X, y, labels = families(0, count=12, size=30, p=3)
    with pytest.warns(tpcm.TowerWarning, match="only 12 independent groups"):
        tpcm.TowerOmnibus(Ridge(), random_state=0).fit(X, y, row_groups=labels)


def test_select_takes_a_column_of_labels(tmp_path):
    X, y, labels = families(3, p=3)
    X = pd.DataFrame(X, columns=list("abc"))
    X.assign(y=y, family_id=labels).to_csv(tmp_path / "in.csv", index=False)
    flags = [
        "--response",
        "y",
        "--row-groups",
        "family_id",
        "--seed",
        "1",
        "--out",
        str(tmp_path / "out.tsv"),
    ]
    assert not main(["select", str(tmp_path / "in.csv"), *flags])
    expected = tpcm.TowerOmnibus(random_state=1).fit(X, y, row_groups=labels).pvalues_
    np.testing.assert_allclose(pd.read_table(tmp_path / "out.tsv")["p_value"], expected, rtol=1e-4)


def test_copies_of_each_row_do_not_make_y_a_function_of_a_column():
    X, y, truth = tpcm.datasets.make_additive(300, 5, 2, theta=1, random_state=0)
    selector = tpcm.TowerOmnibus(Ridge(), tpcm.Gaussian(), random_state=0)
    selector.fit(X.repeat(2, axis=0), y.repeat(2), row_groups=np.arange(600) // 2)
    assert set(selector.result_.status) == {"tested"}
    assert selector.pvalues_[truth].max() < 1e-3
