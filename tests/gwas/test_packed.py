import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.linear_model import Lasso

from tests.gwas.files import random_genotypes
from tpcm import _core
from tpcm.io import pack
from tpcm.runtime._threads import make_run

pytestmark = pytest.mark.usefixtures("simd")


@given(st.integers(1, 70) | st.just(4501), st.integers(1, 70))
def test_kernels_equal_numpy(n, p):
    rng, X, run = np.random.default_rng(n), random_genotypes(n, p), make_run(2)
    packed, samples = pack(X.T), rng.permutation(n)[: n // 2 + 1]
    assert_array_equal(_core.unpack(packed, n, samples, run), X[samples])
    assert_array_equal(_core.subset(packed, n, samples, run), pack(X[samples].T))
    assert_array_equal(
        _core.count_genotypes(packed, n, samples, run), (X[samples, :, None] == [0, 1, 2, -1]).sum(axis=0)
    )
    centre, scale, beta, weights = *rng.normal(size=(3, p)), rng.normal(size=(2, n))
    z = np.where(X < 0, 0, (X - centre) * scale)
    standardised = _core.Standardised(packed, n, centre, scale)
    assert_allclose(standardised.scores(weights, run), (weights @ z).T, atol=1e-3)
    assert_allclose(standardised.linear_predictor(beta, run), z @ beta, atol=1e-10)


def test_the_lasso_equals_scikit_learns():
    rng, X = np.random.default_rng(0), random_genotypes(300, 40)
    z = np.where(X < 0, 0, X - 1.0)
    y = z[:, :3].sum(axis=1) + rng.normal(size=300)
    basis = np.linalg.qr(np.column_stack([np.ones(300), z[:, 0] + rng.normal(size=300)]))[0]
    fit = _core.Standardised(pack(X.T), 300, np.ones(40), np.ones(40)).lasso(
        basis, y, 0.05, np.zeros(40), make_run(2)
    )
    beta, residual = fit.beta, fit.residual
    assert fit.converged
    free = np.eye(300) - basis @ basis.T
    assert_allclose(
        beta, Lasso(0.05, fit_intercept=False, tol=1e-10).fit(free @ z, free @ y).coef_, atol=1e-3
    )
    assert_allclose(residual, free @ (y - z @ beta), atol=1e-4)
