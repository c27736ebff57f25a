"""PLINK 2 .pgen files, through pgenlib."""

import math
import os
import shutil
from collections.abc import Iterator
from concurrent.futures import Executor, ThreadPoolExecutor
from contextlib import contextmanager
from dataclasses import dataclass
from itertools import pairwise
from pathlib import Path
from typing import Any

import numpy as np

from tpcm.io.genotypes._cache import CachedSource
from tpcm.io.genotypes._dosages import encode, stamp
from tpcm.io.genotypes._packing import block_rows, pack
from tpcm.io.genotypes._source import CacheSpace, PlinkPaths
from tpcm.io.genotypes._variants import Sites, Variants
from tpcm.runtime._extras import require

# The third byte of the file. Records of a fixed width hold calls (0x01, 0x02) or dosages.
_FIXED_DOSAGES, _INDEXED, _INDEXED_APART = (0x03, 0x04), (0x10, 0x11), (0x20, 0x21)
_MODES_WITH_SHAPE = (0x02, *_FIXED_DOSAGES, *_INDEXED)  # their header counts the variants and the samples
_INDEX_BLOCK = 2**16  # variants
_DOSAGE_BITS = 0x60  # of a record's type
# A cache that is far larger than its file would cost more in reads from the disk than it saves.
_MOST_GROWTH, _MOST_OF_FREE_DISK = 4, 0.25


@dataclass(frozen=True, eq=False, kw_only=True)
class PgenSource(CachedSource):
    sites: Sites
    has_dosages: bool

    @contextmanager
    def opened(self) -> Iterator[Any]:
        pgenlib = require("pgenlib", "gwas", "Reading .pgen files")
        offsets = self.sites.allele_offsets()
        try:
            with pgenlib.PgenReader(
                os.fsencode(self.path), self.n_samples, len(offsets) - 1, allele_idx_offsets=offsets
            ) as file:
                yield file
        except RuntimeError as error:
            cause = error.args[0].decode(errors="replace") if isinstance(error.args[0], bytes) else str(error)
            raise ValueError(
                f"{self.path} is truncated or damaged ({' '.join(cause.split())}). "
                "Copy it again, or make it again with plink2 --make-pgen."
            ) from None

    def _counts(self, rows: np.ndarray) -> Iterator[np.ndarray]:
        """A few rows at a time, each in the buffer of the last."""
        dtype = np.dtype(np.float32 if self.has_dosages else np.int8)
        step = block_rows(self.n_samples * dtype.itemsize)
        buffer = np.empty((min(step, len(rows)), self.n_samples), dtype)
        records, alts = self.sites.locate(rows)
        records = records.astype(np.uint32)
        # One call reads one of the ALT alleles.
        edges = np.union1d(np.flatnonzero(np.diff(alts)) + 1, [*range(0, len(rows), step), len(rows)])
        with self.opened() as file:
            read_list = file.read_dosages_list if self.has_dosages else file.read_list
            for first, end in pairwise(edges.tolist()):
                read_list(records[first:end], buffer[: end - first], alts[first])
                yield buffer[: end - first]

    def _read_file(self, rows: np.ndarray, samples: np.ndarray | None, out: np.ndarray) -> None:
        convert, first = encode if self.has_dosages else pack, 0
        for counts in self._counts(rows):
            out[first : first + len(counts)] = convert(
                counts if samples is None else counts.take(samples, axis=1)
            )
            first += len(counts)

    def _decoded(self, rows: np.ndarray) -> Iterator[np.ndarray]:
        return map(encode, self._counts(rows))

    def _executor(self, workers: int) -> Executor:
        return ThreadPoolExecutor(workers)

    def _is_worth(self, size: int, cache_space: CacheSpace) -> bool:
        """The file can be read as it is, at a third of the speed."""
        if not (self.has_dosages and cache_space.for_many_passes):
            return False
        is_dense = 2 * self.n_samples * self.n_variants <= _MOST_GROWTH * Path(self.path).stat().st_size
        return is_dense and size <= _MOST_OF_FREE_DISK * shutil.disk_usage(cache_space.folder).free


def open_pgen(paths: PlinkPaths, variants: Variants, n_samples: int) -> PgenSource:
    pgen, pvar, psam = paths
    with open(pgen, "rb") as file:
        header = file.read(11)
    if header[:2] != b"\x6c\x1b":
        raise ValueError(
            f"{pgen} is not a PLINK 2 .pgen file: it starts with {header[:2].hex(' ') or 'nothing'}, not "
            "6c 1b. Decompress it if it is compressed, or make it again with plink2 --make-pgen."
        )
    sites = Sites.of(variants)
    if len(header) == 11 and header[2] in _MODES_WITH_SHAPE:
        for path, what, listed, field in (
            (pvar, "variants", sites.n_records, header[3:7]),
            (psam, "samples", n_samples, header[7:11]),
        ):
            if listed != (stored := int.from_bytes(field, "little")):
                raise ValueError(
                    f"{path} lists {listed:,} {what}, but {pgen} holds {stored:,}. Restore the file that was "
                    "written with the .pgen, and filter with --keep or --extract rather than by editing it."
                )
    source = PgenSource(
        path=str(pgen.resolve()),
        state=(stamp(pgen), stamp(pvar)),
        n_samples=n_samples,
        n_variants=len(variants),
        sites=sites,
        has_dosages=_has_dosages(pgen, sites.n_records),
    )
    with source.opened() as reader:  # the last record fails if the file is cut short
        reader.read_dosages(sites.n_records - 1, np.empty(n_samples, np.float32))
    return source


def _has_dosages(path: Path, n_records: int) -> bool:
    """From the types of the records in the file's index, which pgenlib does not show."""
    with open(path, "rb") as file:
        mode = int.from_bytes(file.read(3)[2:])
    if mode not in _INDEXED + _INDEXED_APART:
        return mode in _FIXED_DOSAGES
    with open(path if mode in _INDEXED else f"{path}.pgi", "rb") as file:
        layout = int.from_bytes(file.read(12)[11:])
        if (layout & 0x0C) != 0x04:  # a type of fewer than eight bits has none for dosages
            return False
        length_bytes, allele_count_bytes, flag_bits = (layout & 3) + 1, layout >> 4 & 3, layout >> 6 == 3
        n_blocks = math.ceil(n_records / _INDEX_BLOCK)
        file.seek(8 * n_blocks, os.SEEK_CUR)
        for first in range(0, n_records, _INDEX_BLOCK):
            count = min(_INDEX_BLOCK, n_records - first)
            if (np.frombuffer(file.read(count), np.uint8) & _DOSAGE_BITS).any():
                return True
            file.seek(
                count * (length_bytes + allele_count_bytes) + flag_bits * math.ceil(count / 8), os.SEEK_CUR
            )
    return False
