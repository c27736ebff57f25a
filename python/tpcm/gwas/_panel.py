"""The variants that a trait is analysed on, streamed from their files."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from tpcm import _core
from tpcm._checks import Array
from tpcm._data import mean_filled
from tpcm._runtime import make_run
from tpcm.gwas._jobs import Jobs
from tpcm.io import Reader, Variants

BLOCK_BYTES = 16 * 2**20
_BLOCKS_A_PIECE = 8
# Variants that are decoded at a time, so that no second copy of a whole panel is held.
_DECODED_AT_ONCE = 64
# Indexed by a call, where -1 is missing.
_AS_FLOAT = np.array([0, 1, 2, np.nan])


def _runs(count: int, size: int) -> list[slice]:
    return [slice(first, first + size) for first in range(0, count, size)]


def _block_size(reader: Reader) -> int:
    return max(1, 4 * BLOCK_BYTES // (reader.n_samples + 3))


def _count_piece(common: tuple[Reader, Sequence[Array]], variants: Array, threads: int) -> Array:
    (reader, sample_sets), run, counts = common, make_run(threads), []
    for block in _runs(len(variants), _block_size(reader)):
        packed = reader.packed(variants[block])
        counts.append(
            np.stack([_core.count_genotypes(packed, reader.n_samples, s, run) for s in sample_sets], axis=1)
        )
    return np.concatenate(counts).astype(np.int32)


def count_calls(reader: Reader, variants: Array, sample_sets: Sequence[Array], jobs: Jobs) -> Array:
    """(variants, sets, 4): how many of each set of samples have 0, 1 or 2 effect alleles, or no call."""
    pieces = [variants[run] for run in _runs(len(variants), _BLOCKS_A_PIECE * _block_size(reader))]
    return np.concatenate(jobs.map(_count_piece, (reader, sample_sets), pieces))


def frequencies(counts: Array) -> Array:
    """Of the effect allele; NaN with no calls."""
    called = counts[..., :3].sum(axis=-1)
    return np.asarray((counts[..., 1] / 2 + counts[..., 2]) / np.where(called > 0, called, np.nan))


@dataclass(frozen=True)
class Panel:
    """Usable variants in genome order. A place is a position in that order.

    Each is read as its count of the rarer allele, so that no result hangs on which allele a file counts.
    """

    reader: Reader
    variants: Array  # the input variant at each place
    mean: Array  # of the effect allele's count
    sd: Array

    def __len__(self) -> int:
        return len(self.variants)

    def take(self, places: Array | slice) -> "Panel":
        return Panel(self.reader, self.variants[places], self.mean[places], self.sd[places])

    @property
    def flipped(self) -> Array:
        return self.mean > 1

    @property
    def scale(self) -> Array:
        """Times (effect alleles - mean), this is the standardised count of the rarer allele."""
        return np.where(self.flipped, -1, 1) / self.sd

    def packed(self) -> Array:
        return self.reader.packed(self.variants)

    def codes(self, samples: Array, run: _core.Run, packed: Array | None = None) -> Array:
        """(samples, variants) int8, with -1 for missing."""
        codes = _core.unpack(self.packed() if packed is None else packed, self.reader.n_samples, samples, run)
        for j in np.flatnonzero(self.flipped):
            codes[:, j] = 2 - codes[:, j] - 4 * (codes[:, j] < 0).view(np.int8)
        return codes

    def values(self, samples: Array, run: _core.Run, out: Array | None = None) -> Array:
        """The same as numbers, with NaN for missing."""
        out = np.empty((len(samples), len(self)), order="F") if out is None else out
        for block in _runs(len(self), _DECODED_AT_ONCE):
            out[:, block] = as_floats(self.take(block).codes(samples, run))
        return out

    def subset(self, samples: Array, run: _core.Run) -> Array:
        """The packed calls of `samples` alone."""
        parts = (self.take(block).packed() for block in _runs(len(self), _DECODED_AT_ONCE))
        return np.vstack([_core.subset(part, self.reader.n_samples, samples, run) for part in parts])

    def standardised(self) -> _core.Standardised:
        return _core.Standardised(self.packed(), self.reader.n_samples, self.mean, self.scale)

    def scores(self, weights: Array, run: _core.Run) -> Array:
        """(variants, len(weights)): each standardised variant times each row of weights, over all samples."""
        blocks = _runs(len(self), _block_size(self.reader))
        return np.vstack([self.take(block).standardised().scores(weights, run) for block in blocks])

    def scan(self, weights: Array, jobs: Jobs) -> Array:
        pieces = [self.take(run) for run in _runs(len(self), _BLOCKS_A_PIECE * _block_size(self.reader))]
        return np.concatenate(jobs.map(_score_piece, weights.astype(np.float32), pieces))


def _score_piece(weights: Array, panel: Panel, threads: int) -> Array:
    return panel.scores(weights, make_run(threads))


def linkage(panel: Panel, others: Panel, samples: Array, run: _core.Run) -> Array:
    """(panel, others): absolute correlations over `samples`."""
    weights = np.zeros((len(others), panel.reader.n_samples), dtype=np.float32)
    own = mean_filled(others.values(samples, run))
    weights[:, samples] = ((own - own.mean(axis=0)) / others.sd).T / len(own)
    # Rounding keeps the order of equally linked variants the same whichever allele a file counts.
    return np.abs(panel.scores(weights, run)).round(5)


def as_floats(codes: Array) -> Array:
    return np.asarray(_AS_FLOAT.take(codes.T, mode="wrap").T)


def genome_order(variants: Variants, kept: Array) -> tuple[Array, Array]:
    """Those variants by contig, in order of first appearance, and by position; and each one's contig number."""
    _, first, number = np.unique(variants.contig[kept], return_index=True, return_inverse=True)
    contig = np.argsort(np.argsort(first))[number]
    order = np.lexsort((variants.position[kept], contig))
    return kept[order], contig[order]


def repeated_records(variants: Variants, ordered: Array, contig: Array, counts: Array) -> Array:
    """Which of `ordered` repeat an earlier one's place, alleles and genotype counts."""
    position = variants.position[ordered]
    same = (np.diff(position) == 0) & (np.diff(contig) == 0)
    repeated, seen = np.zeros(len(ordered), dtype=bool), set()
    for i in np.flatnonzero(np.append(same, False) | np.append(False, same)):
        alleles = (
            (variants.other_allele[ordered[i]], counts[i, 0]),
            (variants.effect_allele[ordered[i]], counts[i, 2]),
        )
        key = (contig[i], position[i], frozenset(alleles), counts[i, 1])
        repeated[i] = key in seen
        seen.add(key)
    return repeated
