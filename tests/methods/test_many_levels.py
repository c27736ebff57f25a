"""Categories with so many levels that they are absorbed as fixed effects."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from sklearn.linear_model import LinearRegression

import tpcm
from tests.helpers import assert_rate_at_most
from tpcm.learners import AdditiveSplines


def sites(rows, levels, seed, effect=1.0):
    """The site moves the first five columns, and y by `effect`. Of the columns, only the last matters."""
    rng = np.random.default_rng(seed)
    codes, shifts = rng.integers(levels, size=rows), rng.normal(size=levels)
    X = rng.normal(size=(rows, 6)) + np.outer(shifts[codes], np.arange(6) < 5)
    y = effect * shifts[codes] + 0.4 * X[:, 5] + rng.normal(size=rows)
    return pd.DataFrame(X).add_prefix("x").assign(site=pd.Categorical(codes)), y


def test_slopes_are_those_of_least_squares_within_the_levels(simd):
    frame, y = sites(900, 100, 0)
    result = tpcm.TowerOmnibus(random_state=0).fit(frame, y).result_
    design = pd.get_dummies(frame).to_numpy(float)
    slopes = np.linalg.lstsq(design, y)[0]
    errors = np.std(y - design @ slopes, ddof=106) * np.sqrt(np.diag(np.linalg.inv(design.T @ design)))
    assert np.all(np.abs(result.importances - slopes[:7])[:6] < 0.7 * errors[:6])
    assert_allclose(result.standard_errors[:6], errors[:6], rtol=0.2)
    assert result.pvalues[5] < 1e-10
    assert any("site" in variables for variables in result.signals["variables"])


@pytest.mark.parametrize("effect", [0, 1])
def test_error_rate(effect):
    selector = tpcm.TowerOmnibus(LinearRegression(), random_state=0, n_jobs=1)
    pvalues = np.array([selector.fit(*sites(500, 120, seed, effect)).pvalues_ for seed in range(16)])
    nulls = pvalues[:, :5] if effect else pvalues[:, [0, 1, 2, 3, 4, 6]]
    assert_rate_at_most(np.sum(nulls < 0.1), nulls.size, 0.1)
    assert np.median(pvalues[:, 5]) < 1e-6


def test_ten_thousand_levels():
    frame, y = sites(21_000, 10_000, 0)
    result = tpcm.TowerOmnibus(random_state=0).fit(frame[["x0", "x5", "site"]], y).result_
    assert list(result.pvalues < 1e-4) == [False, True, True]


def test_a_method_that_needs_indicators_names_the_mend():
    with pytest.raises(ValueError, match="TowerOmnibus"):
        tpcm.TowerPCM(LinearRegression()).fit(*sites(6000, 1500, 0))


def test_many_rows_share_their_adjustment_and_still_hold_the_level(simd):
    """Past 10,000 rows a variable's directions choose their terms together. Here the terms are hinges."""
    rng = np.random.default_rng(0)
    cause = rng.normal(size=(12_000, 1))
    X = np.hstack([cause, np.abs(cause - 0.6) + rng.normal(size=(12_000, 12))])
    y = 2 * np.abs(cause[:, 0] - 0.6) + rng.normal(size=12_000)
    pvalues = tpcm.TowerOmnibus(AdditiveSplines(), tpcm.Gaussian(), random_state=0).fit(X, y).pvalues_
    assert pvalues[0] < 1e-50
    assert_rate_at_most(np.sum(pvalues[1:] < 0.01), 12, 0.01)


def test_a_wide_category_beside_gaps_holds_the_level():
    """Its law is conditioned on a draw of the gaps, which knows the category. The gappy proxy is no cause."""
    pvalues = []
    for seed in range(30):
        rng = np.random.default_rng(seed)
        codes, cause = rng.integers(12, size=400), rng.normal(size=400)
        cause += codes % 3
        proxy = np.where(rng.random(400) < 0.3, np.nan, cause + codes % 2 + rng.normal(size=400))
        frame = pd.DataFrame({"site": pd.Categorical(codes), "proxy": proxy, "cause": cause})
        selector = tpcm.TowerOmnibus(LinearRegression(), random_state=seed, n_jobs=1)
        pvalues.append(selector.fit(frame, cause + rng.normal(size=400)).pvalues_)
    assert_rate_at_most(np.sum(np.array(pvalues)[:, 0] < 0.1), 30, 0.1)
    assert np.array(pvalues)[:, 2].max() < 1e-4
