"""What the readers of all formats have in common."""

import math
from abc import ABC, abstractmethod
from itertools import pairwise
from pathlib import Path
from typing import NamedTuple, Self

import numpy as np

from tpcm.io._common import Note

PROBED_VARIANTS = 256  # a check of a file's calls reads this many, so that opening stays quick


class PlinkPaths(NamedTuple):
    calls: Path  # .bed or .pgen
    variants: Path  # .bim or .pvar
    samples: Path  # .fam or .psam


class CacheSpace(NamedTuple):
    """Where and how files are made quick to read."""

    folder: Path
    workers: int = 1
    for_many_passes: bool = False  # on this machine


class Source(ABC):
    """One genotype file. It holds no open handle, so it pickles and threads can share it."""

    n_variants: int
    has_dosages: bool

    @abstractmethod
    def read(self, rows: np.ndarray, samples: np.ndarray | None, out: np.ndarray) -> None:
        """Fill `out` with the dosages or packed calls of `rows`, for `samples` in that order (None: all)."""

    def prepared(self, rows: np.ndarray, cache_space: CacheSpace, note: Note) -> Self:
        """The same file, made quick to read at `rows`, which ascend."""
        return self


def changed(path: Path | str) -> ValueError:
    return ValueError(f"{path} changed while it was being read. Run again once it is complete.")


def require_size(path: str, size: int) -> None:
    if Path(path).stat().st_size != size:
        raise changed(path)


def copy_rows(path: str, offset: int, rows: np.ndarray, out: np.ndarray) -> None:
    """From a file whose rows start at `offset` and are as wide as those of `out`."""
    width = out[0].nbytes
    target = out.data.cast("B")
    edges = [0, *(np.flatnonzero(np.diff(rows) != 1) + 1).tolist(), len(rows)]
    with open(path, "rb", buffering=0) as file:
        for start, stop in pairwise(edges):
            file.seek(offset + int(rows[start]) * width)
            rest = target[start * width : stop * width]
            while rest:
                count = file.readinto(rest)
                if not count:
                    raise changed(path)
                rest = rest[count:]


def spread(indices: np.ndarray, most: int = PROBED_VARIANTS) -> np.ndarray:
    """At most `most` evenly spaced entries."""
    return indices[:: max(1, math.ceil(len(indices) / most))]
