"""PLINK 2 .pgen files, through pgenlib."""

import math
import os
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from tpcm._extras import require
from tpcm.io.genotypes._dosages import encode
from tpcm.io.genotypes._packing import block_rows, pack
from tpcm.io.genotypes._source import PlinkPaths, Source
from tpcm.io.genotypes._variants import Sites, Variants

# The third byte of the file. Records of a fixed width hold calls (0x01, 0x02) or dosages.
_FIXED_DOSAGES, _INDEXED, _INDEXED_APART = (0x03, 0x04), (0x10, 0x11), (0x20, 0x21)
_MODES_WITH_SHAPE = (0x02, *_FIXED_DOSAGES, *_INDEXED)  # their header counts the variants and the samples
_INDEX_BLOCK = 2**16  # variants
_DOSAGE_BITS = 0x60  # of a record's type


@contextmanager
def _clear_errors(path: Path | str) -> Iterator[None]:
    try:
        yield
    except RuntimeError as error:
        cause = error.args[0].decode(errors="replace") if isinstance(error.args[0], bytes) else str(error)
        raise ValueError(
            f"{path} is truncated or damaged ({' '.join(cause.split())}). "
            "Copy it again, or make it again with plink2 --make-pgen."
        ) from None


@dataclass(frozen=True, eq=False)
class PgenSource(Source):
    path: str
    n_samples: int
    n_variants: int
    sites: Sites
    has_dosages: bool

    @contextmanager
    def opened(self) -> Iterator[Any]:
        pgenlib = require("pgenlib", "gwas", "Reading .pgen files")
        offsets = self.sites.allele_offsets()
        with (
            _clear_errors(self.path),
            pgenlib.PgenReader(
                os.fsencode(self.path), self.n_samples, len(offsets) - 1, allele_idx_offsets=offsets
            ) as file,
        ):
            yield file

    def read(self, rows: np.ndarray, samples: np.ndarray | None, out: np.ndarray) -> None:
        dtype, convert = (np.float32, encode) if self.has_dosages else (np.int8, pack)
        step = block_rows(self.n_samples * np.dtype(dtype).itemsize)
        buffer = np.empty((min(step, len(rows)), self.n_samples), dtype)
        records, alts = self.sites.locate(rows)
        with self.opened() as file:
            read_list = file.read_dosages_list if self.has_dosages else file.read_list
            for alt in np.unique(alts).tolist():
                wanted = np.flatnonzero(alts == alt)
                for start in range(0, len(wanted), step):
                    block = wanted[start : start + step]
                    counts = buffer[: len(block)]
                    read_list(records[block].astype(np.uint32), counts, alt)
                    out[block] = convert(counts if samples is None else counts.take(samples, axis=1))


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
        str(pgen.resolve()), n_samples, len(variants), sites, _has_dosages(pgen, sites.n_records)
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
