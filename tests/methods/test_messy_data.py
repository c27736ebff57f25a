"""Nulls stay null on data that breaks one assumption of the adjustment or of the tails."""

import numpy as np
import pandas as pd
import pytest
from sklearn.frozen import FrozenEstimator
from sklearn.linear_model import LinearRegression, Ridge

import tpcm
from tests.helpers import ar1, assert_rate_at_most
from tests.methods.test_error_rates import assert_valid


def normal(seed, n, p):
    rng = np.random.default_rng(seed)
    X = rng.normal(size=(n, p))
    return rng, X, X[:, 0] + rng.normal(size=n)


@pytest.mark.parametrize("factor", [30, 1e3, 1e5])
def test_a_row_in_the_wrong_unit(factor):
    pvalues = []
    for seed in range(12):
        rng, X, y = normal(seed, 500, 20)
        slopes = np.eye(20)[0] + 0.05 * rng.normal(size=20)
        X[7], y[7] = factor * X[7], factor * 3
        with pytest.warns(tpcm.TowerWarning, match="row 7 of y"):
            pvalues += [*tpcm.tower_test(X, y, lambda x, b=slopes: x @ b, ar1(20, 0.0)).pvalues[1:]]
    assert_valid(pvalues)


def by_site(seed, sites):
    rng, X, y = normal(seed, 600, 5)
    site = rng.integers(sites, size=600)
    shift = rng.normal(size=sites)[site]
    X[:, 1:4] += shift[:, None]
    return pd.DataFrame(X).add_prefix("x").assign(site=pd.Categorical(site)), y + 2 * shift


def test_a_factor_with_many_levels_is_adjusted_for_or_named():
    fits = (tpcm.TowerPCM(Ridge(), random_state=seed).fit(*by_site(seed, 100)) for seed in range(5))
    assert_valid(np.ravel([fit.pvalues_[1:4] for fit in fits]))
    with pytest.warns(tpcm.TowerWarning, match="site has too many levels"):
        tpcm.TowerPCM(Ridge(), train_size=0.7, random_state=0).fit(*by_site(0, 100))


@pytest.mark.parametrize("given", [True, False], ids=["a covariate", "in X"])
def test_rare_flags_in_the_subgroup_that_has_the_events(given):
    n, pvalues = 5000, []
    for seed in range(20):
        rng = np.random.default_rng(seed)
        group = 1.0 * (rng.random((n, 1)) < 0.1)
        flags = (rng.random((n, 10)) < 0.15) * group
        y = (rng.random(n) < 0.001 + 0.04 * group[:, 0]) * rng.gamma(4, 1, n)
        X = flags if given else np.hstack([flags, group])
        law = FrozenEstimator(tpcm.Gaussian().fit(X))
        fit = tpcm.TowerGCM(LinearRegression(), law, n_folds=2, random_state=seed, n_jobs=1)
        pvalues += [*fit.fit(X, y, group if given else None).pvalues_[:10]]
    assert_rate_at_most(np.sum(np.less(pvalues, 0.005)), len(pvalues), 0.005)


@pytest.mark.parametrize("cause", ["a covariate's middle", "a column's middle", "two flags"])
@pytest.mark.parametrize("cls", [tpcm.TowerPCM, tpcm.TowerOmnibus])
def test_functions_of_coded_columns(cause, cls):
    pvalues = []
    for seed in range(8):
        rng, X, y = normal(seed, 1000, 4)
        codes = rng.integers(2 if cause == "two flags" else 3, size=(1000, 2))
        shift = (codes == 1).all(axis=1) if cause == "two flags" else codes[:, 0] == 1
        X[:, 1:] += 3 * shift[:, None]
        data = (X, y + 2 * shift, codes) if "covariate" in cause else (np.hstack([X, codes]), y + 2 * shift)
        pvalues += [*cls(Ridge(), tpcm.Gaussian(), random_state=seed).fit(*data).pvalues_[1:4]]
    assert_valid(pvalues)
