"""Serial correlation along the rows.

A test sums the products of two residuals. If those have the autocorrelations r_k and s_k, the sum's variance is
1 + 2 sum(r_k s_k) times that of independent rows (Bartlett 1935). So it takes both to mislead.
"""

from typing import NamedTuple

import numpy as np
from scipy import fft

from tpcm import _core
from tpcm.data._checks import Array
from tpcm.data._table import mean_filled

# In standard deviations. A pair of outliers would pass for autocorrelation.
_CLIP = 3
_ENTRIES_AT_ONCE = 2**16  # they stay in the cache
# A column's residual must correlate with the row before by this z beyond the largest that chance gives, and y's
# by this z.
_SERIAL_MARGIN = 2
# A smaller inflation of the variance leaves a level of 0.05 below 0.07.
_LEAST_INFLATION = 1.15
_MISSED_VARIANCE = 0.1  # the share that may lie across the edges of blocks
_SERIAL_COLUMNS = 32  # only the most autocorrelated so many are examined
# Rows may be sorted by so many columns, each of whose steps go one way in this share. Any smooth effect of such
# a column is taken out, by hinges at so many knots.
_SORT_KEYS = 2
_SORTED_SHARE = 0.85
_KEY_KNOTS = 8


class SerialCorrelation(NamedTuple):
    variable: int  # whose test is most affected
    inflation: float  # of its variance
    block_rows: int  # blocks of so many rows hold nearly all of it


def _standardised(values: Array) -> Array:
    centred = values - values.mean(axis=0)
    sd = centred.std(axis=0)
    return np.asarray(centred / np.where(sd > 0, sd, np.inf))


def _lag_scores(values: Array) -> Array:
    """The z of each column's correlation with the row before."""
    scores = []
    for block in np.array_split(values, min(values.size // _ENTRIES_AT_ONCE + 1, values.shape[1]), axis=1):
        z = np.clip(_standardised(block), -_CLIP, _CLIP)
        z -= z.mean(axis=0)
        products = z[1:] * z[:-1]
        scores.append(products.sum(axis=0) / np.maximum(np.linalg.norm(products, axis=0), 1e-300))
    return np.concatenate(scores)


def _autocorrelations(values: Array) -> Array:
    """(lags from 1, columns)."""
    n, z = len(values), _standardised(np.clip(_standardised(values), -_CLIP, _CLIP))
    size = fft.next_fast_len(2 * n)
    return np.asarray(fft.irfft(np.abs(fft.rfft(z, size, axis=0)) ** 2, size, axis=0)[1 : n // 2] / n)


def _sort_keys(values: Array) -> Array:
    """The columns that the table seems sorted by, alone or within another's runs."""
    steps = np.diff(values, axis=0)
    rising, falling = (steps > 0).sum(axis=0), (steps < 0).sum(axis=0)
    one_way = np.maximum(rising, falling) / np.maximum(rising + falling, 1)
    keys = np.argsort(-one_way, kind="stable")[:_SORT_KEYS]
    return np.asarray(keys[one_way[keys] >= _SORTED_SHARE])


def _hinges(column: Array) -> Array:
    knots = np.unique(np.quantile(column, np.linspace(0, 1, _KEY_KNOTS + 2)[1:-1]))
    return np.asarray(np.abs(column[:, None] - knots))


def _residuals(values: Array, owners: Array, wanted: Array, run: _core.Run) -> Array:
    """Of the wanted columns, each given those with other owners, by a ridge that leaves its row out."""
    z = np.asfortranarray(_standardised(values))
    law = _core.LeaveOneOutNormal(z, _core.choose_shrinkage(z, run), run)
    queries = [(np.flatnonzero(owners == owners[c]).tolist(), [c]) for c in wanted.tolist()]
    return law.residuals(len(z), np.arange(len(z)), queries, run)[0]


def serial_correlation(
    x: Array, owners: Array, n_tested: int, y: Array, run: _core.Run
) -> SerialCorrelation | None:
    """None unless it is clear of chance, and matters. `owners` has the variable of each column of x.

    The first `n_tested` variables are X's, and the others covariates. Sorting independent rows by a column is
    harmless: given any function of that column and of y, the others' residuals are still independent.
    """
    x, y = mean_filled(x), np.asarray(y, dtype=float)
    least_score = np.sqrt(2 * np.log(x.shape[1])) + _SERIAL_MARGIN
    scores = np.where(owners < n_tested, _lag_scores(x), 0)
    if not scores.max() > least_score:
        return None

    values, of_y = np.hstack([x, y]), owners.max() + 1
    owners = np.append(owners, np.full(y.shape[1], of_y))
    keys = _sort_keys(values)
    scores[np.isin(owners[: len(scores)], owners[keys])] = 0
    tested = np.argsort(-scores)[: min(_SERIAL_COLUMNS, np.sum(scores > least_score))]
    if not len(tested):
        return None
    for key in keys:
        hinges = _hinges(values[:, key])
        values, owners = np.hstack([values, hinges]), np.append(owners, np.full(hinges.shape[1], owners[key]))
    left = _residuals(values, owners, np.append(tested, x.shape[1] + np.arange(y.shape[1])), run)
    scores = _lag_scores(left)
    is_serial, y_scores = scores[: len(tested)] > least_score, scores[len(tested) :]
    if not is_serial.any() or y_scores.max() < _SERIAL_MARGIN:
        return None

    of_x = _autocorrelations(left[:, : len(tested)][:, is_serial])
    of_y_residual = _autocorrelations(left[:, [len(tested) + y_scores.argmax()]])
    # Each sum stops where either series first ceases to be positive.
    products = of_x * of_y_residual * np.cumprod((of_x > 0) & (of_y_residual > 0), axis=0)
    inflations = 1 + 2 * products.sum(axis=0)
    worst = inflations.argmax()
    if inflations[worst] < _LEAST_INFLATION:
        return None
    # Blocks of L rows miss a share k / L of the pairs at lag k.
    missed = 2 * np.arange(1, len(products) + 1) @ products / inflations
    block_rows = int(np.ceil(missed.max() / _MISSED_VARIANCE))
    return SerialCorrelation(
        int(owners[tested[is_serial][worst]]), float(inflations[worst]), max(block_rows, 2)
    )
