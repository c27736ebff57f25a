"""The twins of the core's passes over a genome. X is (rows, variants), with NaN for missing."""

from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import optimize, special, stats

Array = NDArray[Any]


def residual(values: Array, design: Array) -> Array:
    return np.asarray(values - design @ np.linalg.lstsq(design, values, rcond=None)[0])


def standardised(X: Array) -> Array:
    """The count of the rarer allele, with a missing one at the mean."""
    centred = np.nan_to_num(X - np.nanmean(X, axis=0))
    return np.asarray(centred / centred.std(axis=0) * np.where(np.nanmean(X, axis=0) > 1, -1, 1))


def least_squares(x: Array, y: Array, design: Array) -> tuple[float, float, float]:
    """The slope, its standard error and -log10 p, on the rows that have x."""
    seen = ~np.isnan(x)
    x, y = residual(x[seen], design[seen]), residual(y[seen], design[seen])
    slope, freedom = x @ y / (x @ x), seen.sum() - design.shape[1] - 1
    error = np.sqrt(np.sum((y - slope * x) ** 2) / freedom / (x @ x))
    return slope, error, -np.log10(2 * stats.t.sf(abs(slope) / error, freedom))


def logistic_score(x: Array, y: Array, design: Array, risks: Array) -> tuple[float, float]:
    """The one-step log odds ratio, and its standard error under the normal law."""
    root = np.sqrt(risks * (1 - risks))
    x = residual(np.nan_to_num(x - np.nanmean(x)) * root, design * root[:, None])
    return x @ ((y - risks) / root) / (x @ x), 1 / np.sqrt(x @ x)


def saddlepoint_score(x: Array, risks: Array, z: float) -> float:
    """Barndorff-Nielsen's normal score for a sum of x (y - risk) that lies z standard errors out."""
    variances = risks * (1 - risks)
    x = np.nan_to_num(x - np.nanmean(x))
    x -= np.average(x, weights=variances)
    total = z * np.sqrt(variances @ x**2)

    def tilted(t: float) -> Array:
        return np.asarray(special.expit(special.logit(risks) + t * x))

    t = optimize.brentq(lambda t: x @ (tilted(t) - risks) - total, -20, 20)
    cumulant = np.sum(np.log1p(risks * np.expm1(t * x)) - t * x * risks)
    w, v = np.sign(t) * np.sqrt(2 * (t * total - cumulant)), t * np.sqrt(x**2 @ (tilted(t) * (1 - tilted(t))))
    return float(w + np.log(v / w) / w)


def stepwise(X: Array, y: Array, freedom: int, least_z: float) -> list[int]:
    """Drops the weakest column below `least_z`, or else adds the strongest above it."""
    chosen: list[int] = []
    while True:
        left, inverse = residual(y, X[:, chosen]), np.linalg.inv(X[:, chosen].T @ X[:, chosen])
        least_change = least_z**2 * (left @ left) / (freedom - len(chosen))
        losses = (inverse @ X[:, chosen].T @ y) ** 2 / np.diag(inverse)
        others = residual(X, X[:, chosen])
        gains = (left @ others) ** 2 / np.maximum(np.sum(others**2, axis=0), 1e-6)
        if chosen and losses.min() < least_change:
            del chosen[losses.argmin()]
        elif gains.max() > least_change:
            chosen.append(int(gains.argmax()))
        else:
            return sorted(chosen)


def whitening(markers: Array, heritability: float) -> Array:
    """The inverse of a root of y's covariance, where the noise has variance one."""
    kernel = markers @ markers.T / max(markers.shape[1], 1)
    return np.linalg.inv(
        np.linalg.cholesky(np.eye(len(markers)) + heritability / (1 - heritability) * kernel)
    )


def reml_heritability(fixed: Array, markers: Array, y: Array, freedom: int) -> float:
    def deviance(heritability: float) -> float:
        root = whitening(markers, heritability)
        x = root @ fixed
        squares = np.sum(residual(root @ y, x) ** 2)
        volume = np.linalg.slogdet(x.T @ x)[1] - 2 * np.log(np.diag(root)).sum()
        return float((freedom - x.shape[1]) * np.log(squares) + volume)

    return min((0, 0.02, 0.06, 0.15, 0.3, 0.5, 0.7, 0.85), key=deviance)


def background(
    X: Array, y: Array, design: Array, candidates: Array, markers: Array
) -> tuple[Array, Array, Array, float]:
    """The places, their effects, the inverse of their penalised Gram matrix, and the heritability."""
    Z, y, freedom = residual(standardised(X), design), residual(y, design), len(y) - design.shape[1]
    markers = np.setdiff1d(markers, candidates)
    root = whitening(Z[:, markers], reml_heritability(Z[:, :0], Z[:, markers], y, freedom))
    least_z = stats.norm.isf(0.05 / X.shape[1] / 2)
    clear = candidates[stepwise(root @ Z[:, candidates], root @ y, freedom, least_z)]
    heritability = reml_heritability(Z[:, clear], Z[:, markers], y, freedom)
    places, penalty = clear, np.zeros(len(clear))
    if heritability:
        places = np.append(clear, markers)
        penalty = np.append(penalty, np.full(len(markers), len(markers) * (1 - heritability) / heritability))
    inverse = np.linalg.inv(Z[:, places].T @ Z[:, places] + np.diag(penalty))
    return places, inverse @ Z[:, places].T @ y, inverse, heritability


def scaled_lasso(Z: Array, y: Array, level: float) -> Array:
    """The lasso whose penalty is `level` times the scale of its residual, by coordinate descent."""
    beta, left = np.zeros(Z.shape[1]), y.copy()
    for _ in range(100):
        penalty = len(y) * level * left.std()
        for j, column in enumerate(Z.T):
            left += beta[j] * column
            score = column @ left
            beta[j] = np.sign(score) * max(abs(score) - penalty, 0) / (column @ column)
            left -= beta[j] * column
    return beta


def kinship(first: Array, second: Array) -> Array:
    """KING's robust estimate, for each pair of rows of calls with -1 for missing (Manichaikul et al. 2010)."""
    shared = np.sum((first == 1) & (second == 1), axis=1)
    opposite = np.sum((first >= 0) & (second >= 0) & (np.abs(first - second) == 2), axis=1)
    both = (first >= 0) & (second >= 0)
    heterozygous = np.sum(both & (first == 1), axis=1) + np.sum(both & (second == 1), axis=1)
    shrinkage = np.sqrt(np.minimum(4 * both.mean(axis=1), 1))
    return np.asarray(shrinkage * (shared - 2 * opposite) / np.maximum(heterozygous, 1))


def heterozygosity(calls: Array) -> Array:
    """Of each row, among its calls."""
    return np.asarray(np.sum(calls == 1, axis=1) / np.sum(calls >= 0, axis=1))


def least_kinship(of_strangers: Array, n: int) -> float:
    median, upper = np.quantile(of_strangers, [0.5, 0.841])
    return float(max(2**-3.5, median + stats.norm.isf(0.02 / n) * (upper - median)))


def families(calls: Array, least: float, largest: int) -> Array:
    """A label for each row. The closest pairs are joined first."""
    first, second = np.triu_indices(len(calls), 1)
    kinships, labels = kinship(calls[first], calls[second]), np.arange(len(calls))
    for k in np.lexsort((first, second, -kinships))[: np.sum(kinships > least)]:
        members = np.isin(labels, labels[[first[k], second[k]]])
        if members.sum() <= largest:
            labels[members] = labels[first[k]]
    return labels
