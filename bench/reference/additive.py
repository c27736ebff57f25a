"""The spline basis and the spike-and-slab fit of `AdditiveSplines`, in plain NumPy."""

import numpy as np
from scipy import linalg
from scipy.interpolate import BSpline

from tpcm.data._checks import Array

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


def held_out_error(designs: Array, y: Array, folds: Array, threshold: float, max_iter: int) -> float:
    errors = np.empty(len(y))
    for fold in np.unique(folds):
        train, held = folds != fold, folds == fold
        part = designs - designs[:, :, train].mean(axis=2, keepdims=True)
        gram = part[:, :, train] @ part[:, :, train].transpose(0, 2, 1) + 1e-9 * np.eye(part.shape[1])
        part = np.linalg.inv(np.linalg.cholesky(gram)) @ part
        weights = fit_weights(part[:, :, train], y[train], threshold, max_iter)[0]
        errors[held] = y[held] - y[train].mean() - np.einsum("jk,jkn->n", weights, part[:, :, held])
    return float(np.mean(errors**2))
