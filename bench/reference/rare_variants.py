"""The burden and variance-component (SKAT) tests of a set of variants, given all others by least squares."""

from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import linalg, optimize, special, stats

Array = NDArray[Any]


def normal_score(log_pvalue: Any) -> Any:
    """The |z| with that two-sided p-value, given as a natural logarithm."""
    return np.abs(special.ndtri_exp(log_pvalue - np.log(2)))


def log_chance_of_positive(weights: Array, freedom: Array) -> float:
    """That a weighted sum of chi-squares is above 0, by the saddlepoint approximation (Kuonen 1999)."""

    def slope(t: float) -> float:
        return float(np.sum(freedom * weights / (1 - 2 * t * weights)))

    t = optimize.brentq(slope, (0.5 - 1e-10) / weights.min(), (0.5 - 1e-10) / weights.max(), xtol=1e-15)
    w = np.sign(t) * np.sqrt(max(np.sum(freedom * np.log1p(-2 * t * weights)), 0))
    v = t * np.sqrt(2 * np.sum(freedom * (weights / (1 - 2 * t * weights)) ** 2))
    return float(stats.norm.logsf(w + np.log(v / w) / w if abs(w) > 1e-4 else 0))


class Adjustment:
    """Least squares on an intercept and the given columns, which may be collinear."""

    def __init__(self, outside: Array) -> None:
        design = np.column_stack([np.ones(len(outside)), outside])
        values, vectors = linalg.eigh(design.T @ design)
        kept = values > 1e-11 * values[-1]
        self._basis = design @ (vectors[:, kept] / np.sqrt(values[kept]))
        self._freedom = len(outside) - int(kept.sum())

    def residual(self, values: Array) -> Array:
        return np.asarray(values - self._basis @ (self._basis.T @ values))

    def burden_z(self, variants: Array, y: Array) -> float:
        """From the t-test of the count of alleles."""
        x, y = self.residual(variants.sum(axis=1)), self.residual(y)
        explained, freedom = (x @ y) ** 2 / (x @ x), self._freedom - 1
        t = np.sqrt(freedom * explained / (y @ y - explained))
        return float(normal_score(np.log(2) + stats.t.logsf(t, freedom)))

    def skat_z(self, variants: Array, y: Array) -> float:
        """With equal weights for each allele. The null law allows for the estimate of the noise."""
        x, y = self.residual(variants), self.residual(y)
        ratio, eigenvalues = np.sum((y @ x) ** 2) / (y @ y), linalg.eigvalsh(x.T @ x)
        freedom = np.append(np.ones(len(eigenvalues)), self._freedom - len(eigenvalues))
        return float(normal_score(log_chance_of_positive(np.append(eigenvalues, 0) - ratio, freedom)))
