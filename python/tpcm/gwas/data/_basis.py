"""The span of the covariates."""

import numpy as np
from scipy import linalg

from tpcm.data._checks import Array

# Covariates that are this close to collinear count as collinear.
RANK_TOLERANCE = 1e-9


def covariate_basis(covariates: Array) -> Array:
    """Orthonormal columns that span them and the intercept."""
    design = np.column_stack([np.ones(len(covariates)), covariates - covariates.mean(axis=0)])
    return np.asarray(
        linalg.orth(design / np.maximum(np.linalg.norm(design, axis=0), 1e-300), rcond=RANK_TOLERANCE)
    )
