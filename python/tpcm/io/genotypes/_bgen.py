"""BGEN files, through the bgen package. The variants in use are decoded once, to a cache of dosages."""

import math
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import IO, Any, NamedTuple, Self

import numpy as np
from joblib.externals.loky import ProcessPoolExecutor

from tpcm._extras import require
from tpcm.io._common import Note
from tpcm.io._write import atomic_path
from tpcm.io.genotypes._dosages import CACHE_VERSION, DosageFile, allele_counts, digest, encode, stamp
from tpcm.io.genotypes._inflate import InflateError, zlib
from tpcm.io.genotypes._source import Source, changed
from tpcm.io.genotypes._variants import Sites, Variants, make_variants
from tpcm.io.samples._files import Samples
from tpcm.io.samples._ids import Ids, match, require_unique

REF_MODES = ("ref-first", "ref-last", "ref-unknown")
_DOSAGES_WORTH_A_PROCESS = 2 * 10**8  # they take longer to decode than a process takes to import tpcm


class _Refused(ValueError):
    """A whole file that holds what cannot be analysed."""


@contextmanager
def _opened(path: Path | str) -> Iterator[Any]:
    bgen = require("bgen", "gwas", "Reading BGEN files")
    try:
        with bgen.BgenReader(str(path), delay_parsing=True) as file:
            yield file
    except _Refused:
        raise
    except (ValueError, IndexError, RuntimeError, OverflowError, InflateError) as error:
        raise ValueError(f"{path} is truncated or damaged ({error}). Copy or download it again.") from None


def _expected_counts(record: Any, allele: int) -> np.ndarray:
    """From 0 to 2 whatever the ploidy, and NaN where missing."""
    n_alleles, ploidy = len(record.alleles), record.ploidy
    if ploidy.max() > 2:
        raise _Refused(
            f"BGEN variant {record.rsid} has a sample with {ploidy.max()} copies. Only haploid and diploid "
            "samples can be read; remove the others."
        )
    if n_alleles == 2 and ploidy.min() == 2 and not record.is_phased:
        second = record.alt_dosage
        return second if allele else 2 - second
    probabilities, counts = record.probabilities, np.full(len(ploidy), np.nan, np.float32)
    for copies in {1, 2} & set(np.unique(ploidy).tolist()):
        if record.is_phased:
            weights = np.tile(np.arange(n_alleles) == allele, copies).astype(np.float32)
        else:
            weights = allele_counts(n_alleles, copies)[:, allele]
        counts[ploidy == copies] = probabilities[ploidy == copies, : len(weights)] @ weights * (2 / copies)
    return counts


def _verify_zlib(raw: IO[bytes], record: Any) -> None:
    """The bgen package ignores zlib's checksum, and would read a damaged record as other genotypes."""
    # Each text has its length before it. The position, a count and one or two sizes take 14 or 12 more bytes.
    texts = "".join([record.varid, record.rsid, record.chrom, *record.alleles]).encode()
    start = record.fileoffset + len(texts) + 6 + 4 * len(record.alleles) + (14 if record.layout == 2 else 12)
    raw.seek(start)
    zlib.decompress(raw.read(record.next_variant_offset - start))


class _Cache(NamedTuple):
    rows_path: str  # a .npy file of the rows that it holds
    dosages: DosageFile

    def places(self, rows: np.ndarray) -> np.ndarray:
        """Where it holds each row, or -1."""
        held = np.load(self.rows_path, mmap_mode="r")
        places = np.minimum(np.searchsorted(held, rows), len(held) - 1)
        return np.where(held[places] == rows, places, -1)


@dataclass(frozen=True, eq=False)
class BgenSource(Source):
    path: str
    stamp: tuple[int, int]
    n_samples: int
    n_variants: int
    sites: Sites
    ref_is_first: bool
    caches: tuple[_Cache, ...] = ()
    has_dosages = True

    def _decoded(self, rows: np.ndarray) -> Iterator[np.ndarray]:
        """One pass over the file, for rows that ascend."""
        wanted, alts = self.sites.locate(rows)
        with _opened(self.path) as file, open(self.path, "rb", buffering=0) as raw:
            at, record = -1, None
            for number, alt in zip(wanted.tolist(), alts.tolist(), strict=True):
                while at < number:
                    at, record = at + 1, next(file, None)
                if record is None:
                    break
                if record.compression == "zlib":
                    _verify_zlib(raw, record)
                # Rounding may leave a count just below zero, which would be read as missing.
                yield encode(np.maximum(_expected_counts(record, alt if self.ref_is_first else alt - 1), 0))
        if stamp(Path(self.path)) != self.stamp:
            raise changed(self.path)

    def read(self, rows: np.ndarray, samples: np.ndarray | None, out: np.ndarray) -> None:
        left = np.arange(len(rows))
        for held in self.caches:
            places = held.places(rows[left])
            if len(left) == len(rows) and places.min() >= 0:
                return held.dosages.read(places, samples, out)
            if (is_held := places >= 0).any():
                part = out[left[is_held]]
                held.dosages.read(places[is_held], samples, part)
                out[left[is_held]] = part
            left = left[~is_held]
        if len(left):
            left = left[np.argsort(rows[left], kind="stable")]
            for place, dosages in zip(left, self._decoded(rows[left]), strict=True):
                out[place] = dosages if samples is None else dosages[samples]

    def _write(self, rows: np.ndarray, path: Path, first: int) -> None:
        with open(path, "r+b") as file:
            file.seek(2 * self.n_samples * first)
            file.writelines(dosages.data for dosages in self._decoded(rows))

    def _write_all(self, rows: np.ndarray, path: Path, processes: int) -> None:
        """The bgen package holds the interpreter's lock, so threads would not help."""
        count = max(1, min(processes, len(rows) * self.n_samples // _DOSAGES_WORTH_A_PROCESS))
        firsts = [len(rows) * k // count for k in range(count)]
        own, *parts = np.split(rows, firsts[1:])
        if not parts:
            return self._write(own, path, 0)
        with ProcessPoolExecutor(len(parts)) as others:
            futures = [
                others.submit(self._write, part, path, at) for part, at in zip(parts, firsts[1:], strict=True)
            ]
            self._write(own, path, 0)
            for future in futures:
                future.result()

    def prepared(self, rows: np.ndarray, folder: Path, processes: int, note: Note) -> Self:
        for held in self.caches:
            rows = rows[held.places(rows) < 0]
        if not len(rows):
            return self
        name, state = f"bgen-{digest(self.path)}", digest(self.stamp, self.ref_is_first, CACHE_VERSION)
        stem = folder.resolve() / f"{name}-{state}-{digest(rows.astype(np.int64).tobytes().hex())}"
        new = _Cache(f"{stem}.npy", DosageFile(f"{stem}.dosages", self.n_samples, len(rows)))
        for stale in folder.glob(f"{name}-*"):
            if state not in stale.name:
                with suppress(OSError):
                    stale.unlink()
        target = Path(new.dosages.path)
        try:
            if not target.exists() or target.stat().st_size != new.dosages.size:
                note(
                    f"{self.path}: decoding {len(rows):,} variants to {new.dosages.size / 2**20:,.0f} MiB in {folder}."
                )
                folder.mkdir(parents=True, exist_ok=True)
                with atomic_path(target) as temporary:
                    self._write_all(rows, temporary, processes)
            with atomic_path(new.rows_path) as temporary:
                np.save(temporary, rows)
        except OSError as error:
            raise ValueError(
                f"{self.path} could not be decoded into {folder} ({error.strerror or error}). Free "
                f"{math.ceil(new.dosages.size / 2**20):,} MiB there, or choose fewer variants with --chr or --extract."
            ) from None
        return replace(self, caches=(*self.caches, new))


def bgen_samples(path: Path, listed: Samples | None) -> Samples:
    """Those of the .sample file, checked against the BGEN file, or else its own."""
    with open(path, "rb") as raw:
        magic = raw.read(20)[16:]
    if magic not in (b"bgen", bytes(4)):
        raise ValueError(
            f"{path} is not a BGEN file: it starts with no header that has 'bgen' at byte 16. "
            "Copy it again, or use --bfile, --pfile or --vcf for those formats."
        )
    with _opened(path) as file:
        count, names = file.header.nsamples, file.samples if file.header.has_sample_ids else None
    if listed is None:
        if not names:
            raise ValueError(f"{path} does not name its samples. Give its .sample file with --sample.")
        own = Ids(path, None, names)
        require_unique(own, names)
        return Samples.of_ids(own)
    mend = "Give the .sample file that was written with it, and filter with --keep rather than by editing."
    if len(listed.ids.iid) != count:
        raise ValueError(
            f"{listed.ids.path} lists {len(listed.ids.iid):,} samples, but {path} holds {count:,}. {mend}"
        )
    # The file's own names may be placeholders, which match nothing.
    found = match(listed.ids, Ids(path, None, names), lambda message: None) if names else np.full(count, -1)
    if len(moved := np.flatnonzero((found >= 0) & (found != np.arange(count)))):
        raise ValueError(
            f"{listed.ids.place(found[moved[0]])}: {listed.ids.label(found[moved[0]])!r} is sample "
            f"{found[moved[0]] + 1:,} here, but sample {moved[0] + 1:,} of {path}. {mend}"
        )
    return listed


def open_bgen(path: Path, ref: str, chromosome: str | None) -> tuple[BgenSource, Variants]:
    """`chromosome` replaces the file's own."""
    ref_is_first, before, end = ref == "ref-first", stamp(path), 0
    chromosomes, positions, ids, effect, other = [], [], [], [], []
    with _opened(path) as file:
        n_samples, n_records = file.header.nsamples, file.header.nvariants
        for record in file:
            alleles, end = record.alleles, record.next_variant_offset
            if len(alleles) < 2 or "," in "".join(alleles):
                raise _Refused(
                    f"{path}: variant {record.rsid} has the alleles {alleles}. Remove it with bgenix."
                )
            chromosomes.append(chromosome or record.chrom or "0")
            positions.append(record.pos)
            ids.append(record.varid if record.rsid in ("", ".") else record.rsid)
            other.append(alleles.pop(0 if ref_is_first else -1))
            effect.append(",".join(alleles))
    if not n_records:
        raise ValueError(f"{path} lists no variants. Copy it again, or leave it out.")
    if len(ids) != n_records or end != before[0]:
        raise ValueError(
            f"{path} is truncated or damaged: its header lists {n_records:,} variants, and {len(ids):,} end at "
            f"byte {end:,} of {before[0]:,}. Copy or download it again; join files with cat-bgen."
        )
    variants = make_variants(chromosomes, np.array(positions, np.int64), ids, effect, other, split=True)
    if (variants.status == "unplaced").all():
        raise ValueError(f"{path} names no chromosome for its variants. Give one with --oxford-single-chr.")
    source = BgenSource(
        str(path.resolve()), before, n_samples, len(variants), Sites.of(variants), ref_is_first
    )
    return source, variants
