"""Turns the records of a VCF or BCF into allele counts, with a row for each ALT allele."""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import islice
from typing import IO

import numpy as np

from tpcm.io.genotypes._dosages import ROUNDING, allele_counts
from tpcm.io.genotypes._packing import block_rows
from tpcm.io.genotypes._variants import HUMAN_NUMBERS, contig_name
from tpcm.io.genotypes._vcf_files import NO_ALLELE, Cells, Record, VcfFile

_MOST_RECORDS = 4096  # in a block; more would not spread NumPy's overhead any thinner
_LEAST_PHRED_SUM = 5  # a sample's probabilities sum to 1, and its phred scores to at least 6
_PHRED_ROUNDING = 0.5  # by which whole scores can put that sum off


@dataclass
class Summary:
    """What the cache keeps besides genotypes and variants."""

    n_samples: int
    n_variants: int = 0
    n_with_calls: int = 0  # records
    n_with_dosages: int = 0
    n_passed_over: int = 0  # records whose DS was not read, since they have GT


def count_blocks(file: VcfFile, field: str | None, summary: Summary, sites: IO[str]) -> Iterator[np.ndarray]:
    """(variants, samples) counts, negative or NaN where missing: int8, or float32 if some are dosages.

    The sites are written as a .pvar.
    """
    sites.write("#CHROM\tPOS\tID\tREF\tALT\n")
    size = min(block_rows(2 * summary.n_samples), _MOST_RECORDS)
    while records := list(islice(file.records, size)):
        keys = [_dosage_key(record, field) for record in records]
        sites.writelines("\t".join(record.site) + "\n" for record in records)
        counts = _count_block(records, keys, file.may_have_phred_gp)
        summary.n_variants += len(counts)
        summary.n_with_calls += sum("GT" in record.keys for record in records)
        summary.n_with_dosages += sum(key is not None for key in keys)
        summary.n_passed_over += sum(field is None and {"GT", "DS"} <= set(record.keys) for record in records)
        yield counts


def _n_alternates(record: Record) -> int:
    return 0 if record.site[4] == "." else record.site[4].count(",") + 1


def _dosage_key(record: Record, field: str | None) -> str | None:
    if not _n_alternates(record) or field == "GT" or (field is None and "GT" in record.keys):
        return None
    # Where both are written, DS is the sum of HDS.
    wanted = ("DS", "HDS") if field == "HDS" else (field or "DS",)
    return next((key for key in wanted if key in record.keys), None)


def _widths(key: str | None, n_alternates: int) -> tuple[int, int]:
    """How many values a haploid and a diploid sample have."""
    if key == "GP":
        return n_alternates + 1, (n_alternates + 1) * (n_alternates + 2) // 2
    if key == "HDS":
        return 1, 2
    return (n_alternates, n_alternates) if key else (0, 0)


def _count_block(records: list[Record], keys: list[str | None], may_have_phred_gp: bool) -> np.ndarray:
    n_alternates = np.array([_n_alternates(record) for record in records])
    read = [
        record.read(key, _widths(key, count)[1])
        for record, key, count in zip(records, keys, n_alternates.tolist(), strict=True)
    ]
    for record, cells in zip(records, read, strict=True):
        if cells.ploidy > 2:
            raise ValueError(
                f"{record.place}: a call has {cells.ploidy} alleles. Only haploid and diploid calls can be read; "
                "remove the others."
            )
    alleles = np.stack([cells.alleles for cells in read])
    if len(unknown := np.flatnonzero(alleles.max(axis=(1, 2)) > n_alternates)):
        raise ValueError(
            f"{records[unknown[0]].place}: a call names an allele that ALT does not list. Correct the record or "
            "remove it."
        )
    n_rows = np.maximum(n_alternates, 1)
    counts = _count_alleles(alleles, n_rows)
    if not any(keys):
        return counts
    counts = counts.astype(np.float32)
    for record, key, cells, end in zip(records, keys, read, n_rows.cumsum(), strict=True):
        if key and not np.isnan(cells.values).all():
            if key == "GP" and may_have_phred_gp:
                cells = cells._replace(values=_from_phred_if_so(cells.values))
            dosages = _dosages(record, key, cells)
            rows = counts[end - len(dosages) : end]
            # PLINK leaves out a dosage that equals its call. This is the dosage, or the call where that is NaN.
            np.fmax(dosages, rows * np.isnan(dosages), out=rows)
    return counts


def _from_phred_if_so(values: np.ndarray) -> np.ndarray:
    """Imputation programs write plain probabilities under any version."""
    if np.nansum(values, axis=1).max() <= _LEAST_PHRED_SUM:
        return values
    probabilities = 10 ** (-values / 10)
    totals = np.nansum(probabilities, axis=1)[np.nansum(values, axis=1) > 0]
    # Percentages are neither, and are left for the check of their range.
    return probabilities if (np.abs(totals - 1) <= _PHRED_ROUNDING).all() else values


def _dosages(record: Record, key: str, cells: Cells) -> np.ndarray:
    """(ALT alleles, samples), with NaN for missing."""
    n_alternates, values = _n_alternates(record), cells.values[:, : cells.n_values]
    if cells.n_values not in _widths(key, n_alternates):
        each = {"GP": "genotype", "HDS": "haplotype"}.get(key, "ALT allele")
        raise ValueError(
            f"{record.place}: {key} is not one number for each {each}. Correct it, or name another field in dosage=."
        )
    if key == "HDS" and n_alternates > 1:
        raise ValueError(f"{record.place}: HDS is read only for one ALT allele. Use dosage=DS.")
    most = 1 if key in ("GP", "HDS") else 2
    if (values < -ROUNDING).any() or (values > most + ROUNDING).any():
        raise ValueError(f"{record.place}: {key} lies outside 0 to {most}. Write a missing value as '.'.")
    values = np.maximum(values, 0)
    if key == "HDS":
        # A diploid call that lacks one of its two is missing.
        is_haploid = np.isnan(values[:, -1]) & (cells.alleles[1] == NO_ALLELE)
        is_haploid &= (cells.alleles[0] >= 0) | _is_x(record.site[0])
        return np.where(is_haploid, 2 * values[:, 0], values[:, 0] + values[:, -1])[None]
    if key == "GP":
        return _expected_counts(values, n_alternates + 1)
    if "GT" in record.keys:
        _double_haploid(values.T, cells.alleles, record.site[0])
    return values.T


def _expected_counts(probabilities: np.ndarray, n_alleles: int) -> np.ndarray:
    """A haploid sample has a probability for each allele, and then NaN."""
    totals = np.nansum(probabilities, axis=1)
    probabilities = probabilities / np.where(totals > 0, totals, np.nan)[:, None]  # they are printed rounded
    haploid = 2 * probabilities[:, 1:n_alleles].T
    if probabilities.shape[1] == n_alleles:
        return haploid
    diploid = (probabilities @ allele_counts(n_alleles, 2)[:, 1:]).T
    return np.where(np.isnan(probabilities[:, n_alleles]), haploid, diploid)


def _is_x(chromosome: str) -> bool:
    return contig_name(chromosome) in ("X", HUMAN_NUMBERS["X"])


def _double_haploid(dosages: np.ndarray, alleles: np.ndarray, chromosome: str) -> None:
    """Puts haploid samples on the scale of 0 to 2, unless some of them show that they are on it."""
    is_single = alleles[1] == NO_ALLELE
    if not is_single.any():
        return
    kinds = [is_single & (alleles[0] >= 0)]
    # Elsewhere a lone "." is a diploid sample with no call.
    if _is_x(chromosome):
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
    second = np.where(alleles[:, 1] == NO_ALLELE, first, alleles[:, 1])
    counts = (first == alt).view(np.int8) + (second == alt).view(np.int8)
    counts[(first | second) < 0] = -1
    return counts
