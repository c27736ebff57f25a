import numpy as np
import pytest
from numpy.testing import assert_allclose
from sklearn.linear_model import LinearRegression

import tpcm
from bench.reference import default_fit
from tests.helpers import ar1
from tpcm import _core
from tpcm.options._policy import policy


@pytest.mark.parametrize("seed", range(3))
def test_a_whole_fit_equals_numpy(simd, seed):
    X = ar1(6, 0.4).sample(300, random_state=seed)
    y = X @ [0.3, 0, -0.2, 0, 0, 0.1] + 0.15 * X[:, 3] ** 2 + np.random.default_rng(seed + 9).normal(size=300)
    selector = tpcm.TowerOmnibus(LinearRegression(), tpcm.Gaussian(), tail="normal", random_state=seed).fit(
        X, y
    )
    shrinkage, rules = selector.x_model_.penalty_, _core.omnibus_test_policy(policy.test)
    expected = default_fit.pvalues(X, y, selector.folds_, LinearRegression(), shrinkage, rules)
    assert_allclose(np.log(selector.pvalues_), np.log(expected), rtol=0.02, atol=0.02)
    assert expected.min() < 0.001


def test_the_twin_s_simes_rule_is_exact_for_independent_tests():
    grid, weights = (np.arange(100) + 0.5) / 100, np.array([0.3, 0.7])
    joined = [default_fit.weighted_simes(np.array([a, b]), weights) for a in grid for b in grid]
    assert np.mean(np.array(joined) <= 0.2) == pytest.approx(0.2, abs=0.002)
