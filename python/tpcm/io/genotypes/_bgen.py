"""BGEN files, through the bgen package. The variants in use are decoded once, to a cache of dosages."""

from collections.abc import Iterator
from concurrent.futures import Executor
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import IO, Any

import numpy as np
from joblib.externals.loky import ProcessPoolExecutor

from tpcm.io.genotypes._cache import CachedSource
from tpcm.io.genotypes._dosages import allele_counts, encode, stamp
from tpcm.io.genotypes._inflate import InflateError, zlib
from tpcm.io.genotypes._source import changed
from tpcm.io.genotypes._variants import Sites, Variants, make_variants
from tpcm.io.samples._files import Samples
from tpcm.io.samples._ids import Ids, match, require_unique
from tpcm.runtime._extras import require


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
    if record.layout == 2 and n_alleles == 2 and ploidy.min() == 2 and not record.is_phased:
        second = record.alt_dosage
        return second if allele else 2 - second
    probabilities, counts = record.probabilities, np.full(len(ploidy), np.nan, np.float32)
    if record.layout == 1:
        # BGEN 1.1 stores all three, and what they lack of one is the chance that the call failed.
        totals = probabilities.sum(axis=1, keepdims=True)
        probabilities = probabilities / np.where(totals > 0, totals, np.nan)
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


@dataclass(frozen=True, eq=False, kw_only=True)
class BgenSource(CachedSource):
    stamp: tuple[int, int]
    sites: Sites
    ref_is_first: bool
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

    def _read_file(self, rows: np.ndarray, samples: np.ndarray | None, out: np.ndarray) -> None:
        order = np.argsort(rows, kind="stable")
        for place, dosages in zip(order, self._decoded(rows[order]), strict=True):
            out[place] = dosages if samples is None else dosages[samples]

    def _executor(self, workers: int) -> Executor:
        """The bgen package holds the interpreter's lock, so threads would not help."""
        executor: Executor = ProcessPoolExecutor(workers)
        return executor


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
        embedded = Ids(path, None, names)
        require_unique(embedded, names)
        return Samples.of_ids(embedded)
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
        path=str(path.resolve()),
        state=(before, ref_is_first),
        n_samples=n_samples,
        n_variants=len(variants),
        stamp=before,
        sites=Sites.of(variants),
        ref_is_first=ref_is_first,
    )
    return source, variants
