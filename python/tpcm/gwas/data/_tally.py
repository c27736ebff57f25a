"""Counts and sums of each variant's genotypes, over sets of samples."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from tpcm import _core
from tpcm._checks import Array
from tpcm.gwas.data._panel import each_block, pieces
from tpcm.gwas.schedule._jobs import Jobs
from tpcm.io import MISSING_DOSAGE, Reader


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


def _joined(parts: Sequence[Sequence[Tally]]) -> list[Tally]:
    """Each part has a tally for each set of samples."""
    return [Tally(*map(np.concatenate, zip(*of_set, strict=True))) for of_set in zip(*parts, strict=True)]


def _tally_block(reader: Reader, stored: Array, samples: Array, run: _core.Run) -> Tally:
    if reader.has_dosages:
        calls, sums = _core.tally_dosages(stored, samples, run)
    else:
        calls = _core.count_genotypes(stored, reader.n_samples, samples, run)
        sums = calls[:, 1:3] @ np.array([[1.0, 1], [2, 4]])
    calls = calls.astype(np.int32)
    return Tally(calls[:, :3], len(samples) - calls[:, 3], sums[:, 0], sums[:, 1])


def _tally_piece(common: tuple[Reader, Sequence[Array]], variants: Array, threads: int) -> list[Tally]:
    reader, sample_sets = common

    def of_block(block: slice, run: _core.Run) -> list[Tally]:
        stored = reader.stored(variants[block])
        return [_tally_block(reader, stored, samples, run) for samples in sample_sets]

    return _joined(each_block(of_block, reader, len(variants), threads))


def tally(reader: Reader, variants: Array, sample_sets: Sequence[Array], jobs: Jobs) -> list[Tally]:
    """One for each set, from one pass over at least one variant. Equal sets are counted once."""
    distinct = {samples.tobytes(): samples for samples in sample_sets}
    parts = [variants[piece] for piece in pieces(reader, len(variants))]
    counted = jobs.map("Counting alleles", _tally_piece, (reader, [*distinct.values()]), parts)
    found = dict(zip(distinct, _joined(counted), strict=True))
    return [found[samples.tobytes()] for samples in sample_sets]


def _gaps_piece(reader: Reader, variants: Array, threads: int) -> Array:
    def of_block(block: slice, run: _core.Run) -> Array:
        stored = reader.stored(variants[block])
        if reader.has_dosages:
            return np.asarray(np.sum(stored == MISSING_DOSAGE, axis=0, dtype=np.int32))
        gaps = stored & ~(stored >> 1)  # in the low bit of each call
        by_place = [np.sum(gaps >> shift & 1, axis=0, dtype=np.int32) for shift in (0, 2, 4, 6)]
        return np.column_stack(by_place).ravel()[: reader.n_samples]

    return np.sum(each_block(of_block, reader, len(variants), threads), axis=0)


def count_gaps(reader: Reader, variants: Array, jobs: Jobs) -> Array:
    """For each sample, how many of the variants it lacks."""
    parts = [variants[piece] for piece in pieces(reader, len(variants))]
    counted = jobs.map("Counting missing calls", _gaps_piece, reader, parts)
    return sum(counted, np.zeros(reader.n_samples, np.int64))
