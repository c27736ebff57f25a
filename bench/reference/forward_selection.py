"""The plainest credible sets: leads by forward selection, and each lead's posterior given the others."""

import numpy as np
from scipy import special, stats

from bench.common import Array


def _squared_z(X: Array, y: Array, given: list[int]) -> Array:
    basis = np.linalg.qr(np.column_stack([np.ones(len(y)), X[:, given]]))[0]
    left, residual = X - basis @ (basis.T @ X), y - basis @ (basis.T @ y)
    explained = (left.T @ residual) ** 2 / np.maximum(np.sum(left**2, axis=0), 1e-8 * X.var(axis=0))
    return np.asarray(explained / ((residual @ residual - explained.max()) / (len(y) - len(given) - 2)))


def forward_sets(X: Array, y: Array, alpha: float) -> list[list[int]]:
    """Leads join down to half of BH's threshold, and are then swapped twice for the best given the others."""
    leads: list[int] = []
    while True:
        squares = _squared_z(X, y, leads)
        if stats.chi2.sf(squares.max(), 1) > alpha / 2 * (len(leads) + 1) / X.shape[1]:
            break
        leads.append(int(squares.argmax()))
    for k in 2 * list(range(len(leads))):
        leads[k] = int(_squared_z(X, y, leads[:k] + leads[k + 1 :]).argmax())
    sets = []
    for k in range(len(leads)):
        squares = _squared_z(X, y, leads[:k] + leads[k + 1 :])
        posterior = special.softmax((1 - 1 / squares.max()) * squares / 2)
        order = np.argsort(-posterior)
        sets.append(order[: np.searchsorted(posterior[order].cumsum(), 0.95) + 1].tolist())
    return sets
