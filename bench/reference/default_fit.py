"""The p-values of a whole `TowerOmnibus` fit, for complete numbers, a normal law of X and a linear regressor."""

from typing import Any

import numpy as np
from scipy.special import log_ndtr, ndtr
from sklearn.base import clone

from bench.common import Array
from bench.reference import adjusted, leave_one_out

FOLDS, LEARNED_SCALE, BEND_WIDTH, MOST_FOLD_WEIGHT = 5, 0.9, 2.5, 5
# Of the effects that rise, fall, are convex, are concave, and are learned.
PRIOR = np.array([0.35, 0.35, 0.06, 0.06, 0.18])
SIGN_PRIOR, EFFECT_VARIANCE, EM_STEPS, RELATED = 4, 9, 20, 0.3


def slope_directions(X: Array, shrinkage: float) -> Array:
    """Each column less its mean given the others, under the law that is fitted without the row."""
    z = (X - X.mean(axis=0)) / X.std(axis=0)
    return X.std(axis=0) * np.hstack([leave_one_out.residuals(z, shrinkage, [j]) for j in range(X.shape[1])])


def bend_direction(x: Array, slope: Array) -> Array:
    centre = np.median(x)
    width = BEND_WIDTH * np.mean(np.abs(x - centre))
    smoothed = np.sqrt(width**2 + np.mean(slope**2))
    expected = width / smoothed * np.exp(-(((x - slope - centre) / smoothed) ** 2) / 2)
    bend = expected - np.exp(-(((x - centre) / width) ** 2) / 2)
    return np.asarray(bend - slope * (bend @ slope) / (slope @ slope))


def towers(X: Array, y: Array, folds: Array, regressor: Any, slopes: Array) -> tuple[Array, Array]:
    """m_j and m - m_j. Each fold's m is fitted to the two folds that follow it."""
    means, changes = np.empty_like(X), np.empty_like(X)
    for k in range(FOLDS):
        train, test = np.isin(folds, [(k + 1) % FOLDS, (k + 2) % FOLDS]), folds == k
        m = clone(regressor).fit(X[train], y[train])
        changes[test] = slopes[test] * (m.predict(np.eye(X.shape[1])) - m.predict(np.zeros((1, X.shape[1]))))
        means[test] = m.predict(X[test])[:, None] - changes[test]
    sizes = np.sqrt([np.mean(changes[folds == k] ** 2, axis=0) for k in range(FOLDS)])
    weights = sizes.mean(axis=0) / np.maximum(sizes, sizes.mean(axis=0) / MOST_FOLD_WEIGHT).clip(1e-300)
    return means, changes * weights[folds]


def direction_weights(informing: Array, n_variables: int) -> Array:
    """By EM on other variables' z, (variables, kinds of effect)."""
    shrinkage = EFFECT_VARIANCE / (1 + EFFECT_VARIANCE)
    logs = (
        np.log(2 * np.sqrt(1 - shrinkage))
        + shrinkage * informing**2 / 2
        + log_ndtr(np.sqrt(shrinkage) * informing)
    )
    logs = np.column_stack([np.nan_to_num(logs, nan=-np.inf), np.zeros(len(logs))])
    likelihoods, counts = np.exp(logs - logs.max(axis=1, keepdims=True)), np.zeros(len(PRIOR))
    for _ in range(EM_STEPS):
        joint = likelihoods * np.append(counts + PRIOR, max(n_variables - counts.sum(), 1))
        counts = (joint / joint.sum(axis=1, keepdims=True)).sum(axis=0)[:-1]
    weights = counts + PRIOR
    for signs in (slice(0, 2), slice(2, 4)):
        weights[signs] = (
            weights[signs].sum() * (counts[signs] + SIGN_PRIOR) / np.sum(counts[signs] + SIGN_PRIOR)
        )
    return np.asarray(weights / weights.sum())


def weighted_simes(pvalues: Array, weights: Array) -> float:
    order = np.argsort(pvalues)
    return float(min(np.nanmin(pvalues[order] / np.cumsum(weights[order])), 1))


def pvalues(X: Array, y: Array, folds: Array, regressor: Any, shrinkage: float, policy: Any) -> Array:
    """With the normal tail."""
    n, p = X.shape
    slopes = slope_directions(X, shrinkage)
    means, learned = towers(X, y, folds, regressor, slopes)
    strength = np.sum(learned**2, axis=0) + 1e-300
    rows = adjusted.Rows(y, X, np.arange(p), X, strength, np.empty((n, 0)), policy, pooled=True)
    scores = np.empty((p, len(PRIOR)))
    for j in range(p):
        slope, bend, pattern = (
            adjusted.statistic(rows, [j], [j], means[:, j], direction) if direction.any() else np.nan
            for direction in (slopes[:, j], bend_direction(X[:, j], slopes[:, j]), learned[:, j])
        )
        scores[j] = slope, -slope, bend, -bend, LEARNED_SCALE * pattern
    is_unrelated = np.abs(adjusted.unit(slopes).T @ adjusted.unit(slopes)) <= RELATED
    return np.array(
        [weighted_simes(ndtr(-scores[j]), direction_weights(scores[is_unrelated[j]], p)) for j in range(p)]
    )
