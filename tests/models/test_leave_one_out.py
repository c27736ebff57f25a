import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import tpcm
from bench.reference import leave_one_out as twin
from tests.helpers import ar1, with_gaps
from tpcm import _core
from tpcm.models._laws import Query
from tpcm.models._leave_one_out import LeaveOneOut
from tpcm.runtime._threads import make_run

pytestmark = pytest.mark.usefixtures("simd")
SHAPES = [(40, 5), (30, 29), (20, 20), (15, 60)]


def test_the_twin_by_hand():
    # With nothing outside the group, a row's prediction is the others' mean.
    assert_allclose(twin.residuals(np.array([[0.0], [3], [6]]), 0.5, [0]), [[-4.5], [0], [4.5]])


@pytest.mark.parametrize("shrinkage", [1e-4, 0.3])
@pytest.mark.parametrize(("n", "p"), SHAPES)
def test_residuals_equal_refits_without_each_row(n, p, shrinkage):
    z, run = stats.zscore(ar1(p, 0.8).sample(n, 0)), make_run(2)
    law, order = _core.LeaveOneOutNormal(z, shrinkage, run), np.random.default_rng(0).permutation(p)
    for size in (1, 2, p // 2, p - 1, p):
        group = sorted(order[:size].tolist())
        found, _, sizes = law.residuals(n, np.arange(n), [(group, group[::2])], run)
        assert_allclose(sizes, np.sqrt(np.mean(found**2, axis=0)))
        assert_allclose(found, twin.residuals(z, shrinkage, group)[:, ::2], atol=1e-6)


@pytest.mark.parametrize("rho", [0, 0.7, 0.999])
@pytest.mark.parametrize(("n", "p"), SHAPES)
def test_the_shrinkage_has_the_best_held_out_likelihood(n, p, rho):
    z = stats.zscore(ar1(p, rho).sample(n, 1))
    grid = np.append(np.geomspace(1e-6, 0.4, 27), [0.5, 0.6, 0.7, 0.8, 0.9, 0.95, 1.0])
    best = max(grid, key=lambda shrinkage: twin.held_out_likelihood(z, shrinkage))
    assert_allclose(_core.choose_shrinkage(z, make_run(2)), best)


@pytest.mark.parametrize("gaps", [0, 0.05])
def test_moments_blocks_and_draws_agree(gaps):
    X = with_gaps(3 * ar1(8, 0.8).sample(40, 0) + 5, gaps, gap=np.nan)
    law = LeaveOneOut(tpcm.Gaussian().fit(X), X, make_run(1))(np.arange(5, 25))
    query = Query(np.array([1, 2, 5]), np.array([1, 5]))
    (means, sds), (block_means, covariances) = law.moments([query]), law.block(query)
    draws = law.draws(query, 20_000, 0)
    assert_allclose(block_means, means)
    assert_allclose(np.broadcast_to(np.diagonal(covariances, axis1=1, axis2=2), sds.shape), sds**2)
    assert_allclose(draws.mean(axis=0), means, atol=0.1)
    assert_allclose(draws.std(axis=0), sds, rtol=0.03)
