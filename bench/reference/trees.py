"""Plain NumPy evaluation of an `Ensemble`: the slow twin of the tree kernel."""

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy.special import expit

from tpcm._core import Link
from tpcm.towers._nodes import Ensemble


def predict(ensemble: Ensemble, X: ArrayLike) -> NDArray[np.float64]:
    """The response for each row of X, (n, n_features)."""
    score = ensemble.offset + ensemble.value[leaves(ensemble, X)].sum(axis=1)
    if ensemble.link is Link.logistic:
        return np.asarray(expit(score))
    return np.exp(score) if ensemble.link is Link.exp else score


def leaves(ensemble: Ensemble, X: ArrayLike) -> NDArray[np.int64]:
    """(n, trees): the node at which each row ends in each tree."""
    X = np.asarray(X, dtype=np.float64)
    roots = ensemble.tree_start[:-1]
    position = np.tile(roots, (len(X), 1))
    while True:
        row, tree = np.nonzero(ensemble.feature[position] >= 0)
        if row.size == 0:
            return position
        node = position[row, tree]
        high = _goes_high(ensemble, node, X[row, ensemble.feature[node]])
        position[row, tree] = roots[tree] + np.where(high, ensemble.high[node], ensemble.low[node])


def _goes_high(ensemble: Ensemble, node: NDArray[np.int64], x: NDArray[np.float64]) -> NDArray[np.bool_]:
    first = ensemble.cut_start[node]
    n_cuts = ensemble.cut_start[node + 1] - first
    odd = np.zeros(node.size, dtype=np.bool_)
    for k in range(n_cuts.max()):
        has_cut = n_cuts > k
        odd[has_cut] ^= ensemble.cuts[first[has_cut] + k] < x[has_cut]
    return np.where(np.isnan(x), ensemble.missing_high[node] != 0, odd)
