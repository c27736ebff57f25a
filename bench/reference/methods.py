"""The tests, written straight from their definitions."""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import optimize, stats

Array = NDArray[Any]
Predict = Callable[[Array], Array]


def predictions_at(predict: Predict, X: Array, j: int, values: Any) -> Array:
    """(n, values): the prediction with column j set to each value."""
    moved, out = X.astype(np.float64), []
    for value in values:
        moved[:, j] = np.where(np.isnan(X[:, j]), np.nan, value)
        out.append(predict(moved))
    return np.column_stack(out)


def tower(predict: Predict, X: Array, masses: Array) -> Array:
    """(n, p), from conditionals (n, p, M)."""
    values = range(masses.shape[2])
    return np.column_stack(
        [(predictions_at(predict, X, j, values) * masses[:, j]).sum(axis=1) for j in range(X.shape[1])]
    )


def flip_tower(predict: Predict, X: Array, masses: Array) -> Array:
    """The same for binary X, with one call of predict for each variable."""
    m, moved, out = predict(X), X.copy(), np.empty(X.shape)
    for j in range(X.shape[1]):
        moved[:, j] = 1 - X[:, j]
        out[:, j] = m + (predict(moved) - m) * np.where(X[:, j] == 1, masses[:, j, 0], masses[:, j, 1])
        moved[:, j] = X[:, j]
    return out


def statistic(eps: Array, xi: Array) -> Array:
    products = eps * xi
    return np.asarray(np.sqrt(len(products)) * products.mean(axis=0) / products.std(axis=0))


def adjusted_statistic(eps: Array, xi: Array, regressors: Array) -> float:
    design = np.column_stack([np.ones(len(eps)), regressors])
    hat = design @ np.linalg.pinv(design, rcond=1e-9)
    products, free = (eps - hat @ eps) * (xi - hat @ xi), 1 - np.diag(hat)
    kept = free[free > 1e-8]
    squares = np.sum(products[free > 1e-8] ** 2 / kept * np.maximum(1 / kept - 2, 1))
    return float(products.sum() / np.sqrt(squares - len(eps) * products.mean() ** 2))


def lugannani_rice(observed: float, terms: Array, masses: Array) -> float:
    """P(sum >= observed), where row i adds terms[i, l] with probability masses[i, l]."""

    def cumulants(t: float) -> tuple[float, float, float]:
        weights = masses * np.exp(t * terms)
        total = weights.sum(axis=1)
        mean = (weights * terms).sum(axis=1) / total
        return np.log(total).sum(), mean.sum(), np.sum((weights * terms**2).sum(axis=1) / total - mean**2)

    reach = 50 / np.abs(terms).max()
    t = optimize.brentq(lambda t: cumulants(t)[1] - observed, -reach, reach)
    value, _, curvature = cumulants(t)
    w, u = np.sign(t) * np.sqrt(2 * (t * observed - value)), t * np.sqrt(curvature)
    return float(stats.norm.sf(w) + stats.norm.pdf(w) * (1 / u - 1 / w))


def hrt(predict: Predict, X: Array, y: Array, j: int, draws: Array) -> float:
    """`draws` is (resamples, n)."""
    moved = np.tile(X.astype(np.float64), (len(draws), 1))
    moved[:, j] = draws.ravel()
    losses = ((y - predict(moved).reshape(draws.shape)) ** 2).mean(axis=1)
    return float((1 + np.sum(losses <= np.mean((y - predict(X)) ** 2) + 1e-13)) / (len(draws) + 1))


def pcm(fit: Callable[[Array, Array], Predict], X: Array, y: Array, train: Array, test: Array) -> Array:
    m, out = fit(X[train], y[train]), []
    for j in range(X.shape[1]):
        rest = np.delete(X, j, axis=1)
        f = m(X[test]) - fit(rest[train], m(X[train]))(rest[test])
        out.append(
            statistic(y[test] - fit(rest[test], y[test])(rest[test]), f - fit(rest[test], f)(rest[test]))
        )
    return np.array(out)


def gcm(fit: Callable[[Array, Array], Predict], X: Array, y: Array) -> Array:
    rests = [np.delete(X, j, axis=1) for j in range(X.shape[1])]
    return np.array([statistic(y - fit(r, y)(r), x - fit(r, x)(r)) for r, x in zip(rests, X.T, strict=True)])


def knockoff_plus(statistics: Array, level: float) -> Array:
    for threshold in np.sort(np.abs(statistics[statistics != 0])):
        if (1 + np.sum(statistics <= -threshold)) / max(np.sum(statistics >= threshold), 1) <= level:
            return np.asarray(statistics >= threshold)
    return np.zeros(len(statistics), dtype=bool)


def gaussian_conditional(mean: Array, covariance: Array, row: Array, group: Any) -> tuple[Array, Array]:
    """The mean and covariance of `group`, given the row's observed entries outside it."""
    given = np.setdiff1d(np.flatnonzero(~np.isnan(row)), group)
    gain = np.linalg.solve(covariance[np.ix_(given, given)], covariance[np.ix_(given, group)]).T
    return mean[group] + gain @ (row - mean)[given], covariance[np.ix_(group, group)] - gain @ covariance[
        np.ix_(given, group)
    ]
