"""The core's products and Cholesky factorisation, against NumPy."""

import numpy as np
import pytest

from tpcm import _core
from tpcm.runtime._threads import make_run

pytestmark = pytest.mark.usefixtures("simd")

SHAPES = [(0, 3, 2), (3, 0, 2), (3, 2, 0), (1, 1, 1), (7, 5, 1), (25, 9, 3), (5, 1100, 14), (263, 301, 489)]


def computed(operation, a, b):
    alone, shared = (_core.dense_algebra(operation, a, b, make_run(threads)) for threads in (1, 3))
    np.testing.assert_array_equal(alone, shared)
    return alone


@pytest.mark.parametrize(("rows", "depth", "cols"), SHAPES)
def test_products(rows, depth, cols):
    rng = np.random.default_rng(rows)
    a, b = rng.normal(size=(rows, depth)), rng.normal(size=(depth, cols))
    np.testing.assert_allclose(computed("product", a, b), a @ b, atol=1e-11)
    np.testing.assert_allclose(computed("cross_product", a.T, b), a @ b, atol=1e-11)
    np.testing.assert_allclose(computed("gram_matrix", b, b), b.T @ b, atol=1e-11)


@pytest.mark.parametrize(
    ("size", "sides"), [(0, 2), (1, 1), (5, 0), (24, 9), (25, 1), (49, 3), (100, 17), (150, 1), (531, 250)]
)
def test_positive_definite_systems(size, sides):
    rng = np.random.default_rng(size)
    x, b = rng.normal(size=(2 * size, size)), rng.normal(size=(size, sides))
    gram = x.T @ x
    lower = np.linalg.cholesky(gram)
    expected = {
        "solve_lower": np.linalg.solve(lower, b),
        "solve": np.linalg.solve(gram, b),
        "inverse_lower": np.linalg.inv(lower),
        "inverse": np.linalg.inv(gram),
        "log_determinant": np.linalg.slogdet(gram)[1],
    }
    gram[np.triu_indices(size, 1)] = np.nan
    for operation, value in expected.items():
        np.testing.assert_allclose(computed(operation, gram, b), value, atol=1e-11, err_msg=operation)


@pytest.mark.parametrize("pivot", [0, -1, np.nan])
def test_a_matrix_that_is_not_positive_definite_is_refused(pivot):
    gram = np.eye(60)
    gram[50, 50] = pivot
    with pytest.raises(ValueError, match="not positive definite"):
        computed("inverse", gram, gram)
