"""A law of X given the covariates, for HRT and knockoffs, whose validity rests on that law alone."""

from typing import Any

import numpy as np
from scipy import linalg, stats

from tpcm.data._checks import Array, listing
from tpcm.data._table import mean_filled, one_hot
from tpcm.engine._problem import Problem
from tpcm.models import Gaussian, GaussianCopula

# The familywise level at which covariates count as predicting X: low, since that can stop a run.
_COVARIATE_LEVEL = 0.001


def covariate_basis(problem: Problem) -> Array:
    """Orthonormal columns that span the centred covariates."""
    given = problem.covariate_matrix()
    spread = np.where(np.ptp(given, axis=0) > 0, given.std(axis=0), np.inf)
    return linalg.orth((given - given.mean(axis=0)) / spread)


def _predicted_columns(problem: Problem) -> list[str]:
    """Those that the covariates predict, by F tests."""
    values, source = one_hot(problem.x.rows().values, problem.x.levels)
    x, basis = mean_filled(values), covariate_basis(problem)
    x = x - x.mean(axis=0)
    share = ((basis.T @ x) ** 2).sum(axis=0) / np.maximum((x**2).sum(axis=0), 1e-300)
    pvalues = stats.beta.sf(share, basis.shape[1] / 2, (len(x) - basis.shape[1] - 1) / 2)
    return [problem.x.names[j] for j in np.unique(source[pvalues < _COVARIATE_LEVEL / len(source)])]


def needs_joint_model(method: str, x_model: Any, problem: Problem) -> bool:
    if not problem.covariates.levels:
        return False
    if type(x_model) in (Gaussian, GaussianCopula) and x_model.precision != "banded":
        return True
    predicted = _predicted_columns(problem)
    if predicted and x_model is not None:
        raise ValueError(
            f"the covariates predict {listing(predicted)}, which this model of X does not know, so {method} would "
            "not be valid; use TowerPCM, or x_model=None, or an unfitted Gaussian() or GaussianCopula()"
        )
    return bool(predicted)
