"""A few hundred variants in memory, as counts of the rarer allele, and the products that regressions need."""

from collections.abc import Iterator

import numpy as np

from tpcm import _core
from tpcm._checks import Array
from tpcm.gwas._panel import Panel
from tpcm.inference._policy import policy

# The core's work on gaps grows as the square of their share. Beyond this, dense products are quicker.
_FEW_GAPS = 0.05
_PROBED = 32  # variants, which show that share
_BYTES_AT_ONCE = 2**25


class LocalDosages:
    """What `_core.LocalCalls` does for calls, on dosages as numbers with NaN for missing."""

    def __init__(self, values: Array) -> None:
        self._is_missing = np.isnan(values)
        self._values = values
        values[self._is_missing] = 0

    def has_gaps(self) -> bool:
        return bool(self._is_missing.any())

    def impute(self, weights: Array, centre: Array, run: _core.Run) -> None:
        centred = np.ascontiguousarray(np.where(self._is_missing, 0, self._values - centre))
        for j, rows in enumerate(map(np.flatnonzero, self._is_missing.T)):
            self._values[rows, j] = np.clip(centre[j] + centred[rows] @ weights[j], 0, 2)

    def fill(self, centre: Array, run: _core.Run) -> None:
        np.copyto(self._values, np.clip(centre, 0, 2), where=self._is_missing)

    def gram(self, which: Array, run: _core.Run) -> Array:
        # A product of a matrix with itself takes half the work.
        if 2 * len(which) > self._values.shape[1]:
            return np.asarray((self._values.T @ self._values)[which])
        return np.asarray(self._values[:, which].T @ self._values)

    def scores(self, vectors: Array, run: _core.Run) -> Array:
        return np.asarray(self._values.T @ vectors)

    def add_combined(self, weights: Array, out: Array, run: _core.Run) -> None:
        used = np.flatnonzero(weights.any(axis=1))
        columns = used if 4 * len(used) < len(weights) else slice(None)
        out += (weights[columns].T @ self._values.T[columns]).T

    def bend_sums(self, vector: Array, run: _core.Run) -> Array:
        bends = (x * (2 - x) for x in self._values.T)
        return np.array([[bend.sum(), bend @ bend, bend @ vector] for bend in bends])

    def columns(self, which: Array, filled: bool, step: int, run: _core.Run) -> Array:
        values = self._values[::step, which]
        return values if filled else np.where(self._is_missing[::step, which], np.nan, values)


Local = _core.LocalCalls | LocalDosages


def _has_few_gaps(packed: Array, n_samples: int, samples: Array, run: _core.Run) -> bool:
    some = packed[:: 1 + len(packed) // _PROBED]
    return bool(_core.count_genotypes(some, n_samples, samples, run)[:, 3].mean() < _FEW_GAPS * len(samples))


def _read(panel: Panel, samples: Array, run: _core.Run) -> Local:
    if not panel.has_dosages:
        packed, n = panel.packed(), panel.reader.n_samples
        if _has_few_gaps(packed, n, samples, run):
            return _core.LocalCalls(packed, n, samples, panel.flipped, run)
    return LocalDosages(panel.values(samples, run))


def row_parts(panel: Panel, samples: Array, run: _core.Run) -> Iterator[slice]:
    """Runs of rows that are small enough to read: a call takes two bits, unless it is read as a number."""
    as_calls, as_numbers = 4 * _BYTES_AT_ONCE // len(panel), _BYTES_AT_ONCE // 8 // len(panel)
    for first in range(0, len(samples), as_calls):
        own = samples[first : first + as_calls]
        is_packed = not panel.has_dosages and _has_few_gaps(panel.packed(), panel.reader.n_samples, own, run)
        step, end = as_calls if is_packed else as_numbers, first + len(own)
        yield from (slice(start, min(start + step, end)) for start in range(first, end, step))


def read_mean_filled(panel: Panel, samples: Array, run: _core.Run) -> Local:
    local = _read(panel, samples, run)
    if local.has_gaps():
        local.fill(panel.rarer_mean, run)
    return local


def read_imputed(panel: Panel, samples: Array, run: _core.Run) -> Local:
    """Each missing entry is its linear prediction from the rest of its row."""
    local = _read(panel, samples, run)
    if not local.has_gaps():
        return local
    few, centre = samples[:: max(1, len(samples) // policy.locus.imputing_rows)], panel.rarer_mean
    sample = read_mean_filled(panel, few, run)
    sums = sample.scores(np.ones((len(few), 1)), run)[:, 0]
    gram = (
        sample.gram(np.arange(len(panel)), run)
        - np.outer(sums, centre)
        - np.outer(centre, sums - len(few) * centre)
    )
    ridge = policy.genome.dosage_ridge * len(panel) / len(few)
    np.fill_diagonal(gram, np.maximum(np.diag(gram), 1) * (1 + ridge) + 1)
    precision = np.linalg.inv(gram)
    local.impute(np.eye(len(panel)) - precision / np.diag(precision)[:, None], centre, run)
    return local
