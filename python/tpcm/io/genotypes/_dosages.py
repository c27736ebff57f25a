"""Dosages at sixteen bits each, as the core takes them, and the cache files that hold them."""

import hashlib
from contextlib import suppress
from dataclasses import dataclass
from functools import cache
from itertools import combinations_with_replacement
from pathlib import Path

import numpy as np

from tpcm import _core
from tpcm.io.genotypes._packing import unpack
from tpcm.io.genotypes._source import Source, copy_rows, require_size
from tpcm.runtime._threads import make_run

ONE_ALLELE, MISSING_DOSAGE = 2**14, 2**16 - 1
ROUNDING = 0.01  # by which a printed dosage may pass the end of its range
CACHE_VERSION = 3


def encode(counts: np.ndarray) -> np.ndarray:
    """From expected allele counts, which are negative or NaN where missing."""
    return _core.encode_dosages(counts, make_run(1))


def as_calls(dosages: np.ndarray) -> np.ndarray:
    """The nearest counts, packed."""
    return _core.pack_dosages(dosages, make_run(1))


def as_dosages(packed: np.ndarray, n_samples: int) -> np.ndarray:
    return encode(unpack(packed, n_samples).astype(np.float32))


@cache
def allele_counts(n_alleles: int, ploidy: int) -> np.ndarray:
    """(genotypes, alleles): the copies in each unphased genotype, in the order that BGEN and VCF share."""
    genotypes = sorted(combinations_with_replacement(range(n_alleles), ploidy), key=lambda each: each[::-1])
    return np.array([np.bincount(each, minlength=n_alleles) for each in genotypes], np.float32)


def digest(*parts: object) -> str:
    """For the name of a cache file."""
    return hashlib.sha256(ascii([str(part) for part in parts]).encode()).hexdigest()[:16]


def remove_stale(folder: Path, name: str, state: str) -> None:
    """Delete the caches that were made from a file in another state."""
    for path in folder.glob(f"{name}-*"):
        if state not in path.name:
            with suppress(OSError):
                path.unlink()


def stamp(path: Path) -> tuple[int, int]:
    stat = path.stat()
    return stat.st_size, stat.st_mtime_ns


@dataclass(frozen=True)
class DosageFile(Source):
    """A row of dosages for each variant, and nothing else."""

    path: str
    n_samples: int
    n_variants: int
    has_dosages = True

    @property
    def size(self) -> int:
        return 2 * self.n_variants * self.n_samples

    def read(self, rows: np.ndarray, samples: np.ndarray | None, out: np.ndarray) -> None:
        require_size(self.path, self.size)
        stored = out if samples is None else np.empty((len(rows), self.n_samples), np.uint16)
        copy_rows(self.path, 0, rows, stored)
        if samples is not None:
            stored.take(samples, axis=1, out=out)
