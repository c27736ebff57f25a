"""A sparse additive model of penalised splines."""

from typing import Any, Self

import numpy as np
from scipy import linalg
from scipy.interpolate import BSpline
from sklearn.base import BaseEstimator, RegressorMixin
from sklearn.utils.validation import check_is_fitted, validate_data

from tpcm._checks import Array, check_count, check_number

_DEGREE = 3
# A variable is out of the model, weak or strong. Its prior variances are scaled by these.
_SCALES = np.array([0.0, 0.2, 1.0])


class Basis:
    """Centred functions of one column, orthonormal on its rows and ordered from straight to wiggly."""

    def __init__(self, x: Array, n_knots: int, size: int) -> None:
        self.design = np.zeros((len(x), size))
        # A few outlying rows would otherwise set the curve's most extreme values.
        low, high = np.quantile(x, [0.01, 0.99], method="nearest")
        self.ends = low, high = (low, high) if low < high else (x.min(), x.max())
        if low == high:
            return
        unit = np.clip((x - low) / (high - low), 0, 1)
        inner = np.unique(np.quantile(unit, np.linspace(0, 1, n_knots + 2)[1:-1]).round(4))
        edges = np.concatenate([[0], inner[(inner > 0) & (inner < 1)], [1]])
        self.knots = np.pad(edges, _DEGREE, mode="edge")
        splines = BSpline(self.knots, np.eye(len(self.knots) - _DEGREE - 1), _DEGREE)
        values = splines(unit)
        self.means = values.mean(axis=0)
        # The splines sum to one, so the first is redundant once they are centred.
        values = (values - self.means)[:, 1:]
        nodes = edges[:-1, None] + np.diff(edges)[:, None] * (0.5 + np.array([-0.5, 0.5]) / np.sqrt(3))
        bends = splines(nodes.ravel(), nu=2)[:, 1:] * np.sqrt(np.repeat(np.diff(edges), 2))[:, None]
        gram, penalty = values.T @ values, bends.T @ bends
        penalty *= np.trace(gram) / np.trace(penalty) * 100
        share, vectors = linalg.eigh(gram, gram + penalty + 1e-12 * np.trace(gram) * np.eye(len(gram)))
        kept = np.flatnonzero(share > 1e-7)[::-1][:size]
        self.rotation = vectors[:, kept] / np.sqrt(share[kept])
        # Each function is positive at the right end, so that columns can share a prior mean.
        self.rotation *= np.where(values[x.argmax()] @ self.rotation < 0, -1, 1)
        self.design[:, : len(kept)] = values @ self.rotation

    def spline(self, weights: Array) -> BSpline:
        """On the column's range mapped to [0, 1]."""
        coefficients = np.append(0, self.rotation @ weights[: self.rotation.shape[1]])
        return BSpline(self.knots, coefficients - self.means @ coefficients, _DEGREE)


def fit_weights(designs: Array, y: Array, threshold: float, max_iter: int) -> tuple[Array, Array]:
    """Variational Bayes with a spike and slab on each variable. `designs` is (p, size, n).

    The prior mean and variance of each basis function, and the share of variables in the model, are learnt from all
    variables together. Returns the weights, zero for variables below `threshold`, and the inclusion probabilities.
    """
    p, size, n = designs.shape
    total = float(y.var()) or 1.0
    residual, noise = y - y.mean(), total
    weights, classes = np.zeros((p, size)), np.zeros((p, len(_SCALES)))
    present = np.einsum("jkn,jkn->jk", designs, designs) > 1e-6
    base = total * max(n / 50, 4) * 0.1 ** np.arange(size)
    centre, slab, prior = np.zeros(size), base, np.array([0.8, 0.1, 0.1])
    # Of a weak variable only the main bend can be learnt, so its other functions are shrunk twice over.
    roots = np.sqrt(_SCALES)[:, None] ** np.where(np.arange(size) == 1, 1, 2)
    for _ in range(max_iter):
        # (classes, size): in each class, a least-squares weight is normal with these moments.
        expected, variance = roots * centre, roots**2 * slab + noise
        shrink = 1 - noise / variance
        evidence = np.log(prior) - present @ np.log(variance).T / 2
        means, before = np.empty((p, len(_SCALES), size)), weights.copy()
        for j in range(p):
            gap = (designs[j] @ residual + weights[j] - expected) * present[j]
            odds = evidence[j] - (gap * gap / variance).sum(axis=1) / 2
            odds = np.exp(odds - odds.max())
            classes[j], means[j] = odds / odds.sum(), (expected + shrink * gap) * present[j]
            updated = classes[j] @ means[j]
            residual -= (updated - weights[j]) @ designs[j]
            weights[j] = updated
        shares = classes[:, :, None] * present[:, None]
        spread = np.sum(shares * (means**2 + shrink * noise)) - np.sum(weights**2)
        shares, unscaled = shares[:, 1:], means[:, 1:] / roots[1:]
        members = shares.sum(axis=(0, 1))
        centre = np.sum(shares * unscaled, axis=(0, 1)) / (members + 1)
        squares = (unscaled - centre) ** 2 + shrink[1:] * noise / roots[1:] ** 2
        slab = (np.sum(shares * squares, axis=(0, 1)) + base / 2) / (members + 0.5)
        noise = max((residual @ residual + spread) / (n - 1), 1e-12 * total)
        prior = (classes.sum(axis=0) + 1) / (p + len(_SCALES))
        if np.abs(weights - before).max() < 0.02 * np.sqrt(noise):
            break
    inclusion = 1 - classes[:, 0]
    return weights * (inclusion >= threshold)[:, None], inclusion


class AdditiveSplines(RegressorMixin, BaseEstimator):
    """A sum of one smooth function a column, with most of them zero.

    Each function is a cubic spline, constant beyond its column's 1% and 99% quantiles. Empirical Bayes sets
    how wiggly they are and how many are in the model, so there is nothing to cross-validate.

    Parameters
    ----------
    n_knots : interior knots, at quantiles of each column.
    threshold : a column whose posterior probability of mattering is below this is left out.
    max_iter : the most passes over the columns.

    Attributes
    ----------
    support_, inclusion_ : whether each column is in the model, and its posterior probability.
    intercept_ : the prediction is this plus the sum of `term(j, X[:, j])`.
    """

    def __init__(self, n_knots: int = 4, threshold: float = 0.3, max_iter: int = 30) -> None:
        self.n_knots = n_knots
        self.threshold = threshold
        self.max_iter = max_iter

    def fit(self, X: Any, y: Any) -> Self:
        X, y = validate_data(self, X, y, dtype=np.float64, y_numeric=True, ensure_min_samples=2)
        self._fit_bases(self._bases(X), np.asarray(y, dtype=np.float64))
        return self

    def _bases(self, X: Array) -> list[Basis]:
        knots = check_count("n_knots", self.n_knots, 0, 100)
        return [Basis(x, knots, knots + 1 if knots else _DEGREE) for x in X.T]

    def _weights(self, designs: Array, y: Array) -> tuple[Array, Array]:
        threshold = check_number("threshold", self.threshold, 0, 1)
        return fit_weights(designs, y, threshold, check_count("max_iter", self.max_iter))

    def _fit_bases(self, bases: list[Basis], y: Array) -> None:
        weights, self.inclusion_ = self._weights(np.array([basis.design.T for basis in bases]), y)
        self.support_, self.intercept_, self.n_iter_ = weights.any(axis=1), float(y.mean()), self.max_iter
        self._curves = {
            int(j): (bases[j].ends, bases[j].spline(weights[j])) for j in np.flatnonzero(self.support_)
        }

    def term(self, j: int, x: Array) -> Array:
        """Column j's function at x, of any shape."""
        if j not in self._curves:
            return np.zeros(np.shape(x))
        (low, high), spline = self._curves[j]
        return np.asarray(spline(np.clip((x - low) / (high - low), 0, 1)))

    def predict(self, X: Any) -> Array:
        check_is_fitted(self)
        X = validate_data(self, X, dtype=np.float64, reset=False)
        return sum((self.term(j, X[:, j]) for j in self._curves), np.full(len(X), self.intercept_))
