"""The variants that a trait is analysed on, streamed from their files."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, TypeVar

import numpy as np

from tpcm import _core
from tpcm.data._checks import Array
from tpcm.gwas.schedule._jobs import batched, map_in_threads
from tpcm.gwas.schedule._memory import BLOCK_BYTES, HELD_BYTES, MOST_READERS
from tpcm.io import Reader, as_calls
from tpcm.runtime._threads import make_run

Part = TypeVar("Part")

_BLOCKS_A_PIECE = 8
# Variants that are decoded at a time, so that no second copy of a whole panel is held.
_DECODED_AT_ONCE = 64
# Indexed by a call, where -1 is missing.
_AS_FLOAT = np.array([0, 1, 2, np.nan])


def _block_size(reader: Reader) -> int:
    return max(1, BLOCK_BYTES // reader.row_bytes)


def pieces(reader: Reader, variants: Array) -> list[Array]:
    """A pass over the variants, in parts that are each worth a task."""
    return batched(variants, _BLOCKS_A_PIECE * _block_size(reader))


def each_block(
    work: Callable[[Array, _core.Run], Part], reader: Reader, variants: Array, threads: int
) -> list[Part]:
    """work(block, run) for blocks of variants that are small enough to hold, in order."""
    return divide_threads(work, batched(variants, _block_size(reader)), threads)


def divide_threads(work: Callable[[Any, _core.Run], Part], items: Sequence[Any], threads: int) -> list[Part]:
    """Reading costs as much as the arithmetic, so several threads each read items of their own."""
    readers = min(threads, MOST_READERS, len(items))
    if readers < 2:
        return [work(item, make_run(threads)) for item in items]
    run = make_run(threads // readers)
    return list(map_in_threads(lambda item: work(item, run), items, readers))


@dataclass(frozen=True)
class Panel:
    """Usable variants in genome order. A place is a position in that order.

    Each is read as its count of the rarer allele, so that no result hangs on which allele a file counts.
    """

    reader: Reader
    variants: Array  # the input variant at each place
    mean: Array  # of the effect allele's count
    sd: Array
    held: Array | None = None  # as the reader stores them, if they are kept in memory

    def __len__(self) -> int:
        return len(self.variants)

    def take(self, places: Array | slice) -> "Panel":
        held = None if self.held is None else self.held[places]
        return Panel(self.reader, self.variants[places], self.mean[places], self.sd[places], held)

    def holding(self, stored: Array) -> "Panel":
        return replace(self, held=stored)

    def in_memory(self) -> "Panel":
        """For one that is read again and again, unless it is too large."""
        return self.holding(self.stored()) if len(self) * self.reader.row_bytes <= HELD_BYTES else self

    def stored(self) -> Array:
        return self.reader.stored(self.variants) if self.held is None else self.held

    def for_core(self) -> _core.Panel:
        def read(places: Array) -> Array:
            if self.held is None:
                return self.reader.stored(self.variants[places])
            is_run = len(places) > 0 and (np.diff(places) == 1).all()
            return self.held[places[0] : places[-1] + 1] if is_run else self.held[places]

        reader = self.reader
        return _core.Panel(
            read, reader.n_samples, reader.has_dosages, self.mean, self.sd, _block_size(reader)
        )

    @property
    def flipped(self) -> Array:
        return self.mean > 1

    @property
    def rarer_mean(self) -> Array:
        return np.minimum(self.mean, 2 - self.mean)

    @property
    def has_dosages(self) -> bool:
        return self.reader.has_dosages

    def packed(self) -> Array:
        """Two-bit calls of the effect allele. A dosage is rounded."""
        return as_calls(self.stored()) if self.has_dosages else self.stored()

    def codes(self, samples: Array, run: _core.Run) -> Array:
        """(samples, variants) int8 calls, with -1 for missing."""
        codes = _core.unpack(self.packed(), self.reader.n_samples, samples, run)
        for j in np.flatnonzero(self.flipped):
            codes[:, j] = 2 - codes[:, j] - 4 * (codes[:, j] < 0).view(np.int8)
        return codes

    def _dosages(self, samples: Array, run: _core.Run) -> Array:
        values = _core.decode_dosages(self.stored(), samples, run)
        for j in np.flatnonzero(self.flipped):
            np.subtract(2, values[:, j], out=values[:, j])
        return values

    def values(self, samples: Array, run: _core.Run, out: Array | None = None) -> Array:
        """(samples, variants) calls or dosages as numbers, with NaN for missing."""
        if self.has_dosages and out is None and len(self) <= _block_size(self.reader):
            return self._dosages(samples, run)
        out = np.empty((len(samples), len(self)), order="F") if out is None else out
        for first in range(0, len(self), _DECODED_AT_ONCE):
            block = slice(first, first + _DECODED_AT_ONCE)
            part = self.take(block)
            out[:, block] = (
                part._dosages(samples, run) if self.has_dosages else as_floats(part.codes(samples, run))
            )
        return out

    def scores(self, weights: Array, run: _core.Run) -> Array:
        """(variants, len(weights)): each standardised variant times each row of weights, over all samples."""
        return self.for_core().scores(np.ascontiguousarray(weights, dtype=np.float32), run)

    def predict(self, beta: Array, run: _core.Run) -> Array:
        """(all samples,): the sum of the standardised variants times `beta`."""
        return self.for_core().predict(beta, run)


def as_floats(codes: Array) -> Array:
    """Dosages are left as they are."""
    if codes.dtype != np.int8:
        return codes
    return np.asarray(_AS_FLOAT.take(codes.T, mode="wrap").T)
