"""A law of X given the covariates, for HRT and knockoffs, whose validity rests on that law alone."""

from typing import Any

import numpy as np
from scipy import linalg, stats

from tpcm._checks import Array, listing
from tpcm._data import Table, mean_filled, one_hot
from tpcm.methods._problem import Problem
from tpcm.models import Gaussian, GaussianCopula


def with_covariates(problem: Problem) -> Table:
    """X's columns, then the covariates as numbers. A model of these gives X's law given the covariates."""
    values, source = one_hot(problem.covariates.values, problem.covariates.levels)
    first_levels = np.isin(source, problem.covariates.categorical) & (np.diff(source, prepend=-1) > 0)
    values = values[:, ~first_levels]
    return problem.x.beside(Table(values, None, [None] * values.shape[1], "covariate"))


def covariate_basis(problem: Problem) -> Array:
    """Orthonormal columns that span the centred covariates."""
    given = one_hot(problem.covariates.values, problem.covariates.levels)[0]
    return np.asarray(
        linalg.orth(
            (given - given.mean(axis=0)) / np.where(np.ptp(given, axis=0) > 0, given.std(axis=0), np.inf)
        )
    )


def _predicted_columns(problem: Problem) -> list[str]:
    """Those that the covariates predict, by F tests at a familywise level of 0.001."""
    values, source = one_hot(problem.x.rows().values, problem.x.levels)
    x, basis = mean_filled(values), covariate_basis(problem)
    x = x - x.mean(axis=0)
    share = ((basis.T @ x) ** 2).sum(axis=0) / np.maximum((x**2).sum(axis=0), 1e-300)
    pvalues = stats.beta.sf(share, basis.shape[1] / 2, (len(x) - basis.shape[1] - 1) / 2)
    return [problem.x.names[j] for j in np.unique(source[pvalues < 0.001 / len(source)])]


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
