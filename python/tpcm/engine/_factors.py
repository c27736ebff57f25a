"""Categories with many levels. The models get a few of the levels, and the core absorbs all as fixed effects."""

import numpy as np

from tpcm.data._checks import Array
from tpcm.data._table import Table

_OTHER_LEVELS = "(other levels)"
# A category with more levels is absorbed, since the work on indicators grows as the cube of their number. The
# default models get its commonest so many levels, and as many of its strongest are tested singly.
_MOST_INDICATORS = 64
_KEPT_LEVELS = 8


def factor_codes(x: Table) -> dict[int, Array]:
    """For each column with many levels, each row's code from 0 up. The missing entries are one more level."""
    return {
        j: np.unique(np.nan_to_num(x.values[:, j], nan=-1), return_inverse=True)[1]
        for j in x.categorical
        if len(x.levels[j] or ()) > _MOST_INDICATORS
    }


def level_means(values: Array, codes: Array) -> Array:
    """For each row, the mean of `values` in its level."""
    return np.asarray((np.bincount(codes, values) / np.bincount(codes))[codes])


def _keeping(x: Table, scores: dict[int, Array]) -> Table:
    """With all but the levels of highest score merged into one."""
    values, levels, count = x.values.copy(order="F"), list(x.levels), _KEPT_LEVELS
    for j, of_levels in scores.items():
        kept, names = np.sort(np.argsort(-of_levels, kind="stable")[:count]), levels[j] or []
        new_codes = np.full(len(names) + 1, count)
        new_codes[kept] = np.arange(count)
        values[:, j] = new_codes[np.nan_to_num(values[:, j], nan=-1).astype(int)]
        levels[j] = [*(names[code] for code in kept), _OTHER_LEVELS]
    return Table(values, x.labels, levels, x.prefix)


def _level_sums(x: Table, j: int, weights: Array | None = None) -> Array:
    codes = np.nan_to_num(x.values[:, j], nan=-1).astype(int) + 1
    return np.bincount(codes, weights, len(x.levels[j] or ()) + 1)[1:]


def with_commonest_levels(x: Table, factors: dict[int, Array]) -> Table:
    return _keeping(x, {j: _level_sums(x, j) for j in factors})


def with_strongest_levels(x: Table, residuals: dict[int, list[Array]]) -> Table:
    """Each factor keeps the levels whose mean of any of its `residuals` is most standard errors from zero."""
    scores = {}
    for j, each in residuals.items():
        sums = [_level_sums(x, j, (r - r.mean()) / (r.std() or 1)) for r in each]
        counts = _level_sums(x, j)
        scores[j] = np.where(counts > 0, np.max(np.abs(sums), axis=0) / np.sqrt(np.maximum(counts, 1)), -1)
    return _keeping(x, scores)
