"""The genotypes of several files, addressed as one list of variants."""

from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np
from numpy.typing import ArrayLike

from tpcm.io._common import Note
from tpcm.io.genotypes._dosages import MISSING_DOSAGE, ONE_ALLELE, ROUNDING, as_calls, as_dosages
from tpcm.io.genotypes._packing import row_bytes
from tpcm.io.genotypes._source import CacheSpace, Source


class HalvedMales(NamedTuple):
    """Males whose dosages on X run from 0 to 1, in a file that does not mark them as haploid."""

    edges: np.ndarray  # X holds the variants edges[0]:edges[1], edges[2]:edges[3], ...
    males: np.ndarray

    def double(self, rows: np.ndarray, dosages: np.ndarray) -> None:
        for row in np.flatnonzero(np.searchsorted(self.edges, rows, side="right") % 2):
            males = self.males[dosages[row, self.males] != MISSING_DOSAGE]
            # In the pseudo-autosomal regions they have two copies.
            if (dosages[row, males] <= (1 + ROUNDING) * ONE_ALLELE).all():
                dosages[row, males] = 2 * np.minimum(dosages[row, males], ONE_ALLELE)


@dataclass(frozen=True, eq=False)
class Reader:
    n_samples: int
    sources: tuple[Source, ...]
    sample_orders: tuple[np.ndarray | None, ...]
    halved: HalvedMales | None = None

    @property
    def has_dosages(self) -> bool:
        return any(source.has_dosages for source in self.sources)

    @property
    def row_bytes(self) -> int:
        """Of one variant, as `stored` gives it."""
        return 2 * self.n_samples if self.has_dosages else row_bytes(self.n_samples)

    @property
    def _starts(self) -> np.ndarray:
        return np.cumsum([0] + [source.n_variants for source in self.sources])

    def prepared(self, indices: np.ndarray, cache_space: CacheSpace, note: Note) -> Self:
        """A reader that is quick at `indices`, which ascend. It may keep a cache."""
        starts = self._starts
        parts = np.split(indices, np.searchsorted(indices, starts[1:-1]))
        sources = (
            source.prepared(part - start, cache_space, note)
            for source, part, start in zip(self.sources, parts, starts, strict=False)
        )
        return replace(self, sources=tuple(sources))

    def packed(self, indices: ArrayLike) -> np.ndarray:
        """uint8 (len(indices), ceil(n_samples / 4)) in PLINK 1's coding; unused high bits are zero.

        A dosage is rounded to the nearest call.
        """
        return as_calls(self.stored(indices)) if self.has_dosages else self.stored(indices)

    def stored(self, indices: ArrayLike) -> np.ndarray:
        """uint16 (len(indices), n_samples) dosages if any file has them, and otherwise the packed calls."""
        rows, starts = np.asarray(indices), self._starts
        if rows.ndim != 1 or (rows.size and rows.dtype.kind not in "iu"):
            raise TypeError("variant indices must be a one-dimensional array of integers")
        rows = rows.astype(np.int64, copy=False)
        out = self._empty(len(rows), self.has_dosages)
        if not len(rows):
            return out
        if rows.min() < 0 or rows.max() >= starts[-1]:
            raise IndexError(f"variant indices must lie between 0 and {starts[-1] - 1}")
        owners = np.searchsorted(starts, rows, side="right") - 1
        for owner in np.flatnonzero(np.bincount(owners)):
            source, where = self.sources[owner], np.flatnonzero(owners == owner)
            is_alike = source.has_dosages == self.has_dosages
            in_place = is_alike and where[-1] - where[0] + 1 == len(where)
            part = out[where[0] : where[-1] + 1] if in_place else self._empty(len(where), source.has_dosages)
            source.read(rows[where] - starts[owner], self.sample_orders[owner], part)
            if not in_place:
                out[where] = part if is_alike else as_dosages(part, self.n_samples)
        if self.halved:
            self.halved.double(rows, out)
        if not self.has_dosages and self.n_samples % 4:
            out[:, -1] &= 4 ** (self.n_samples % 4) - 1
        return out

    def _empty(self, n_variants: int, for_dosages: bool) -> np.ndarray:
        if for_dosages:
            return np.empty((n_variants, self.n_samples), np.uint16)
        return np.empty((n_variants, row_bytes(self.n_samples)), np.uint8)
