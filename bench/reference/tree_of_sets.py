"""A baseline for signals in tables: linear tests of the nodes of a tree of columns, chosen by Focused BH."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import linalg, stats
from scipy.cluster.hierarchy import linkage
from scipy.spatial.distance import squareform

Array = NDArray[Any]

# Ridge penalties for standardised columns, as multiples of the number of rows.
PENALTIES = 10.0 ** np.arange(-5, 2)
MAX_LEADS = 10


class Tree(NamedTuple):
    """All that depends on X alone. The leaves come first, a node follows its children, and there is no root."""

    X: Array  # standardised
    members: list[list[int]]
    children: Array  # the two of each node that is no leaf
    directions: Array  # (rows, nodes): the mean column, with signs aligned
    residuals: Array  # the same, less its leave-one-out prediction from the columns outside the node


def _direction(x: Array) -> Array:
    """Signs follow the column that correlates most with the others."""
    products = x.T @ x
    return np.asarray(x @ np.where(products[np.argmax(np.sum(products**2, axis=0))] < 0, -1, 1) / x.shape[1])


def leave_one_out_residuals(X: Array, members: list[list[int]], targets: Array, penalty: float) -> Array:
    """Of each target's ridge regression, with a free intercept, on the centred columns outside its set."""
    u, s, vt = np.linalg.svd(X, full_matrices=False)
    shrinkage = s**2 / (s**2 + penalty)
    # R is the identity less the hat matrix of all columns. Taking a set out is a low-rank update of R.
    diagonal = 1 - 1 / len(X) - u**2 @ shrinkage
    rx = (u * (s * (1 - shrinkage))) @ vt
    capacitance = penalty * np.eye(X.shape[1]) - X.T @ rx
    residuals = targets - (u * shrinkage) @ (u.T @ targets)
    for k, columns in enumerate(members):
        factor = np.linalg.cholesky(capacitance[np.ix_(columns, columns)])
        update = linalg.solve_triangular(factor, rx[:, columns].T, lower=True)
        residuals[:, k] += update.T @ (update @ targets[:, k])
        residuals[:, k] /= diagonal + np.sum(update**2, axis=0)
    return np.asarray(residuals)


def build_tree(X: Array) -> Tree:
    """Average linkage on 1 - r^2. Each node takes the penalty with the least leave-one-out error."""
    X = stats.zscore(X)
    distances = squareform(np.maximum(1 - np.corrcoef(X.T) ** 2, 0), checks=False)
    children = linkage(distances, "average")[:-1, :2].astype(int)
    members = [[j] for j in range(X.shape[1])]
    for left, right in children:
        members.append(members[left] + members[right])
    directions = np.column_stack([_direction(X[:, columns]) for columns in members])
    residuals = np.array([leave_one_out_residuals(X, members, directions, len(X) * c) for c in PENALTIES])
    best = np.argmin(np.sum(residuals**2, axis=1), axis=0)
    return Tree(X, members, children, directions, residuals[best, :, np.arange(len(members))].T)


def stepwise_leads(X: Array, y: Array, alpha: float) -> list[int]:
    """Forward selection, for as long as the best column passes Bonferroni's threshold."""
    n, p = X.shape
    x, y, leads = X.copy(), y - y.mean(), []
    while len(leads) < min(MAX_LEADS, p):
        gains = (y @ x) ** 2 / np.maximum(np.sum(x**2, axis=0), 1e-8 * n)
        best, freedom = int(np.argmax(gains)), n - len(leads) - 2
        if stats.f.sf(freedom * gains[best] / (y @ y - gains[best]), 1, freedom) > alpha / p:
            break
        leads.append(best)
        unit = x[:, best] / np.linalg.norm(x[:, best])
        x, y = x - np.outer(unit, unit @ x), y - unit * (unit @ y)
    return leads


def node_pvalues(tree: Tree, y: Array, leads: list[int]) -> Array:
    """The t-test of each node's residual, given its prediction and the leads outside it."""
    statistics, freedom = np.empty((2, len(tree.members)))
    for k, columns in enumerate(tree.members):
        prediction = tree.directions[:, k] - tree.residuals[:, k]
        outside = [j for j in leads if j not in columns]
        basis = linalg.orth(np.column_stack([np.ones(len(y)), prediction, tree.X[:, outside]]))
        x, left = (v - basis @ (basis.T @ v) for v in (tree.residuals[:, k], y))
        explained, freedom[k] = (x @ left) ** 2 / max(x @ x, 1e-12), len(y) - basis.shape[1] - 1
        statistics[k] = freedom[k] * explained / (left @ left - explained)
    return np.asarray(stats.f.sf(statistics, 1, freedom))


def focused_bh(pvalues: Array, children: Array, alpha: float) -> Array:
    """The rejected nodes with no rejected node below them (Katsevich, Sabatti and Bogomolov 2023)."""
    least_below = np.full(len(pvalues), np.inf)
    for node, pair in enumerate(children, len(pvalues) - len(children)):
        least_below[node] = min(pvalues[pair].min(), least_below[pair].min())
    for threshold in np.sort(pvalues[pvalues <= alpha])[::-1]:
        kept = np.flatnonzero((pvalues <= threshold) & (least_below > threshold))
        if threshold * len(pvalues) <= alpha * len(kept):
            return kept
    return np.empty(0, dtype=int)


def select_sets(tree: Tree, y: Array, alpha: float) -> list[list[int]]:
    pvalues = node_pvalues(tree, y, stepwise_leads(tree.X, y, alpha))
    return [sorted(tree.members[node]) for node in focused_bh(pvalues, tree.children, alpha)]
