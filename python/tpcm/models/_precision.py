"""Estimates of a precision matrix from complete, standardised columns."""

import warnings
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import linalg, sparse
from scipy.sparse.linalg import splu
from sklearn.covariance import GraphicalLassoCV
from sklearn.exceptions import ConvergenceWarning

from tpcm import _core
from tpcm._core import MAX_DENSE
from tpcm.data._checks import Array
from tpcm.runtime._threads import sampled_rows

_MAX_BANDWIDTH = 20
_FOLDS = 4
# The form of a precision is chosen on so many rows, or on so many for each column. A correlation that they miss
# is about 0.01.
_CHOICE_ROWS, _CHOICE_ROWS_PER_COLUMN = 20_000, 50
_ALWAYS_BANDED = 3000  # above this many columns, a dense precision takes too long to try


@dataclass(frozen=True)
class Precision:
    """Dense, (p, p); or banded, (p, w + 1), with entry (j, d) the precision at (j, j - d)."""

    entries: Array
    banded: bool

    def kernel(self) -> _core.Gaussian:
        return _core.Gaussian(np.zeros(len(self.entries)), self.entries, self.banded)

    @cached_property
    def matrix(self) -> Any:
        if not self.banded:
            return self.entries
        p, width = self.entries.shape
        bands = [self.entries[abs(d) :, abs(d)] for d in range(1 - width, width)]
        return sparse.diags_array(bands, offsets=range(1 - width, width), shape=(p, p)).tocsr()

    @cached_property
    def root(self) -> Array:
        """U with U'U = the precision, in LAPACK's band storage if banded."""
        try:
            if self.banded:
                return linalg.cholesky_banded(self.entries.T[::-1])
            return linalg.cholesky(self.entries)
        except linalg.LinAlgError:
            raise ValueError("the precision matrix is not positive definite") from None

    def sample(self, n: int, rng: np.random.Generator) -> Array:
        noise = rng.standard_normal((n, len(self.entries))).T
        if self.banded:
            return linalg.solve_banded((0, len(self.root) - 1), self.root, noise).T
        return linalg.solve_triangular(self.root, noise).T

    def log_density(self, z: Array) -> Array:
        """Of each row's observed entries, under mean zero."""
        missing = np.isnan(z)
        z = np.where(missing, 0, z)
        pull = z @ self.matrix
        log_det = 2 * np.log(self.root[-1] if self.banded else np.diag(self.root)).sum()
        twice = log_det - np.einsum("ij,ij->i", z, pull) - (~missing).sum(axis=1) * np.log(2 * np.pi)
        for i in np.flatnonzero(missing.any(axis=1)):
            gaps = np.flatnonzero(missing[i])
            block, g = self.matrix[np.ix_(gaps, gaps)], pull[i, gaps]
            if self.banded:
                factor = splu(block.tocsc())
                twice[i] += g @ factor.solve(g) - np.log(np.abs(factor.U.diagonal())).sum()
            else:
                twice[i] += g @ np.linalg.solve(block, g) - np.linalg.slogdet(block)[1]
        return twice / 2


def check_dense(p: int) -> None:
    if p > MAX_DENSE:
        raise ValueError(f'a dense precision is limited to {MAX_DENSE} columns, but X has {p}; use "banded"')


def _spectrum(z: Array) -> tuple[Array, Array]:
    """The sample covariance's eigenvalues and eigenvectors, at most min(n, p) of them."""
    if len(z) >= z.shape[1]:
        values, vectors = np.linalg.eigh(z.T @ z / len(z))
        return np.maximum(values, 0), vectors
    _, singular, rows = np.linalg.svd(z, full_matrices=False)
    return singular**2 / len(z), rows.T


def shrunk(z: Array, run: _core.Run) -> tuple[Precision, float]:
    """The inverse of (1 - s) * correlation + s * I, with s chosen by cross-validated likelihood."""
    p = z.shape[1]
    check_dense(p)
    best = _core.choose_shrinkage(z, run)
    values, vectors = _spectrum(z)
    entries = (vectors * (1 / ((1 - best) * values + best) - 1 / best)) @ vectors.T + np.eye(p) / best
    return Precision((entries + entries.T) / 2, banded=False), best


def glasso(z: Array) -> tuple[Precision, float]:
    """The graphical lasso, with its penalty chosen by cross-validation."""
    check_dense(z.shape[1])
    varying = np.flatnonzero(np.ptp(z, axis=0) > 0)
    entries = np.eye(z.shape[1])
    if len(varying) < 2:
        return Precision(entries, banded=False), 0.0
    if len(z) < 10:
        raise ValueError(
            f'the graphical lasso needs 10 rows to cross-validate, not {len(z)}; use "shrinkage"'
        )
    # The solver fails on columns that are nearly collinear. A little noise acts as a ridge.
    noise = np.random.default_rng(0).standard_normal((len(z), len(varying)))
    for jitter in (0.0, 0.03, 0.1, 0.3):
        solver = GraphicalLassoCV(n_refinements=3, assume_centered=True)
        with warnings.catch_warnings(), np.errstate(invalid="ignore"):
            warnings.simplefilter("ignore", ConvergenceWarning)
            try:
                fit = solver.fit(z[:, varying] + jitter * noise)
            except FloatingPointError:
                continue
        if np.linalg.eigvalsh(fit.precision_)[0] > 0:
            entries[np.ix_(varying, varying)] = (fit.precision_ + fit.precision_.T) / 2
            return Precision(entries, banded=False), float(fit.alpha_)
    raise ValueError('the graphical lasso did not converge on these collinear columns; use "shrinkage"')


def _window_roots(z: Array, width: int) -> Array:
    """(p, w + 1, w + 1): Cholesky factors of the covariance of columns j - 1, ..., j - w and then j."""
    n, p = z.shape
    # lagged[w + j, d] is the covariance of columns j and j - d; columns before the first are white noise.
    lagged = np.zeros((p + width, width + 1))
    for d in range(width + 1):
        lagged[width + d :, d] = np.einsum("ij,ij->j", z[:, d:], z[:, : p - d]) / n
    lagged[:, 0] = np.where(lagged[:, 0] > 0, lagged[:, 0] * (1 + 1e-6), 1.0)
    back = np.append(np.arange(1, width + 1), 0)
    later, gap = np.minimum.outer(back, back), np.abs(np.subtract.outer(back, back))
    return np.linalg.cholesky(lagged[width + np.arange(p)[:, None, None] - later, gap])


def choose_bandwidth(z: Array) -> int:
    """By the unbiased estimate of each regression's prediction error, up to _MAX_BANDWIDTH."""
    z = z[sampled_rows(len(z), _CHOICE_ROWS)]
    n, p = z.shape
    width = min(_MAX_BANDWIDTH, p - 1, n // 4)
    last = _window_roots(z, width)[:, -1]
    left = np.cumsum(last[:, ::-1] ** 2, axis=1)[:, ::-1]  # the residual variance after 0..w predecessors
    terms = np.minimum(np.arange(width + 1), np.arange(p)[:, None]) + 1
    return int(np.log(left * (n + terms) / (n - terms)).sum(axis=0).argmin())


def banded(z: Array, width: int) -> Precision:
    """The maximum-likelihood precision of this bandwidth, from each column's regression on those before it."""
    p = z.shape[1]
    width = min(width, p - 1)
    roots = _window_roots(z, width)
    unit = np.broadcast_to(np.eye(width + 1)[:, -1:], (p, width + 1, 1))
    # rows[j, d]: the weight of column j - d in column j's standardised innovation.
    rows = np.roll(np.linalg.solve(roots.transpose(0, 2, 1), unit)[:, :, 0], 1, axis=1)
    entries = np.zeros((p, width + 1))
    for a in range(width + 1):
        entries[: p - a, : width + 1 - a] += rows[a:, a, None] * rows[a:, a:]
    return Precision(entries, banded=True)


def prefers_band(z: Array, run: _core.Run) -> bool:
    """Whether a banded precision has the better likelihood on held-out rows."""
    if z.shape[1] > _ALWAYS_BANDED or len(z) < 2 * _FOLDS:
        return z.shape[1] > _ALWAYS_BANDED
    z = z[sampled_rows(len(z), max(_CHOICE_ROWS, _CHOICE_ROWS_PER_COLUMN * z.shape[1]))]
    held = np.arange(len(z)) % _FOLDS == 0
    band = banded(z[~held], choose_bandwidth(z[~held]))
    return bool(band.log_density(z[held]).sum() > shrunk(z[~held], run)[0].log_density(z[held]).sum())


def knockoff_law(precision: Precision, z: Array) -> tuple[Array, Array]:
    """The mean and covariance of knockoffs of the complete rows z, with the maximum-entropy choice of s."""
    check_dense(z.shape[1])
    omega = precision.matrix.toarray() if precision.banded else precision.matrix
    # Coordinate ascent on log det(2 Sigma - S) + sum(log s), tracking (2 Sigma - S)^-1 by rank-one updates.
    s, inverse = np.zeros(len(omega)), np.array(omega / 2, order="F")
    for step in (0.25, 0.5, 1, 1, 1, 1, 1, 1):
        for j in range(len(s)):
            change = step * (1 / inverse[j, j] - s[j]) / 2
            column = inverse[:, j].copy()
            weight = change / (1 - change * column[j])
            inverse = linalg.blas.dger(weight, column, column, a=inverse, overwrite_a=True)
            s[j] += change
    return z - (z @ omega) * s, 2 * np.diag(s) - s[:, None] * omega * s
