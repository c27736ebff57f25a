"""VCF and BCF files, converted once through cyvcf2 to a packed cache."""

import hashlib
import json
from collections.abc import Iterator
from contextlib import closing, suppress
from dataclasses import asdict, dataclass, field
from itertools import islice
from pathlib import Path
from typing import IO, Any

import numpy as np

from tpcm._extras import require
from tpcm.io._common import Note
from tpcm.io._write import atomic_path
from tpcm.io.genotypes._bed import MAGIC, BedSource
from tpcm.io.genotypes._dosages import HARD_CALL_THRESHOLD, report_dosages
from tpcm.io.genotypes._packing import block_rows, pack
from tpcm.io.genotypes._variant_files import read_variants
from tpcm.io.genotypes._variants import Variants, contig_name
from tpcm.io.genotypes._vcf_check import Outline, check_vcf

CACHE_VERSION = 1
_THRESHOLD = HARD_CALL_THRESHOLD + 1e-6  # the slack admits 0.9 and 1.1 in single precision
_ROUNDING = 0.01  # by which a printed dosage may pass 0 or 2
_MOST_RECORDS = 4096  # in a block; more would not spread NumPy's overhead any thinner
_NO_ALLELE = -2  # how cyvcf2 pads a haploid call; -1 is a missing allele


@dataclass
class _Summary:
    """What the cache keeps besides calls and variants. It is written last, and marks the cache as whole."""

    samples: list[str] = field(default_factory=list)
    n_variants: int = 0
    n_with_calls: int = 0
    n_with_both: int = 0  # records with GT and DS
    n_dosages: int = 0
    n_lost: int = 0
    ambiguous: list[int] = field(default_factory=list)  # DS alone on X: a male's scale may be 0-1 or 0-2


def open_vcf(path: Path, cache_dir: Path, note: Note) -> tuple[BedSource, Variants, list[str]]:
    stat = path.stat()
    name, state = _digest(path.resolve()), _digest(stat.st_size, stat.st_mtime_ns, CACHE_VERSION)
    bed, pvar, info = (cache_dir.resolve() / f"vcf-{name}-{state}.{end}" for end in ("bed", "pvar", "json"))
    try:
        source, variants, summary = _load(bed, pvar, info, note)
        note(f"{path}: using the calls already converted to {bed}.")
    except (OSError, ValueError, TypeError):
        note(f"{path}: converting the calls to {bed}, once.")
        try:
            _convert(path, bed, pvar, info)
        except OSError as error:
            raise ValueError(
                f"{path} could not be converted into {cache_dir} ({error.strerror or error}). "
                "The cache needs a writable folder with a byte free for every four calls."
            ) from None
        if (path.stat().st_size, path.stat().st_mtime_ns) != (stat.st_size, stat.st_mtime_ns):
            raise ValueError(
                f"{path} changed while it was being read. Run again once it is complete."
            ) from None
        for stale in cache_dir.glob(f"vcf-{name}-*"):
            if state not in stale.name:
                with suppress(OSError):
                    stale.unlink()
        source, variants, summary = _load(bed, pvar, info, note)
    if summary.n_dosages:
        report_dosages(path, summary.n_dosages, summary.n_lost, note)
    if summary.n_with_both:
        note(f"{path}: {summary.n_with_both:,} variants have both GT and DS; GT is read, as in PLINK 2.")
    variants.status[summary.ambiguous] = "ambiguous_dosage"
    return source, variants, summary.samples


def _digest(*parts: object) -> str:
    return hashlib.sha256(ascii([str(part) for part in parts]).encode()).hexdigest()[:16]


def _load(bed: Path, pvar: Path, info: Path, note: Note) -> tuple[BedSource, Variants, _Summary]:
    summary = _Summary(**json.loads(info.read_text(encoding="utf-8")))
    source = BedSource(str(bed), len(summary.samples), summary.n_variants)
    variants = read_variants(pvar, note)
    if bed.stat().st_size != source.size or len(variants) != source.n_variants:
        raise ValueError(f"{bed} is incomplete. Delete it and run again.")
    return source, variants, summary


def _convert(path: Path, bed: Path, pvar: Path, info: Path) -> None:
    cyvcf2 = require("cyvcf2", "gwas", "Reading VCF and BCF files")
    outline = check_vcf(path)
    bed.parent.mkdir(parents=True, exist_ok=True)
    cyvcf2.cyvcf2.set_htslib_log_level(1)  # errors only: its warnings are about fields that are not read
    try:
        vcf = cyvcf2.VCF(str(path.resolve()))
        declared = {entry["ID"] for entry in vcf.header_iter() if entry.type == "CONTIG"}
        # On a contig that the header omits, cyvcf2 overlooks a parse error and then crashes.
        for contig in outline.contigs if outline else ():
            if contig not in declared:
                vcf.add_to_header(f"##contig=<ID={contig}>")
        summary = _Summary(samples=list(vcf.samples))
    except Exception:  # cyvcf2 raises the base class
        raise ValueError(f"{path}: the header is damaged. Check it with bcftools view -h.") from None
    with (
        closing(vcf),
        atomic_path(bed) as temporary_bed,
        atomic_path(pvar) as temporary_pvar,
        open(temporary_bed, "wb") as calls,
        open(temporary_pvar, "w", encoding="utf-8") as sites,
    ):
        if not summary.samples:
            raise ValueError(f"{path} has no samples. Give a file with genotypes.")
        calls.write(MAGIC)
        sites.write("#CHROM\tPOS\tID\tREF\tALT\n")
        converter = _Converter(path, outline, summary, sites)
        records = converter.records(vcf)
        while len(counts := converter.next_block(records)):
            calls.write(pack(counts).data)
        if not summary.n_variants:
            raise ValueError(f"{path} lists no variants. Copy it again, or leave it out.")
        if not summary.n_with_calls:
            raise ValueError(
                f"{path} has neither GT nor DS fields. Call genotypes first, for example from GP with "
                "bcftools +tag2tag -- --GP-to-GT."
            )
    with atomic_path(info) as temporary:
        Path(temporary).write_text(json.dumps(asdict(summary)), encoding="utf-8")


class _Converter:
    """Turns records into allele counts, a block at a time so that NumPy's overhead is shared."""

    def __init__(self, path: Path, outline: Outline | None, summary: _Summary, sites: IO[str]) -> None:
        self.path, self.outline, self.summary, self.sites = path, outline, summary, sites
        n_samples = len(summary.samples)
        self.alleles = np.empty((min(block_rows(n_samples), _MOST_RECORDS), 2, n_samples), np.int16)

    def fault(self, record: int, cause: str) -> ValueError:
        place = f"line {self.outline.first_line + record}" if self.outline else f"record {record + 1}"
        return ValueError(f"{self.path}, {place}: {cause}")

    def unreadable(self) -> ValueError:
        cause = "the record is malformed or cut short. Check it with bcftools view, or copy the file again."
        return self.fault(self.summary.n_variants, cause)

    def records(self, vcf: Any) -> Iterator[Any]:
        try:
            yield from islice(vcf, self.outline.n_records if self.outline else None)
        except Exception:
            raise self.unreadable() from None
        if self.outline and self.summary.n_variants != self.outline.n_records:
            raise self.unreadable()

    def next_block(self, records: Iterator[Any]) -> np.ndarray:
        """int8 (variants, samples) counts of non-reference alleles, -1 where missing."""
        first_record, n_alternates = self.summary.n_variants, []
        for alleles, record in zip(self.alleles, records, strict=False):
            try:
                alternates, keys = record.ALT, record.FORMAT
                site = (record.CHROM, str(record.start + 1), record.ID or ".", record.REF)
                calls = record.genotype.array() if "GT" in keys else None
                dosages = record.format("DS") if calls is None and "DS" in keys else None
            except Exception:
                raise self.unreadable() from None
            self.sites.write("\t".join((*site, ",".join(alternates) or ".")) + "\n")
            if calls is not None:
                self._read_calls(calls, alleles)
                self.summary.n_with_both += "DS" in keys
            elif dosages is not None and len(alternates) == 1:
                self._read_dosages(dosages, alleles)
                if contig_name(site[0]) == "X":
                    self.summary.ambiguous.append(self.summary.n_variants)
            else:
                alleles[:] = -1
            self.summary.n_with_calls += calls is not None or dosages is not None
            self.summary.n_variants += 1
            n_alternates.append(len(alternates))

        block = self.alleles[: len(n_alternates)]
        if len(unknown := np.flatnonzero(block.max(axis=(1, 2)) > n_alternates)):
            cause = "a call names an allele that ALT does not list. Correct the record or remove it."
            raise self.fault(first_record + int(unknown[0]), cause)
        first = block[:, 0]
        second = np.where(block[:, 1] == _NO_ALLELE, first, block[:, 1])
        counts = (first > 0).view(np.int8) + (second > 0).view(np.int8)
        counts[(first | second) < 0] = -1
        return counts

    def _read_calls(self, calls: np.ndarray, alleles: np.ndarray) -> None:
        ploidy = calls.shape[1] - 1  # the last column is the phase
        if len(calls) != alleles.shape[1] or not ploidy:
            raise self.unreadable()
        if ploidy > 2:
            cause = (
                f"a call has {ploidy} alleles. Only haploid and diploid calls can be read; remove the others."
            )
            raise self.fault(self.summary.n_variants, cause)
        alleles[:] = calls[:, :ploidy].T  # a haploid column fills both rows

    def _read_dosages(self, values: np.ndarray, alleles: np.ndarray) -> None:
        if values.dtype.kind != "f" or values.shape != (alleles.shape[1], 1):
            cause = "DS is not one number a sample. Declare it as ##FORMAT=<ID=DS,Number=A,Type=Float,...>."
            raise self.fault(self.summary.n_variants, cause)
        present = ~np.isnan(values[:, 0])
        dosages = np.where(present, values[:, 0], 0)
        if dosages.min() < -_ROUNDING or dosages.max() > 2 + _ROUNDING:
            cause = "a dosage lies outside 0 to 2. Write a missing dosage as '.'."
            raise self.fault(self.summary.n_variants, cause)
        nearest = np.rint(dosages)
        lost = np.abs(dosages - nearest) > _THRESHOLD
        alleles[0] = np.where(present & ~lost, nearest >= 1, -1)
        alleles[1] = nearest == 2
        self.summary.n_dosages += int(np.count_nonzero(present))
        self.summary.n_lost += int(np.count_nonzero(lost))
