"""PLINK 2 .pgen files, through pgenlib."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from tpcm._extras import require
from tpcm.io._common import Note
from tpcm.io.genotypes._dosages import report_dosages
from tpcm.io.genotypes._packing import block_rows, pack
from tpcm.io.genotypes._reader import PlinkPaths, spread
from tpcm.io.genotypes._variants import Variants, make_variants

_MODES_WITH_SHAPE = (0x02, 0x03, 0x04, 0x10, 0x11)  # their header counts the variants and the samples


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


@dataclass(frozen=True)
class PgenSource:
    path: str
    n_samples: int
    n_variants: int

    @contextmanager
    def opened(self) -> Iterator[Any]:
        pgenlib = require("pgenlib", "gwas", "Reading .pgen files")
        # Declared biallelic, a multi-allelic variant reads as its count of non-reference alleles.
        offsets = np.arange(0, 2 * self.n_variants + 1, 2, dtype=np.uintp)
        with (
            _clear_errors(self.path),
            pgenlib.PgenReader(
                os.fsencode(self.path), self.n_samples, self.n_variants, allele_idx_offsets=offsets
            ) as file,
        ):
            yield file

    def read(self, rows: np.ndarray, samples: np.ndarray | None, out: np.ndarray) -> None:
        step = block_rows(self.n_samples)
        buffer = np.empty((min(step, len(rows)), self.n_samples), np.int8)
        with self.opened() as file:
            for start in range(0, len(rows), step):
                block = rows[start : start + step].astype(np.uint32)
                counts = buffer[: len(block)]
                file.read_list(block, counts)
                out[start : start + step] = pack(counts if samples is None else counts.take(samples, axis=1))


def open_pgen(paths: PlinkPaths, variants: Variants, n_samples: int, note: Note) -> PgenSource:
    pgen, pvar, psam = paths
    with open(pgen, "rb") as file:
        header = file.read(11)
    if header[:2] != b"\x6c\x1b":
        raise ValueError(
            f"{pgen} is not a PLINK 2 .pgen file: it starts with {header[:2].hex(' ') or 'nothing'}, not "
            "6c 1b. Decompress it if it is compressed, or make it again with plink2 --make-pgen."
        )
    if len(header) == 11 and header[2] in _MODES_WITH_SHAPE:
        for path, what, listed, field in (
            (pvar, "variants", len(variants), header[3:7]),
            (psam, "samples", n_samples, header[7:11]),
        ):
            if listed != (stored := int.from_bytes(field, "little")):
                raise ValueError(
                    f"{path} lists {listed:,} {what}, but {pgen} holds {stored:,}. Restore the file that was "
                    "written with the .pgen, and filter with --keep or --extract rather than by editing it."
                )
    source = PgenSource(str(pgen.resolve()), n_samples, len(variants))
    calls, dosages = np.empty(n_samples, np.int8), np.empty(n_samples, np.float32)
    rows = spread(np.flatnonzero(variants.status != "multiallelic"))
    n_dosages = n_lost = 0
    has_dosages = False
    with source.opened() as reader:
        reader.read(len(variants) - 1, calls)  # fails if the file is cut short
        for row in rows.tolist():
            reader.read(row, calls)
            reader.read_dosages(row, dosages)
            has_dosages = has_dosages or bool((calls != dosages).any())
            n_dosages += int(np.count_nonzero(dosages >= 0))
            n_lost += int(np.count_nonzero((dosages >= 0) & (calls < 0)))
    if has_dosages:
        scope = f" in {len(rows)} evenly spaced variants" if len(rows) < len(variants) else ""
        report_dosages(pgen, n_dosages, n_lost, note, scope)
    return source


def read_compressed_pvar(path: Path) -> Variants:
    """Read a .pvar.zst with pgenlib, which has a Zstandard decoder and is quicker than splitting the text."""
    pgenlib = require("pgenlib", "gwas", "Reading .pvar.zst files")
    with _clear_errors(path), pgenlib.PvarReader(os.fsencode(path)) as file:
        rows = range(file.get_variant_ct())
        effect = [file.get_allele_code(j, 1).decode() for j in rows]
        for j in rows if file.get_max_allele_ct() > 2 else ():
            for allele in range(2, file.get_allele_ct(j)):
                effect[j] += "," + file.get_allele_code(j, allele).decode()
        return make_variants(
            [file.get_variant_chrom(j).decode() for j in rows],
            np.fromiter(map(file.get_variant_pos, rows), np.int64),
            [file.get_variant_id(j).decode() for j in rows],
            effect,
            [file.get_allele_code(j, 0).decode() for j in rows],
        )
