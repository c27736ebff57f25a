"""Turns the records of a VCF or BCF into allele counts, with a row for each ALT allele."""

import re
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import islice
from pathlib import Path
from typing import IO, Any

import numpy as np

from tpcm.io._text import open_bytes
from tpcm.io.genotypes._dosages import ROUNDING, allele_counts
from tpcm.io.genotypes._packing import block_rows
from tpcm.io.genotypes._variants import HUMAN_NUMBERS, contig_name
from tpcm.io.genotypes._vcf_check import Outline

_MOST_RECORDS = 4096  # in a block; more would not spread NumPy's overhead any thinner
_NO_ALLELE = -2  # how cyvcf2 pads a haploid call; -1 is a missing allele
_LEADING_PHASE = re.compile(rb"\t[/|][\d.]")


@dataclass
class Summary:
    """What the cache keeps besides genotypes and variants."""

    n_samples: int
    n_records: int = 0
    n_variants: int = 0
    n_with_calls: int = 0  # records
    n_with_dosages: int = 0
    n_passed_over: int = 0  # records whose DS was not read, since they have GT


class Converter:
    """Works a block at a time, so that NumPy's overhead is shared. It writes the sites as a .pvar."""

    def __init__(
        self, path: Path, outline: Outline | None, field: str | None, n_samples: int, sites: IO[str]
    ) -> None:
        self.summary = Summary(n_samples)
        self._path, self._outline, self._field, self._sites = path, outline, field, sites
        self._alleles = np.empty((min(block_rows(n_samples), _MOST_RECORDS), 2, n_samples), np.int16)
        sites.write("#CHROM\tPOS\tID\tREF\tALT\n")

    def blocks(self, vcf: Any) -> Iterator[np.ndarray]:
        """(variants, samples) counts, negative or NaN where missing: int8, or float32 if some are dosages."""
        records = self._records(vcf)
        while len(counts := self._next_block(records)):
            yield counts

    def _fault(self, cause: str, record: int | None = None) -> ValueError:
        record = self.summary.n_records if record is None else record
        place = f"line {self._outline.first_line + record}" if self._outline else f"record {record + 1}"
        return ValueError(f"{self._path}, {place}: {cause}")

    def _unreadable(self) -> ValueError:
        if self._outline:
            with open_bytes(self._path) as file:
                line = next(islice(file, self._outline.first_line + self.summary.n_records - 1, None), b"")
            if _LEADING_PHASE.search(line):
                return self._fault(
                    "a call starts with a phase mark, as in |0|1. That needs the first line ##fileformat=VCFv4.4 "
                    "or later, and a cyvcf2 whose htslib is 1.22 or later."
                )
        return self._fault(
            "the record is malformed or cut short. Check it with bcftools view, or copy the file again."
        )

    def _records(self, vcf: Any) -> Iterator[Any]:
        try:
            yield from islice(vcf, self._outline.n_records if self._outline else None)
        except Exception:  # cyvcf2 raises the base class
            raise self._unreadable() from None
        if self._outline and self.summary.n_records != self._outline.n_records:
            raise self._unreadable()

    def _dosage_field(self, keys: list[str]) -> str | None:
        if self._field is None:
            self.summary.n_passed_over += "GT" in keys and "DS" in keys
            return "DS" if "DS" in keys and "GT" not in keys else None
        # Where both are written, DS is the sum of HDS.
        wanted = ("DS", "HDS") if self._field == "HDS" else (self._field,)
        return next((key for key in wanted if key in keys and key != "GT"), None)

    def _next_block(self, records: Iterator[Any]) -> np.ndarray:
        summary, first_record = self.summary, self.summary.n_records
        n_alternates: list[int] = []
        dosages: dict[int, np.ndarray] = {}  # by the record's place in the block
        for alleles, record in zip(self._alleles, records, strict=False):
            try:
                alternates, keys = record.ALT, record.FORMAT
                site = (record.CHROM, str(record.start + 1), record.ID or ".", record.REF)
                calls = record.genotype.array() if "GT" in keys else None
                key = self._dosage_field(keys)
                values = record.format(key) if key and alternates else None
            except Exception:
                raise self._unreadable() from None
            self._sites.write("\t".join((*site, ",".join(alternates) or ".")) + "\n")
            if calls is None:
                alleles[:] = -1
            else:
                self._read_calls(calls, alleles)
            if key and values is not None:
                expected = self._read_dosages(key, values, len(alternates))
                if key not in ("GP", "HDS"):
                    _double_haploid(expected, alleles, site[0])
                dosages[len(n_alternates)] = expected
            summary.n_with_calls += calls is not None
            summary.n_with_dosages += values is not None
            summary.n_records += 1
            n_alternates.append(len(alternates))

        block = self._alleles[: len(n_alternates)]
        if len(unknown := np.flatnonzero(block.max(axis=(1, 2)) > n_alternates)):
            cause = "a call names an allele that ALT does not list. Correct the record or remove it."
            raise self._fault(cause, first_record + int(unknown[0]))
        n_rows = np.maximum(np.array(n_alternates, int), 1)
        counts = _count_alleles(block, n_rows)
        summary.n_variants += len(counts)
        if dosages:
            counts, first_rows = counts.astype(np.float32), n_rows.cumsum() - n_rows
            for place, expected in dosages.items():
                # PLINK leaves out a dosage that equals its call.
                rows = counts[first_rows[place] :][: len(expected)]
                np.copyto(rows, expected, where=~np.isnan(expected))
        return counts

    def _read_calls(self, calls: np.ndarray, alleles: np.ndarray) -> None:
        ploidy = calls.shape[1] - 1  # the last column is the phase
        if len(calls) != alleles.shape[1] or not ploidy:
            raise self._unreadable()
        if ploidy > 2:
            raise self._fault(
                f"a call has {ploidy} alleles. Only haploid and diploid calls can be read; remove the others."
            )
        alleles[1] = _NO_ALLELE
        alleles[:ploidy] = calls[:, :ploidy].T

    def _read_dosages(self, key: str, values: np.ndarray, n_alternates: int) -> np.ndarray:
        """(ALT alleles, samples), with NaN for missing."""
        widths = {"GP": (n_alternates + 1, len(allele_counts(n_alternates + 1, 2))), "HDS": (1, 2)}
        if values.dtype.kind == "f" and np.isnan(values).all():
            return np.full((n_alternates, self.summary.n_samples), np.nan, np.float32)
        if values.dtype.kind != "f" or values.shape[1] not in widths.get(key, (n_alternates,)):
            each = {"GP": "genotype", "HDS": "haplotype"}.get(key, "ALT allele")
            raise self._fault(
                f"{key} is not one number for each {each}. Correct it, and declare it in a line "
                f"##FORMAT=<ID={key},Type=Float,...>."
            )
        if key == "HDS" and n_alternates > 1:
            raise self._fault("HDS is read only for one ALT allele. Use dosage=DS.")
        most = 1 if key in widths else 2
        if (values < -ROUNDING).any() or (values > most + ROUNDING).any():
            raise self._fault(f"{key} lies outside 0 to {most}. Write a missing value as '.'.")
        # htslib's missing values are signalling NaNs, which arithmetic would warn of.
        values = np.where(np.isnan(values), np.nan, np.maximum(values, 0))
        if key == "HDS":
            return np.where(np.isnan(values[:, -1]), 2 * values[:, 0], values[:, 0] + values[:, -1])[None]
        return _expected_counts(values, n_alternates + 1) if key == "GP" else values.T


def _expected_counts(probabilities: np.ndarray, n_alleles: int) -> np.ndarray:
    """A haploid sample has a probability for each allele, and then NaN."""
    totals = np.nansum(probabilities, axis=1)
    probabilities = probabilities / np.where(totals > 0, totals, np.nan)[:, None]  # they are printed rounded
    haploid = 2 * probabilities[:, 1:n_alleles].T
    if probabilities.shape[1] == n_alleles:
        return haploid
    diploid = (probabilities @ allele_counts(n_alleles, 2)[:, 1:]).T
    return np.where(np.isnan(probabilities[:, n_alleles]), haploid, diploid)


def _double_haploid(dosages: np.ndarray, alleles: np.ndarray, chromosome: str) -> None:
    """Puts haploid samples on the scale of 0 to 2, unless some of them show that they are on it."""
    is_single = alleles[1] == _NO_ALLELE
    if not is_single.any():
        return
    kinds = [is_single & (alleles[0] >= 0)]
    # Elsewhere a lone "." is a diploid sample with no call.
    if contig_name(chromosome) in ("X", HUMAN_NUMBERS["X"]):
        kinds.append(is_single & (alleles[0] < 0))
    for is_haploid in kinds:
        if (dosages[:, is_haploid] > 1 + ROUNDING).any():
            return
        dosages[:, is_haploid] *= 2


def _count_alleles(alleles: np.ndarray, n_rows: np.ndarray) -> np.ndarray:
    """From (records, 2, samples) allele numbers, for the first `n_rows` ALT alleles of each record."""
    record = np.repeat(np.arange(len(n_rows)), n_rows)
    alt = (np.arange(len(record)) - (n_rows.cumsum() - n_rows)[record] + 1).astype(np.int16)[:, None]
    if len(record) > len(alleles):
        alleles = alleles[record]
    first = alleles[:, 0]
    second = np.where(alleles[:, 1] == _NO_ALLELE, first, alleles[:, 1])
    counts = (first == alt).view(np.int8) + (second == alt).view(np.int8)
    counts[(first | second) < 0] = -1
    return counts
