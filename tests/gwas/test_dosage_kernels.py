import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.linear_model import Lasso

from bench.reference import hardy_weinberg
from tpcm import _core
from tpcm.io import pack
from tpcm.runtime._threads import make_run

pytestmark = pytest.mark.usefixtures("simd")


def random_dosages(n, p, seed):
    """On the grid that sixteen bits hold, with whole counts and gaps among them."""
    rng = np.random.default_rng(seed)
    X = np.round(np.clip(rng.uniform(-0.5, 2.5, (n, p)), 0, 2) * 2**14) / 2**14
    return np.where(rng.random((n, p)) < 0.05, np.nan, X)


@given(st.integers(1, 70) | st.just(4501), st.integers(1, 40), st.integers(1, 9))
def test_kernels_equal_numpy(n, p, n_weights):
    rng, X, run = np.random.default_rng(n), random_dosages(n, p, n), make_run(2)
    stored, samples = _core.encode_dosages(X.T, run), rng.permutation(n)[: n // 2 + 1]
    assert_array_equal(stored, np.nan_to_num(X.T * 2**14, nan=65535))
    assert_array_equal(_core.pack_dosages(stored, run), pack(np.nan_to_num(np.floor(X.T + 0.5), nan=-1)))
    own = X[samples]
    assert_array_equal(_core.decode_dosages(stored, samples, run), own)
    calls, sums = _core.tally_dosages(stored, samples, run)
    assert_array_equal(calls[:, :3], (np.abs(own[:, :, None] - np.arange(3)) <= 0.1).sum(axis=0))
    assert_array_equal(calls[:, 3], np.isnan(own).sum(axis=0))
    assert_array_equal(sums, np.nansum(own[:, :, None] ** [1, 2], axis=0))

    centre, scale, beta, weights = *rng.normal(size=(3, p)), rng.normal(size=(n_weights, n))
    z, standardised = np.nan_to_num((X - centre) * scale), _core.StandardisedDosages(stored, centre, scale)
    scores = standardised.scores(weights, run)
    assert_allclose(scores, (weights @ z).T, atol=1e-3)
    assert_array_equal(scores[:, :1], standardised.scores(weights[:1], make_run(1)))
    assert_allclose(standardised.linear_predictor(beta, run), z @ beta, atol=1e-10)


@pytest.mark.parametrize("copies", [1, 9])
def test_counts_at_the_ends_of_the_range(copies):
    counts = np.tile([-9, np.nan, -np.inf, 0, 2e-5, 4e-5, 2, 2.004, np.inf], copies)
    expected = np.tile([65535, 65535, 65535, 0, 0, 1, 32768, 32768, 32768], copies)
    assert_array_equal(_core.encode_dosages(counts, make_run(1)), expected)


def test_sums_of_a_large_cohort_do_not_overflow():
    n = 300_000
    sums = _core.tally_dosages(np.full((1, n), 32768), np.arange(n), make_run(1)).sums
    assert sums.tolist() == [[2 * n, 4 * n]]


def test_the_lasso_equals_scikit_learns():
    rng, X, run = np.random.default_rng(0), random_dosages(300, 40, 1), make_run(2)
    z = np.nan_to_num((X - 0.9) * 1.5)
    y = z[:, :3].sum(axis=1) + rng.normal(size=300)
    basis = np.linalg.qr(np.column_stack([np.ones(300), z[:, 0] + rng.normal(size=300)]))[0]
    columns = _core.StandardisedDosages(_core.encode_dosages(X.T, run), np.full(40, 0.9), np.full(40, 1.5))
    fit, free = columns.lasso(basis, y, 0.05, np.zeros(40), run), np.eye(300) - basis @ basis.T
    assert fit.converged
    assert_allclose(
        fit.beta, Lasso(0.05, fit_intercept=False, tol=1e-10).fit(free @ z, free @ y).coef_, atol=1e-3
    )
    assert_allclose(fit.residual, free @ (y - z @ fit.beta), atol=1e-4)


@pytest.mark.parametrize("mid_p", [False, True])
def test_hardy_weinberg_equals_the_list_of_all_tables(mid_p):
    rng = np.random.default_rng(0)
    tables = np.vstack([rng.integers(0, 4, (150, 5)), rng.integers(0, 30, (30, 5)), [[300, 5, 200, 0, 0]]])
    tables[::3, 3:] = 0
    exact = np.log([hardy_weinberg.p_value(table, mid_p) for table in tables])
    assert_allclose(_core.hardy_weinberg(tables, mid_p, 0, make_run(2)), exact, atol=1e-9)
    stopped = _core.hardy_weinberg(tables, mid_p, -3, make_run(2))
    assert_allclose(stopped[exact < -3], exact[exact < -3], atol=1e-9)
    assert (stopped[exact > -3] > -3).all()
