import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.special import expit
from sklearn.linear_model import LinearRegression

import tpcm
from bench import gains
from tests.helpers import ar1, assert_rate_at_most


def fit(X, y, estimator=None, **settings):
    return tpcm.TowerOmnibus(estimator or LinearRegression(), random_state=0, n_jobs=1, **settings).fit(X, y)


def test_linear_curved_and_interacting_causes():
    result = fit(*gains.simulate(6000, 0.6, 0), tpcm.AdditiveSplines()).result_
    assert_allclose(result.gains, gains.true_gains(0.6, 50_000), atol=0.03)


def test_a_linear_gain_is_the_rise_in_r_squared(simd):
    X = ar1(5).sample(3000, random_state=0)
    y = X @ [1, 0.5, 0, 0, 0.3] + np.random.default_rng(1).normal(size=3000)
    whole, *without = (
        LinearRegression().fit(part, y).score(part, y)
        for part in (X, *(np.delete(X, j, 1) for j in range(5)))
    )
    assert_allclose(fit(X, y).result_.gains, whole - np.array(without), atol=0.003)


def test_intervals_cover_and_are_narrow():
    law, slopes = ar1(6), np.array([1, 0.3, 0.1, 0, 0, 0])
    covariance = 0.5 ** np.abs(np.subtract.outer(np.arange(6), np.arange(6)))
    truth = slopes**2 / np.diag(np.linalg.inv(covariance)) / (slopes @ covariance @ slopes + 1)
    intervals = []
    for seed in range(50):
        X = law.sample(600, random_state=seed)
        intervals.append(
            fit(X, X @ slopes + np.random.default_rng(seed + 99).normal(size=600)).result_.gain_intervals
        )
    low, high = np.moveaxis(intervals, 2, 0)
    is_missed = (truth < low) | (high < truth)
    for part in (is_missed[:, :3], is_missed[:, 3:]):
        assert_rate_at_most(part.sum(), part.size, 0.05)
    assert np.mean(high - low, axis=0).max() < 0.15


def test_units_do_not_matter():
    X, y = gains.simulate(500, 0.3, 0)
    plain = fit(X, y, tpcm.AdditiveSplines()).result_
    scaled = fit(X * np.logspace(-3, 3, 12) + 7, 1e4 * y - 5, tpcm.AdditiveSplines()).result_
    assert_allclose(scaled.gains, plain.gains, atol=1e-5)
    assert_allclose(scaled.gain_intervals, plain.gain_intervals, atol=1e-5)


def test_a_group_has_what_its_columns_share():
    X = ar1(3, 0.95).sample(2000, random_state=0)
    X[:, 2] = np.random.default_rng(1).normal(size=2000)
    y = X[:, 0] + np.random.default_rng(2).normal(size=2000)
    assert fit(X, y).result_.gains[0] < 0.08
    assert fit(X, y, groups=["pair", "pair", "other"]).result_.gains == pytest.approx([0.5, 0], abs=0.04)


def test_two_classes_are_on_the_brier_scale():
    rng = np.random.default_rng(0)
    X = rng.normal(size=(4000, 3))
    risk = expit(2 * X[:, 0])
    result = fit(X, rng.random(4000) < risk, tpcm.AdditiveSplines()).result_
    assert result.gains == pytest.approx([risk.var() / 0.25, 0, 0], abs=0.04)


def test_the_shape_of_a_curve_and_of_a_category_in_the_user_s_units():
    rng = np.random.default_rng(0)
    dose, site = rng.uniform(0, 100, 3000), rng.choice(["a", "b", "c"], 3000)
    frame = pd.DataFrame({"dose": dose, "site": site, "proxy": dose + 40 * rng.normal(size=3000)})
    y = (dose - 50) ** 2 / 100 + 6 * (site == "b") + 3 * rng.normal(size=3000)
    selector = fit(frame, y, tpcm.AdditiveSplines())
    ax = tpcm.plots.effect(selector, "dose")
    at, effects = ax.lines[0].get_xydata().T
    assert_allclose(effects, (at - 50) ** 2 / 100 - np.mean((dose - 50) ** 2 / 100), atol=1.2)
    ax = tpcm.plots.effect(selector, "site")
    assert [label.get_text() for label in ax.get_yticklabels()] == ["a", "b", "c"]
    assert_allclose(ax.lines[0].get_xdata(), [-2, 4, -2], atol=0.4)
    with pytest.raises(ValueError, match=r"did you mean .*dose"):
        tpcm.plots.effect(selector, "doses")


def test_an_ordered_category_is_tested_for_a_trend():
    rng = np.random.default_rng(0)
    grade = rng.integers(12, size=1500)
    y, noise = 0.05 * grade + rng.normal(size=1500), rng.normal(size=1500)
    ordered, plain = (
        fit(pd.DataFrame({"grade": pd.Categorical(grade, ordered=is_ordered), "noise": noise}), y).result_
        for is_ordered in (True, False)
    )
    assert ordered.pvalues[0] < plain.pvalues[0] / 10
    assert ordered.importances[0] == pytest.approx(0.05, abs=0.02)


def test_a_level_that_another_column_determines_does_not_swamp_the_rest():
    rng = np.random.default_rng(0)
    site = rng.choice(["a", "b", "c", "island"], 2000)
    frame = pd.DataFrame({"site": site, "ferry": 1.0 * (site == "island")})
    ax = tpcm.plots.effect(fit(frame, 3 * (site == "b") + rng.normal(size=2000)), "site")
    assert [label.get_text() for label in ax.get_yticklabels()] == ["a", "b", "c"]
    assert_allclose(ax.lines[0].get_xdata(), [-1, 2, -1], atol=0.2)
