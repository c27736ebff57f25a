"""Counts and sums of each variant's genotypes, over sets of samples."""

from collections.abc import Sequence

import numpy as np

from tpcm import _core
from tpcm.data._checks import Array
from tpcm.gwas.data._panel import each_block, pieces
from tpcm.gwas.schedule._jobs import Jobs
from tpcm.io import Reader, Tally, gaps_of_samples, tally_block


def _joined(parts: Sequence[Sequence[Tally]]) -> list[Tally]:
    """Each part has a tally for each set of samples."""
    return [Tally(*map(np.concatenate, zip(*of_set, strict=True))) for of_set in zip(*parts, strict=True)]


def _tally_piece(common: tuple[Reader, Sequence[Array]], variants: Array, threads: int) -> list[Tally]:
    reader, sample_sets = common

    def of_block(block: Array, run: _core.Run) -> list[Tally]:
        stored = reader.stored(block)
        return [tally_block(reader, stored, samples, run) for samples in sample_sets]

    return _joined(each_block(of_block, reader, variants, threads))


def tally(reader: Reader, variants: Array, sample_sets: Sequence[Array], jobs: Jobs) -> list[Tally]:
    """One for each set, from one pass over at least one variant. Equal sets are counted once."""
    distinct = {samples.tobytes(): samples for samples in sample_sets}
    counted = jobs.map(
        "Counting alleles", _tally_piece, (reader, [*distinct.values()]), pieces(reader, variants)
    )
    found = dict(zip(distinct, _joined(counted), strict=True))
    return [found[samples.tobytes()] for samples in sample_sets]


def _gaps_piece(reader: Reader, variants: Array, threads: int) -> Array:
    def of_block(block: Array, run: _core.Run) -> Array:
        return gaps_of_samples(reader, reader.stored(block))

    return np.sum(each_block(of_block, reader, variants, threads), axis=0)


def count_gaps(reader: Reader, variants: Array, jobs: Jobs) -> Array:
    """For each sample, how many of the variants it lacks."""
    counted = jobs.map("Counting missing calls", _gaps_piece, reader, pieces(reader, variants))
    return sum(counted, np.zeros(reader.n_samples, np.int64))
