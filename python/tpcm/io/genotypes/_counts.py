"""Counts and sums of genotypes, in either form that a reader stores them in."""

from typing import NamedTuple

import numpy as np

from tpcm import _core
from tpcm.data._checks import Array
from tpcm.io.genotypes._dosages import MISSING_DOSAGE
from tpcm.io.genotypes._reader import Reader


class Tally(NamedTuple):
    """An entry for each variant."""

    calls: Array  # (variants, 3): samples with 0, 1 and 2 effect alleles, or with a dosage within 0.1 of that
    seen: Array  # samples with a call or a dosage
    total: Array  # of their effect alleles
    squares: Array

    def without(self, part: "Tally") -> "Tally":
        return Tally(*(ours - theirs for ours, theirs in zip(self, part, strict=True)))

    @property
    def mean(self) -> Array:
        """NaN with no calls."""
        return np.asarray(self.total / np.where(self.seen > 0, self.seen, np.nan))

    @property
    def variation(self) -> Array:
        """The sum of squares about the mean."""
        return np.maximum(self.seen * self.squares - self.total**2, 0) / np.maximum(self.seen, 1)


def tally_block(reader: Reader, stored: Array, samples: Array, run: _core.Run) -> Tally:
    if reader.has_dosages:
        calls, sums = _core.tally_dosages(stored, samples, run)
    else:
        calls = _core.count_genotypes(stored, reader.n_samples, samples, run)
        sums = calls[:, 1:3] @ np.array([[1.0, 1], [2, 4]])
    calls = calls.astype(np.int32)
    return Tally(calls[:, :3], len(samples) - calls[:, 3], sums[:, 0], sums[:, 1])


def gaps_of_samples(reader: Reader, stored: Array) -> Array:
    """For each sample, how many of these variants it lacks."""
    if reader.has_dosages:
        return np.asarray(np.sum(stored == MISSING_DOSAGE, axis=0, dtype=np.int32))
    gaps = stored & ~(stored >> 1)  # in the low bit of each call
    by_place = [np.sum(gaps >> shift & 1, axis=0, dtype=np.int32) for shift in (0, 2, 4, 6)]
    return np.column_stack(by_place).ravel()[: reader.n_samples]
