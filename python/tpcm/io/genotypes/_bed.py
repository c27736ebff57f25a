"""PLINK 1 .bed files: checking, reading and writing."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike

from tpcm import _core
from tpcm.io._common import Note, PathLike
from tpcm.io._write import atomic_path
from tpcm.io.genotypes._packing import block_rows, pack, row_bytes, unpack
from tpcm.io.genotypes._source import PlinkPaths, Source, copy_rows, require_size, spread
from tpcm.runtime._threads import make_run

MAGIC = b"\x6c\x1b\x01"
_LEAST_WRITTEN = 256  # variants at a time, since narrower slices of a row-major matrix waste the cache
_LEAST_FOR_PADDING = 50  # variants; in fewer, a real sample could look like padding by chance
_BLANK_RUN, _LEAST_BLANK_RUN = 64, 8  # variants in a row; a small file is asked for fewer


@dataclass(frozen=True)
class BedSource(Source):
    path: str
    n_samples: int
    n_variants: int
    has_dosages = False

    @property
    def size(self) -> int:
        return len(MAGIC) + self.n_variants * row_bytes(self.n_samples)

    def read(self, rows: np.ndarray, samples: np.ndarray | None, out: np.ndarray) -> None:
        require_size(self.path, self.size)
        if samples is None:
            return copy_rows(self.path, len(MAGIC), rows, out)
        width = row_bytes(self.n_samples)
        step = block_rows(width)
        for start in range(0, len(rows), step):
            part = rows[start : start + step]
            stored = np.empty((len(part), width), np.uint8)
            copy_rows(self.path, len(MAGIC), part, stored)
            out[start : start + step] = _core.subset(stored, self.n_samples, samples, make_run(1))


def open_bed(paths: PlinkPaths, n_variants: int, n_samples: int, note: Note) -> BedSource:
    bed, bim, fam = paths
    with open(bed, "rb") as file:
        magic = file.read(len(MAGIC))
    if magic == b"\x6c\x1b\x00":
        raise ValueError(f"{bed} is in the old sample-major layout. Rewrite it with plink --make-bed.")
    if magic != MAGIC:
        raise ValueError(
            f"{bed} is not a PLINK 1 .bed file: it starts with {magic.hex(' ') or 'nothing'}, not 6c 1b 01. "
            "Decompress it if it is compressed, or make it again with plink2 --make-bed."
        )
    source = BedSource(str(bed.resolve()), n_samples, n_variants)
    size, width = bed.stat().st_size, row_bytes(n_samples)
    if size != source.size:
        body = size - len(MAGIC)
        causes = ["the .bed is truncated"] if size < source.size else []
        if body and body % width == 0:
            causes.append(f"the .bim should have {body // width:,} lines")
        if body and body % n_variants == 0:
            most = 4 * body // n_variants
            causes.append(f"the .fam should have {most - 3:,} to {most:,} lines")
        raise ValueError(
            f"{bed} has {size:,} bytes, but {n_variants:,} variants ({bim}) of {n_samples:,} samples ({fam}) "
            f"take {source.size:,}: {', or '.join(causes) or 'the files do not belong together'}. "
            "Copy the three files again, and filter with --keep or --extract rather than by editing them."
        )
    rows = spread(np.arange(n_variants)[::-1])[::-1]
    packed = np.empty((len(rows), row_bytes(n_samples)), np.uint8)
    source.read(rows, None, packed)
    is_blank = ~packed.any(axis=1)
    _warn_of_zeros(source, rows[is_blank], bed, note)
    if not is_blank.all():
        _check_last_byte(packed[~is_blank], n_samples, bed, fam)
    return source


def _warn_of_zeros(source: BedSource, blank_rows: np.ndarray, bed: Path, note: Note) -> None:
    """Zero bytes read as two copies of the first allele, which is seldom the only allele of many variants in a row."""
    count = min(_BLANK_RUN, source.n_variants // 4)
    run = np.empty((count, row_bytes(source.n_samples)), np.uint8)
    for first in np.minimum(blank_rows, source.n_variants - count) if count >= _LEAST_BLANK_RUN else ():
        source.read(first + np.arange(count), None, run)
        if not run.any():
            return note(
                f"Warning: {bed} holds only zero bytes from about variant {first + 1:,} on, for {count} variants or "
                "more, as after a broken copy. They are read as monomorphic. If they are not, copy the file again."
            )


def _check_last_byte(packed: np.ndarray, n_samples: int, bed: Path, fam: Path) -> None:
    """Catch a .fam that is one to three lines off, which the size of the .bed cannot show."""
    last, used = unpack(packed[:, -1:], 4), (n_samples - 1) % 4 + 1
    if (last[:, used:] != last[0, used:]).any():
        raise ValueError(
            f"{fam} lists {n_samples:,} samples, but {bed} holds calls for more. Restore the .fam that was "
            "written with the .bed, and drop samples with --remove rather than by deleting lines."
        )
    # Padding reads as two effect alleles everywhere. An inbred line may too, hence the look at the others.
    if used > 1 and len(packed) >= _LEAST_FOR_PADDING and (last[:, used - 1] == 2).all():
        like_padding = unpack(np.bitwise_or.reduce(packed, keepdims=True), n_samples)[0] == 2
        if not like_padding[: n_samples - used + 1].any():
            raise ValueError(
                f"{fam} lists {n_samples:,} samples, but {bed} seems to hold fewer: the last has only the "
                "zero bits that pad a row. Restore the .fam that was written with the .bed. If that sample "
                "really has two copies of every first allele, convert the files with plink2 --make-pgen."
            )


def write_bed(
    prefix: PathLike,
    genotypes: ArrayLike,
    chromosome: ArrayLike,
    position: ArrayLike,
    ids: Sequence[str] | np.ndarray | None = None,
    iid: Sequence[str] | np.ndarray | None = None,
) -> None:
    """Write (samples, variants) counts of allele A against G, -1 where missing, as .bed, .bim and .fam."""
    counts = np.asarray(genotypes)
    if counts.ndim != 2 or not counts.size or counts.dtype.kind not in "iu":
        raise ValueError("genotypes must be a non-empty integer matrix of samples by variants")
    if counts.min() < -1 or counts.max() > 2:
        raise ValueError("genotypes must be 0, 1, 2, or -1 where missing")
    n_samples, n_variants = counts.shape
    ids = [f"v{j + 1}" for j in range(n_variants)] if ids is None else ids
    iid = [f"s{i + 1}" for i in range(n_samples)] if iid is None else iid
    if len(ids) != n_variants or len(iid) != n_samples:
        raise ValueError(f"ids must have {n_variants} entries and iid {n_samples}, to match genotypes")
    chromosomes, positions = (np.broadcast_to(x, n_variants).tolist() for x in (chromosome, position))
    with atomic_path(f"{prefix}.bed") as temporary, open(temporary, "wb") as file:
        file.write(MAGIC)
        step = max(_LEAST_WRITTEN, block_rows(n_samples))
        for start in range(0, n_variants, step):
            file.write(pack(counts[:, start : start + step].T).data)
    bim = (
        f"{c}\t{name}\t0\t{int(at)}\tA\tG\n" for c, name, at in zip(chromosomes, ids, positions, strict=True)
    )
    fam = (f"{name}\t{name}\t0\t0\t0\t-9\n" for name in iid)
    for suffix, lines in (("bim", bim), ("fam", fam)):
        with atomic_path(f"{prefix}.{suffix}") as temporary:
            temporary.write_text("".join(lines), encoding="utf-8")
