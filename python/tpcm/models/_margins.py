"""One column's own law, and the normal scores that stand for its values in a Gaussian copula."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.special import ndtr, ndtri

from tpcm.data._checks import Array
from tpcm.models._laws import Knots, NormalLaw, TableLaw

_MAX_ATOMS = 24  # a column with no more values than this is discrete
_KNOTS = 25
_POINT_MASS_SHARE = 0.1  # so is one where a single value has this share of the rows
_BINS = 16  # for the other values of such a column
_FIRST_TEMPER, _CALIBRATION_STEPS, _SETTLED = 0.7, 8, 0.02
_LEAST_LOGIT = -500
RIDGE = 1e-9  # keeps the scores of a column that the others determine from dividing by zero


@dataclass(frozen=True)
class Continuous:
    """A piecewise-linear function of a standard normal."""

    latent: Array
    values: Array
    width = 1

    def scores(self, x: Array) -> Array:
        return np.interp(x, self.values, self.latent)[:, None]

    def law(self, mean: Array, covariance: Array) -> NormalLaw:
        sd = np.broadcast_to(np.sqrt(np.maximum(covariance[:, 0, 0], 0)), len(mean))
        return NormalLaw(mean[:, 0], sd, Knots(self.latent, self.values))

    def log_density(self, x: Array) -> Array:
        piece = np.clip(np.searchsorted(self.values, x) - 1, 0, len(self.values) - 2)
        return np.log(np.diff(ndtr(self.latent)) / np.diff(self.values))[piece]


@dataclass(frozen=True)
class Discrete:
    """A few values, each with a vector of scores; over the column, the scores have mean 0 and covariance I.

    Given the other columns, each value's share is tilted by the Gaussian likelihood ratio of its scores.
    That is exact for a continuous column, but overconfident when few-valued columns predict each other, so
    `temper` scales the tilt and `offsets` keep the shares right.
    """

    values: Array  # (L,)
    shares: Array  # (L,)
    table: Array  # (L, width)
    ordered: bool
    offsets: Array
    temper: float = 1.0

    @property
    def width(self) -> int:
        return self.table.shape[1]

    def nearest(self, x: Array) -> Array:
        return np.searchsorted((self.values[1:] + self.values[:-1]) / 2, x)

    def scores(self, x: Array) -> Array:
        atom = self.nearest(x)
        known = ~np.isnan(x) if self.ordered else self.values[atom] == x
        return np.where(known[:, None], self.table[atom], np.nan)

    def _tilt(self, mean: Array, covariance: Array) -> Array:
        """(L, n)."""
        if self.width == 1:
            precision = 1 / np.maximum(covariance[:, 0, 0], RIDGE)
            return self.table * (mean[:, 0] * precision) - self.table**2 * (precision - 1) / 2
        weighted = self.table @ np.linalg.inv(covariance + RIDGE * np.eye(self.width))
        square = ((weighted - self.table) * self.table).sum(axis=2)
        return ((weighted @ mean[:, :, None])[:, :, 0] - square / 2).T

    def law(self, mean: Array, covariance: Array) -> TableLaw:
        masses = _softmax(self.offsets[:, None] + self.temper * self._tilt(mean, covariance))
        return TableLaw(self.values, masses.T)

    def calibrated(self, x: Array, mean: Array, covariance: Array) -> "Discrete":
        """A few steps towards the maximum-likelihood `temper`, at most 1, and `offsets`."""
        seen = ~np.isnan(x)
        if len(self.values) == 1 or not seen.any():
            return self
        tilt = self._tilt(mean, covariance)[:, seen]
        observed = tilt[self.nearest(x[seen]), np.arange(seen.sum())].sum()
        offsets, temper = self.offsets, _FIRST_TEMPER
        for _ in range(_CALIBRATION_STEPS):
            masses = _softmax(offsets[:, None] + temper * tilt)
            deviation = tilt - (masses * tilt).sum(axis=0)
            step = (observed - (masses * tilt).sum()) / ((masses * deviation**2).sum() + 1e-9)
            before, temper = temper, float(np.clip(temper + step, temper / 2, 1.0))
            masses = _softmax(offsets[:, None] + temper * tilt)
            correction = np.log(self.shares / np.maximum(masses.mean(axis=1), 1e-12))
            offsets = offsets + correction
            if abs(temper - before) < _SETTLED and np.abs(correction).max() < _SETTLED:
                break
        return replace(self, offsets=offsets, temper=temper)

    def log_density(self, x: Array) -> Array:
        return np.log(self.shares)[self.nearest(x)]


Margin = Continuous | Discrete


def _softmax(logits: Array) -> Array:
    # Near underflow, exp is many times slower.
    weights = np.maximum(logits - logits.max(axis=0), _LEAST_LOGIT)
    np.exp(weights, out=weights)
    weights /= weights.sum(axis=0)
    return weights


def _discrete(values: Array, counts: Array, ordered: bool) -> Discrete:
    shares = counts / counts.sum()
    if len(values) == 1:
        table = np.zeros((1, 1))
    elif ordered:
        # The mean of a standard normal over each value's slice of probability.
        density = np.exp(-(ndtri(np.cumsum(shares)[:-1]) ** 2) / 2)
        means = -np.diff(density, prepend=0, append=0) / shares
        table = (means / np.sqrt(shares @ means**2))[:, None]
    else:
        root = np.sqrt(shares)[:, None]
        table = np.linalg.qr(root, mode="complete")[0][:, 1:] / root
    return Discrete(values, shares, table, ordered, np.log(shares))


def fit_margin(x: Array, categorical: bool) -> Margin:
    x = np.sort(x[~np.isnan(x)])
    x = x if len(x) else np.zeros(1)
    below = np.flatnonzero(np.append(True, x[1:] != x[:-1]))
    values, counts = x[below], np.diff(below, append=len(x))
    if categorical or len(values) <= _MAX_ATOMS:
        return _discrete(values, counts, ordered=not categorical or len(values) <= 2)
    heavy = counts > _POINT_MASS_SHARE * len(x)
    if heavy.any():
        # Point masses stay whole. The other values are binned, and each bin's median stands for it.
        rank = np.cumsum(counts * ~heavy) * _BINS // (counts[~heavy].sum() + 1)
        bins = rank + 2 * np.cumsum(heavy) - heavy
        starts = below[np.flatnonzero(np.diff(bins, prepend=-1))]
        sizes = np.diff(starts, append=len(x))
        return _discrete(x[starts + sizes // 2], sizes, ordered=True)
    ranks = (below + counts / 2) / len(x)
    evenly = ndtr(np.linspace(ndtri(ranks[0]), ndtri(ranks[-1]), _KNOTS)[1:-1])
    knots = np.unique([0, *np.searchsorted(ranks, evenly), len(values) - 1])
    return Continuous(ndtri(ranks[knots]), values[knots])
