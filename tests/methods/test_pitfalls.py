"""Traps in a table that the user did not name."""

import subprocess
import sys
import warnings

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.datasets import load_breast_cancer
from sklearn.ensemble import HistGradientBoostingRegressor, RandomForestRegressor
from sklearn.linear_model import LinearRegression, Ridge

import tpcm
from bench import pitfall_designs as designs
from bench import pitfalls
from tests.helpers import assert_rate_at_most
from tests.methods.test_error_rates import assert_valid
from tpcm.engine._copies import find_copies

DEPENDENT = list(designs.TRAPS)[:4]


def pvalues(name, seeds, is_told=False):
    fits = (pitfalls.table_pvalues(name, Ridge(), is_told, seed) for seed in range(500, 500 + seeds))
    return map(np.concatenate, zip(*fits, strict=True))


@pytest.mark.parametrize("name", DEPENDENT)
def test_dependent_rows_are_allowed_for(name):
    nulls, causes = pvalues(name, 20)
    assert_valid(nulls)
    assert np.mean(causes < 0.05) > 0.5
    taken_for_independent, _ = pvalues(name, 20, is_told=True)
    assert np.mean(taken_for_independent < 0.05) > 0.08


@pytest.mark.parametrize(
    ("design", "words"),
    [(designs.entered_twice, "100 of 400 rows repeat"), (designs.time_series, "autocorrelation.*blocks")],
)
@pytest.mark.parametrize("cls", [tpcm.TowerPCM, tpcm.TowerGCM, tpcm.HRT, tpcm.GCM])
def test_each_method_names_them(cls, design, words):
    X, y, _, _ = design(np.random.default_rng(0))
    with pytest.warns(tpcm.TowerWarning, match=words):
        cls(Ridge(), random_state=0, n_jobs=1).fit(X, y)


def test_copies_are_numbered_in_order_whatever_their_gaps_and_zeros():
    x = np.array([[np.nan, 0.0], [1.5, 2], [np.nan, -0.0], [2, 1.5], [1.5, 2]])
    assert_array_equal(find_copies(list(x.T), np.array([[0.1], [0.2], [0.1], [0.3], [0.2]])), [0, 1, 0, 2, 1])


@pytest.mark.parametrize("name", designs.CLEAN)
def test_clean_tables_raise_few_alarms(name):
    for count in np.sum([pitfalls.table_alarms(name, seed) for seed in range(60)], axis=0):
        assert_rate_at_most(count, 60, 0.02)


@pytest.mark.parametrize(
    ("name", "driver"),
    [
        ("categories of 50 levels beside proxies", "variance_component"),
        ("a modifier of a treatment", "interaction"),
    ],
)
def test_effects_that_no_slope_shows(name, driver):
    nulls, causes = pvalues(name, 12)
    assert_valid(nulls)
    assert np.mean(causes < 0.01) > 0.3
    X, y, _, _ = designs.TRAPS[name](np.random.default_rng(0))
    assert tpcm.TowerOmnibus(Ridge(), random_state=0).fit(X, y).result_.drivers[0] == driver


@pytest.mark.parametrize(
    ("x_unit", "x_zero", "y_unit", "y_zero"),
    [(1e-9, 0, 1, 0), (1e-60, 0, 1e300, 0), (1, 1e9, 1e-300, 0), (1e30, 0, 1, 1e10)],
)
def test_units_change_no_finding(x_unit, x_zero, y_unit, y_zero):
    rng = np.random.default_rng(0)
    X = rng.normal(size=(400, 4))
    y = X[:, 0] + 2 * X[:, 1] * X[:, 2] + rng.normal(size=400)
    plain, scaled = (
        tpcm.TowerOmnibus(random_state=0).fit(*data)
        for data in ((X, y), (X * x_unit + x_zero, y * y_unit + y_zero))
    )
    assert_allclose(scaled.result_.statistics, plain.result_.statistics, rtol=0.1, atol=0.3)
    assert plain.result_.tower == scaled.result_.tower == "trees"
    if y_unit / x_unit < np.inf:
        assert scaled.result_.importances[0] == pytest.approx(
            plain.result_.importances[0] * y_unit / x_unit, 0.02
        )
    if y_unit == 1 and y_zero == 0:
        assert_allclose(scaled.estimator_.predict(X * x_unit), plain.estimator_.predict(X), atol=0.2)


@pytest.mark.parametrize("cls", [tpcm.TowerPCM, tpcm.TowerGCM, tpcm.HRT, tpcm.PCM, tpcm.GCM])
def test_each_method_gives_its_importances_in_the_users_units(cls):
    rng = np.random.default_rng(0)
    X = rng.normal(size=(200, 3))
    y = X[:, 0] + rng.normal(size=200)
    plain, scaled = (cls(LinearRegression(), random_state=0).fit(X, y * unit).result_ for unit in (1, 1e100))
    assert_allclose(scaled.statistics, plain.statistics, atol=0.01)
    assert scaled.importances[0] == pytest.approx(
        plain.importances[0] * (1e200 if plain.terms is None else 1e100), 0.01
    )


def test_units_that_cannot_be_mended_are_named():
    X, y = np.random.default_rng(0).normal(size=(2, 100, 2))
    with pytest.warns(tpcm.TowerWarning, match="single precision, and may miss the effects in x1,"):
        tpcm.TowerPCM(RandomForestRegressor(5)).fit(X * [1, 1e-9], y[:, 0])
    with pytest.raises(ValueError, match=r"column x1 of X spans only .* rescale it"):
        tpcm.TowerPCM().fit(X * [1, 1e-200], y[:, 0])


def test_the_plot_of_slopes_does_not_depend_on_units():
    X = np.random.default_rng(0).normal(size=(300, 5))
    y = -X[:, 3] + 0.5 * X[:, 1] + X[:, 4] / 4 + np.random.default_rng(1).normal(size=300) / 4
    axes = tpcm.plots.importances(
        tpcm.TowerOmnibus(Ridge(0), random_state=0).fit(X * [1e-3, 1, 1, 1e4, 1], y).result_
    )
    assert [label.get_text() for label in axes.get_yticklabels()][:3] == ["x3", "x1", "x4"]


@pytest.mark.parametrize("cls", [tpcm.TowerOmnibus, tpcm.TowerPCM, tpcm.TowerGCM, tpcm.HRT, tpcm.Knockoffs])
def test_shares_that_sum_to_one_are_collinear(cls):
    X, y, _, _ = designs.shares(np.random.default_rng(0))
    with pytest.warns(tpcm.TowerWarning, match="collinear"):
        status = cls(Ridge(), random_state=0).fit(X, y).result_.status
    assert set(status[11:]) == {"collinear"} and "collinear" not in status[:11]


@pytest.mark.parametrize("form", ["rounded", "gaps", "wide"])
def test_so_are_shares_in_other_forms(form):
    rng = np.random.default_rng(0)
    amounts = rng.lognormal(size=(200, 150 if form == "wide" else 6))
    X = 100 * amounts / amounts.sum(axis=1, keepdims=True)
    y = X[:, 0] / X[:, 0].std() + rng.normal(size=200)
    X = {"rounded": X.round(1), "gaps": np.where(rng.random(X.shape) < 0.03, np.nan, X), "wide": X}[form]
    with pytest.warns(tpcm.TowerWarning, match="collinear"):
        result = tpcm.TowerOmnibus(Ridge(), random_state=0).fit(X, y).result_
    assert (result.leftover_variance < 1e-3).all()
    assert "x0" in result.signals["variables"][0]


def test_columns_that_are_mostly_missing_cost_unrelated_ones_no_rows_and_one_warning():
    rng = np.random.default_rng(0)
    X = rng.normal(size=(600, 16))
    X[:, 10:13] += X[:, 1:4]
    y = X[:, 0] + X[:, 10:13].sum(axis=1) + rng.normal(size=600)
    X[:, 10:][rng.random((600, 6)) < [0.6, 0.6, 0.6, 0.97, 0.97, 0.97]] = np.nan
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        result = tpcm.TowerOmnibus(Ridge(), random_state=0).fit(X, y).result_
    assert result.rows[0] == 600 and (result.rows[4:10] == 600).all() and (result.rows[1:4] < 300).all()
    advice = [str(warning.message) for warning in caught]
    assert sum("could stand in" in text for text in advice) == 1
    assert any(text.startswith("x13, x14, x15 has too few values") for text in advice)


def test_a_polars_category_does_not_end_the_process():
    script = """
import catboost, lightgbm, numpy as np, polars as pl, tpcm
rng = np.random.default_rng(0)
a, c = rng.normal(size=400), rng.choice(list("abc"), 400)
X = pl.DataFrame({"a": a, "c": pl.Series(c, dtype=pl.Categorical)})
for model in (
    lightgbm.LGBMRegressor(n_estimators=20, verbose=-1),
    catboost.CatBoostRegressor(iterations=20, cat_features=["c"], verbose=0, allow_writing_files=False),
):
    assert tpcm.TowerPCM(model, random_state=0).fit(X, a + 2 * (c == "a") + rng.normal(size=400)).pvalues_.max() < 1e-3
"""
    subprocess.run([sys.executable, "-c", script], check=True)


def test_tower_gcm_with_a_ridge_holds_on_nearly_collinear_columns():
    X, nulls = load_breast_cancer().data, []
    for seed in range(40):
        rng = np.random.default_rng(seed)
        causes = rng.choice(30, 4, replace=False)
        signal = (X[:, causes] / X[:, causes].std(axis=0)) @ rng.choice([-1, 1], 4)
        y = signal / signal.std() + rng.normal(size=len(X))
        nulls += [*np.delete(tpcm.TowerGCM(Ridge(), random_state=seed, n_jobs=1).fit(X, y).pvalues_, causes)]
    assert_valid(nulls, (0.05, 0.01))


@pytest.mark.parametrize("cls", [tpcm.TowerOmnibus, tpcm.TowerGCM])
def test_a_proxy_is_adjusted_for_the_category_that_the_regressor_passes_over(cls):
    for seed in (102, 111, 114):
        X, y, _, _ = designs.many_levels(np.random.default_rng(seed))
        regressor = HistGradientBoostingRegressor(max_iter=30)
        assert cls(regressor, random_state=seed, n_jobs=1).fit(X, y).pvalues_[5] > 0.01


def test_a_category_that_finds_no_room_is_named():
    X, y, _, _ = designs.many_levels(np.random.default_rng(114))
    with pytest.warns(tpcm.TowerWarning, match="c0 has too many levels to adjust for on 440 rows"):
        tpcm.TowerPCM(HistGradientBoostingRegressor(max_iter=30), random_state=114, n_jobs=1).fit(X, y)
