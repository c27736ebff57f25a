"""The variants that a trait is analysed on, streamed from their files."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from tpcm import _core
from tpcm._checks import Array
from tpcm._runtime import make_run
from tpcm.gwas._jobs import Jobs, Piece, joined
from tpcm.io import Reader, Variants

BLOCK_BYTES = 16 * 2**20
_BLOCKS_A_PIECE = 8
# Indexed by a call, where -1 is missing.
_AS_FLOAT = np.array([0, 1, 2, np.nan])


def _runs(count: int, size: int) -> list[slice]:
    return [slice(first, first + size) for first in range(0, count, size)]


def _block_size(reader: Reader) -> int:
    return max(1, 4 * BLOCK_BYTES // (reader.n_samples + 3))


def _count_piece(common: tuple[Reader, Sequence[Array]], variants: Array, threads: int) -> Piece:
    (reader, sample_sets), run, counts = common, make_run(threads), []
    for block in _runs(len(variants), _block_size(reader)):
        packed = reader.packed(variants[block])
        counts.append(
            np.stack([_core.count_genotypes(packed, reader.n_samples, s, run) for s in sample_sets], axis=1)
        )
    return {"counts": np.concatenate(counts).astype(np.int32)}


def count_calls(reader: Reader, variants: Array, sample_sets: Sequence[Array], jobs: Jobs) -> Array:
    """(variants, sets, 4): how many of each set of samples have 0, 1 or 2 effect alleles, or no call."""
    pieces = [variants[run] for run in _runs(len(variants), _BLOCKS_A_PIECE * _block_size(reader))]
    return joined(jobs.map("counts", _count_piece, (reader, sample_sets), pieces))["counts"]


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

    def scores(self, weights: Array, run: _core.Run) -> Array:
        """(variants, len(weights)): each standardised variant times each row of weights, over all samples."""
        parts = [self.take(block) for block in _runs(len(self), _block_size(self.reader))]
        return np.vstack(
            [_core.scores(p.packed(), self.reader.n_samples, p.mean, p.scale, weights, run) for p in parts]
        )

    def scan(self, weights: Array, jobs: Jobs) -> Array:
        pieces = [self.take(run) for run in _runs(len(self), _BLOCKS_A_PIECE * _block_size(self.reader))]
        return joined(jobs.map("scores", _score_piece, weights.astype(np.float32), pieces))["scores"]


def _score_piece(weights: Array, panel: Panel, threads: int) -> Piece:
    return {"scores": panel.scores(weights, make_run(threads))}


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
