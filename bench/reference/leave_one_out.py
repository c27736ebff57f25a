"""The shrunk normal law without each row, by a refit for each; and the likelihood that chooses its shrinkage."""

from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import stats

Array = NDArray[Any]


def residuals(z: Array, shrinkage: float, group: list[int]) -> Array:
    """Of the group's columns, given all others and an intercept."""
    design = np.column_stack([np.ones(len(z)), np.delete(z, group, axis=1)])
    penalty = len(z) * shrinkage / (1 - shrinkage) * np.diag(np.arange(design.shape[1]) > 0)
    out = np.empty((len(z), len(group)))
    for i in range(len(z)):
        x, targets = np.delete(design, i, axis=0), np.delete(z[:, group], i, axis=0)
        out[i] = z[i, group] - design[i] @ np.linalg.solve(x.T @ x + penalty, x.T @ targets)
    return out


def held_out_likelihood(z: Array, shrinkage: float, folds: int = 4) -> float:
    total = 0.0
    for is_held in np.arange(len(z)) % folds == np.arange(folds)[:, None]:
        train = z[~is_held]
        covariance = (1 - shrinkage) * train.T @ train / len(train) + shrinkage * np.eye(z.shape[1])
        total += np.sum(stats.multivariate_normal(cov=covariance).logpdf(z[is_held]))
    return total
