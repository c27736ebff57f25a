"""Each group's stand-ins: the columns outside it that it correlates with most. Nothing here looks at y."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from tpcm import _core
from tpcm._checks import Array
from tpcm._data import Table, mean_filled, one_hot

_MAX_PROXIES = 64
_MAX_GUARDED = 8


class Columns:
    """A table's columns as regressors, with categories as indicators.

    A missing entry is filled with its mean given the rest of its row, where `expected` holds that for the
    leading columns, and else with its column's mean.
    """

    def __init__(self, table: Table, expected: Array | None = None) -> None:
        self.values, self.source = one_hot(table.values, table.levels)
        self.filled = mean_filled(self.values)
        self.missing = None if self.filled is self.values else np.isnan(self.values)
        if self.missing is not None and expected is not None:
            np.copyto(
                self.filled[:, : expected.shape[1]], expected, where=self.missing[:, : expected.shape[1]]
            )
        self._starts = np.searchsorted(self.source, np.arange(len(table.levels) + 1))
        self._plain = not table.categorical

    def expand(self, columns: Array) -> Array:
        if self._plain or not len(columns):
            return columns
        return np.concatenate([np.arange(self._starts[j], self._starts[j + 1]) for j in columns])


@dataclass(frozen=True)
class Proxies:
    columns: Array  # strongest first
    correlations: Array  # absolute


def find_proxies(
    filled: Array, hidden: Sequence[Array], focus: Sequence[Array], run: _core.Run
) -> tuple[list[Proxies], Array]:
    """The proxies of each group's `focus` columns; and for each column in a focus, the strongest of all."""
    p, found = filled.shape[1], []
    nearest = np.full(p, -1)
    step = max(1, 2**23 // (p * max(map(len, focus), default=1)))
    for first in range(0, len(focus), step):
        wanted = np.unique(np.concatenate(focus[first : first + step]))
        table = np.abs(_core.correlations(filled, wanted, run))
        for inside, columns in zip(hidden[first : first + step], focus[first : first + step], strict=True):
            part = table[:, np.searchsorted(wanted, columns)]
            part[inside] = -1
            score = part.max(axis=1)
            best = np.argsort(-score, kind="stable")[: min(_MAX_PROXIES, p - len(inside))]
            found.append(Proxies(best, score[best]))
            nearest[columns] = part.argmax(axis=0)
    return found, nearest


def _is_monotone_in(x: Array, by: Array) -> bool:
    seen = ~(np.isnan(x) | np.isnan(by))
    if seen.sum() < max(3, np.sum(~np.isnan(x)) / 2):
        return False
    order = np.argsort(by[seen])
    rises, apart = np.diff(x[seen][order]), np.diff(by[seen][order]) > 0
    return not rises[~apart].any() and bool((rises >= 0).all() or (rises <= 0).all())


def _is_determined(values: Array, focus: Array, proxies: Proxies, nearest: Array) -> bool:
    """Whether each focus column is constant, or a copy or monotone function of a column outside its group.

    A model of X need not notice that, and would then leave a residual where there is none.
    """
    strong = proxies.columns[:4][proxies.correlations[:4] > 0.5]
    for j in focus:
        x = values[:, j]
        if not np.fmin.reduce(x) < np.fmax.reduce(x):
            continue
        if not len(strong):
            return False
        # A few rows rule out almost every pair.
        plausible = [
            k
            for k in {*strong, nearest[j]}
            if _is_monotone_in(x[:64], values[:64, k]) or np.isnan(values[:64, k]).any()
        ]
        if not any(_is_monotone_in(x, values[:, k]) for k in plausible):
            return False
    return True


def _rows_to_skip(missing: Array, proxies: Proxies, used: Array | None) -> Array:
    """The rows where a close proxy is missing, in which the group could stand in for it.

    Those that m uses count first, and then the strongest: always two,
    and up to _MAX_GUARDED while half of the rows are left.
    """
    n = len(missing)
    skipped = np.zeros(n, dtype=bool)
    close = proxies.columns[proxies.correlations > max(0.1, 4 / np.sqrt(n))]
    if used is not None:
        close = close[np.argsort(~used[close], kind="stable")]
    for rank, k in enumerate(close[missing[:, close].any(axis=0)][:_MAX_GUARDED]):
        if rank >= 2 and (skipped | missing[:, k]).sum() > n / 2:
            break
        skipped |= missing[:, k]
    return skipped


class Guards:
    """What every method checks before it tests group g, whose columns are `hidden[g]`.

    `focus[g]` holds those of them that the test depends on.
    """

    def __init__(
        self, columns: Columns, hidden: Sequence[Array], focus: Sequence[Array], run: _core.Run
    ) -> None:
        self._columns, self._focus = columns, focus
        self.proxies, self._nearest = find_proxies(columns.filled, hidden, focus, run)

    def is_determined(self, g: int) -> bool:
        return _is_determined(self._columns.values, self._focus[g], self.proxies[g], self._nearest)

    def skip_rows(self, g: int, changes: Array, used: Array | None = None) -> None:
        """Zeroes, in place, the rows that must not count."""
        if self._columns.missing is not None:
            changes[_rows_to_skip(self._columns.missing, self.proxies[g], used)] = 0
