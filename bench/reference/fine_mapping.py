"""Plain twins of the sum of single effects, of the mixed model, and of the windows' largest correlations."""

import itertools

import numpy as np
from scipy import linalg, special, stats

from bench.common import Array


def single_effects(X: Array, y: Array, count: int, sweeps: int = 200) -> Array:
    """(effects, columns): their posteriors. X's columns are centred and of length one, and y is centred."""
    n, p = X.shape
    noise, posteriors = y @ y / (n - 1), np.zeros((count, p))
    means, second_moments = np.zeros((count, p)), np.zeros(count)
    for _ in range(sweeps):
        for k in range(count):
            means[k] = 0
            slopes = X.T @ (y - X @ means.sum(axis=0))
            variance = max(np.max(slopes**2) / noise - 1, 9)
            ratios = stats.norm.logpdf(slopes, 0, np.sqrt(noise * (1 + variance)))
            ratios -= stats.norm.logpdf(slopes, 0, np.sqrt(noise))
            posteriors[k] = special.softmax([*ratios, 0])[:-1]
            shrinkage = variance / (1 + variance)
            means[k] = posteriors[k] * shrinkage * slopes
            second_moments[k] = posteriors[k] @ ((shrinkage * slopes) ** 2 + shrinkage * noise)
        spread = second_moments.sum() - np.sum((X @ means.T) ** 2)
        noise = (np.sum((y - X @ means.sum(axis=0)) ** 2) + spread) / (n - 1)
    return posteriors


def inclusion_by_enumeration(X: Array, y: Array, count: int, variance: float) -> Array:
    """Over all sets of that many causes, with noise of variance 1 and normal effects."""
    sets = list(itertools.combinations(range(X.shape[1]), count))
    covariances = (np.eye(len(y)) + variance * X[:, causes] @ X[:, causes].T for causes in sets)
    weights = special.softmax([stats.multivariate_normal.logpdf(y, cov=each) for each in covariances])
    return np.bincount(np.ravel(sets), weights.repeat(count))


def _projection(covariance: Array, design: Array) -> Array:
    inverse = np.linalg.inv(covariance)
    solved = inverse @ design
    return np.asarray(inverse - solved @ np.linalg.solve(design.T @ solved, solved.T))


class MixedModel:
    """With its n x n matrices. Z holds the standardised markers."""

    def __init__(self, Z: Array, design: Array, families: Array, y: Array):
        self.Z, self.design, self.y = Z, design, y
        self.same_family = families[:, None] == families

    def _covariance(self, genetic: float, family: float, markers: Array) -> Array:
        kinship = self.Z[:, markers] @ self.Z[:, markers].T / self.Z.shape[1]
        return genetic * kinship + family * self.same_family + (1 - genetic - family) * np.eye(len(self.y))

    def deviance(self, genetic: float, family: float) -> float:
        """Of the restricted likelihood, with the scale profiled out."""
        contrasts = linalg.null_space(self.design.T)
        covariance = contrasts.T @ self._covariance(genetic, family, np.arange(self.Z.shape[1])) @ contrasts
        y = contrasts.T @ self.y
        return float(len(y) * np.log(y @ np.linalg.solve(covariance, y)) + np.linalg.slogdet(covariance)[1])

    def scores(self, genetic: float, family: float, is_left_out: Array) -> tuple[Array, Array]:
        """Of the markers that the model lacks, and their variances."""
        projection = _projection(self._covariance(genetic, family, ~is_left_out), self.design)
        projection /= self.y @ projection @ self.y / (len(self.y) - self.design.shape[1])
        Z = self.Z[:, is_left_out]
        return Z.T @ projection @ self.y, np.sum(Z * (projection @ Z), axis=0)


def partial_r2(Z: Array, design: Array, Y: Array) -> Array:
    """(columns of Z, columns of Y)."""
    Z, Y = (each - design @ np.linalg.lstsq(design, each)[0] for each in (Z, Y))
    return np.asarray((Z.T @ Y) ** 2 / np.outer(np.sum(Z**2, axis=0), np.sum(Y**2, axis=0)))
