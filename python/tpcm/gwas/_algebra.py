"""Small positive definite systems, which a locus solves by the dozen, without SciPy's checks."""

import numpy as np
from scipy.linalg import lapack

from tpcm._checks import Array


def _factor(matrix: Array) -> Array:
    # The transpose is the same matrix, in the order that LAPACK takes.
    factor, failure = lapack.dpotrf(matrix.T, lower=True)
    if failure:
        raise np.linalg.LinAlgError(f"leading minor {failure} of a Gram matrix is not positive definite")
    return np.asarray(factor)


def solve_within(matrix: Array, indices: Array, sides: Array) -> Array:
    """For the rows and columns at `indices`."""
    if not len(indices):
        return sides
    factor = _factor(matrix.take(indices, axis=0).take(indices, axis=1))
    return np.asarray(lapack.dpotrs(factor, sides, lower=True)[0])


def inverse(matrix: Array) -> Array:
    if not len(matrix):
        return matrix
    half = lapack.dtrtri(_factor(matrix), lower=True, overwrite_c=True)[0]
    return np.asarray(half.T @ half)
