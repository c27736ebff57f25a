"""Packed genotypes of several files, addressed as one list of variants."""

import math
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple, Protocol

import numpy as np
from numpy.typing import ArrayLike

from tpcm.io.genotypes._packing import row_bytes

PROBED_VARIANTS = 256  # a check of a file's calls reads this many, so that opening stays quick


class PlinkPaths(NamedTuple):
    calls: Path  # .bed or .pgen
    variants: Path  # .bim or .pvar
    samples: Path  # .fam or .psam


class Source(Protocol):
    """One genotype file. It holds no open handle, so it pickles and threads can share it."""

    @property
    def n_variants(self) -> int: ...

    def read(self, rows: np.ndarray, samples: np.ndarray | None, out: np.ndarray) -> None:
        """Fill `out` with the packed `rows`, for `samples` in that order (None: all, as stored)."""


@dataclass(frozen=True, eq=False)
class Reader:
    n_samples: int
    sources: tuple[Source, ...]
    sample_orders: tuple[np.ndarray | None, ...]

    def packed(self, indices: ArrayLike) -> np.ndarray:
        """uint8 (len(indices), ceil(n_samples / 4)) in PLINK 1's coding; unused high bits are zero."""
        rows = np.asarray(indices)
        if rows.ndim != 1 or (rows.size and rows.dtype.kind not in "iu"):
            raise TypeError("variant indices must be a one-dimensional array of integers")
        rows = rows.astype(np.int64, copy=False)
        out = np.empty((len(rows), row_bytes(self.n_samples)), np.uint8)
        if not len(rows):
            return out
        starts = np.cumsum([0] + [source.n_variants for source in self.sources])
        if rows.min() < 0 or rows.max() >= starts[-1]:
            raise IndexError(f"variant indices must lie between 0 and {starts[-1] - 1}")
        owners = np.searchsorted(starts, rows, side="right") - 1
        for owner in np.flatnonzero(np.bincount(owners)):
            where = np.flatnonzero(owners == owner)
            adjacent = where[-1] - where[0] + 1 == len(where)
            part = out[where[0] : where[-1] + 1] if adjacent else np.empty_like(out[: len(where)])
            self.sources[owner].read(rows[where] - starts[owner], self.sample_orders[owner], part)
            if not adjacent:
                out[where] = part
        if self.n_samples % 4:
            out[:, -1] &= 4 ** (self.n_samples % 4) - 1
        return out


def spread(indices: np.ndarray, most: int = PROBED_VARIANTS) -> np.ndarray:
    """At most `most` evenly spaced entries."""
    return indices[:: max(1, math.ceil(len(indices) / most))]
