"""The filters that look at genotypes. They keep what PLINK 2 keeps, and are alike for all traits."""

from dataclasses import dataclass

import numpy as np

from tpcm import _core
from tpcm.data._checks import Array, check_number
from tpcm.gwas.data._panel import Panel
from tpcm.gwas.data._tally import count_gaps, tally
from tpcm.gwas.schedule._jobs import Jobs
from tpcm.gwas.schedule._memory import BLOCK_BYTES
from tpcm.io import Genotypes, Note, Reader, Tally, unpack
from tpcm.runtime._threads import make_run

# A variant's status names the first of these filters that it fails.
FAILURES = ("missing_calls", "hardy_weinberg", "low_maf", "low_mac", "low_info")
# A value that equals its threshold passes, despite rounding.
_SLACK = 1e-12


@dataclass(frozen=True)
class Thresholds:
    maf: float = 0
    mac: float = 0
    geno: float = 1
    mind: float = 1
    hwe: float = 0
    hwe_per_sample: float = 0  # the threshold is hwe * 10^(-samples * this)
    hwe_midp: bool = False
    hwe_keep_fewhet: bool = False
    min_info: float = 0
    max_info: float = np.inf
    nonfounders: bool = False

    def __post_init__(self) -> None:
        limits = {
            "maf": 0.5,
            "geno": 1,
            "mind": 1,
            "hwe": 1,
            "hwe_per_sample": 1,
            "mac": np.inf,
            "min_info": 2,
        }
        for name, most in limits.items():
            check_number(name, getattr(self, name), 0, most)
        if self.max_info != np.inf:
            check_number("max_info", self.max_info, self.min_info)

    @property
    def count_founders(self) -> bool:
        return bool(self.maf or self.mac or self.hwe or self.min_info or self.max_info < np.inf)


def filter_samples(
    genotypes: Genotypes, status: Array, kept: Array, mind: float, jobs: Jobs, note: Note
) -> Array:
    """--mind. A site counts once, and Y counts for males alone."""
    if mind == 1:
        return kept
    variants, is_male = genotypes.variants, genotypes.sex == 1
    is_counted = (status != "excluded") & (variants.alt == 1)
    on_y = is_counted & (status == "haploid") & np.isin(variants.contig, ("Y", "24"))
    gaps = count_gaps(genotypes.reader, np.flatnonzero(is_counted & ~on_y), jobs)
    gaps += is_male * count_gaps(genotypes.reader, np.flatnonzero(on_y), jobs)
    sites = is_counted.sum() - ~is_male * on_y.sum()
    passes = kept & (gaps <= mind * (1 + _SLACK) * sites)
    if not passes.any():
        raise ValueError(f"Every sample lacks more than {mind:g} of its calls. Raise --mind, or remove it.")
    note(f"--mind removes {kept.sum() - passes.sum():,} of {kept.sum():,} samples.")
    return passes


def filter_variants(
    genotypes: Genotypes, status: Array, kept: Array, limits: Thresholds, jobs: Jobs, note: Note
) -> Array:
    """A copy of `status`, with one of `FAILURES` for each usable variant that fails."""
    status, variants = status.copy(), genotypes.variants
    if not (limits.count_founders or limits.geno < 1) or not (status == "").any():
        return status
    if limits.geno < 1 and genotypes.reader.has_dosages:
        note(
            "--geno counts missing dosages, like PLINK 2's `--geno dosage`. For uncertain ones, use --mach-r2-filter."
        )
    site = np.cumsum(variants.alt == 1)
    rows = np.flatnonzero(np.isin(site, site[status == ""]))
    counted = _founders(genotypes, kept, limits, note)
    everyone, founders = tally(genotypes.reader, rows, [np.flatnonzero(kept), np.flatnonzero(counted)], jobs)
    on_x = genotypes.sex_chromosomes.is_x_linked[rows]
    sexes = [np.flatnonzero(counted & (genotypes.sex == code)) for code in (1, 2)]
    copies, alleles = founders.total.copy(), 2.0 * founders.seen
    by_sex = tally(genotypes.reader, rows[on_x], sexes, jobs) if on_x.any() and limits.count_founders else []
    if by_sex:  # a male has one X
        copies[on_x] -= by_sex[0].total / 2
        alleles[on_x] -= by_sex[0].seen

    # At a site with several ALT alleles, all but the commonest allele count as minor.
    firsts = np.flatnonzero(variants.alt[rows] == 1)
    n_alts = np.diff(firsts, append=len(rows))
    major = np.maximum(alleles[firsts] - np.add.reduceat(copies, firsts), np.maximum.reduceat(copies, firsts))
    minor = alleles - np.repeat(major, n_alts)
    info = np.full(len(rows), np.nan)
    if limits.min_info or limits.max_info < np.inf:
        info = np.repeat(
            _site_info(genotypes.reader, rows, firsts, founders, np.flatnonzero(counted)), n_alts
        )
        info[on_x] = np.nan
    fails = {
        "missing_calls": kept.sum() - everyone.seen > limits.geno * (1 + _SLACK) * kept.sum(),
        "low_maf": minor < limits.maf * (1 - _SLACK) * alleles,
        "low_mac": minor < limits.mac * (1 - _SLACK),
        "low_info": (info < limits.min_info * (1 - _SLACK)) | (info > limits.max_info * (1 + _SLACK)),
    }
    if limits.hwe:
        tables = _genotype_tables(on_x, founders.calls, [part.calls for part in by_sex])
        is_off = np.logical_or.reduceat(_fails_hardy_weinberg(tables, on_x, limits, jobs), firsts)
        if len(multi := np.flatnonzero(n_alts > 1)):
            sets, is_x = [np.flatnonzero(counted), *sexes], on_x[firsts[multi]]
            calls, *of_sexes = _non_reference_calls(
                genotypes.reader, rows[firsts[multi]], n_alts[multi], sets
            )
            tables = _genotype_tables(is_x, calls, [part[is_x] for part in of_sexes])
            is_off[multi] |= _fails_hardy_weinberg(tables, is_x, limits, jobs)
        fails["hardy_weinberg"] = np.repeat(is_off, n_alts)
    for word in filter(fails.__contains__, FAILURES):
        status[rows[fails[word] & (status[rows] == "")]] = word
    return status


def _site_info(reader: Reader, rows: Array, firsts: Array, alts: Tally, samples: Array) -> Array:
    """The variances of a site's alleles, REF included, over those that Hardy-Weinberg proportions give them."""
    observed = np.add.reduceat(alts.variation, firsts)
    expected = np.add.reduceat(alts.total * (1 - alts.mean / 2), firsts)
    n_alts = np.diff(firsts, append=len(rows))
    # With one ALT allele, REF mirrors it and would change nothing.
    for site in np.flatnonzero(n_alts > 1):
        alleles = rows[firsts[site] : firsts[site] + n_alts[site]]
        panel = Panel(reader, alleles, mean=np.zeros(len(alleles)), sd=np.ones(len(alleles)))
        non_reference = panel.values(samples, make_run(1)).sum(axis=1)
        if len(non_reference := non_reference[~np.isnan(non_reference)]):
            observed[site] += non_reference.var() * len(non_reference)
            expected[site] += non_reference.sum() * (1 - non_reference.mean() / 2)
    return np.asarray(observed / np.where(expected > 0, expected, np.nan))


def _founders(genotypes: Genotypes, kept: Array, limits: Thresholds, note: Note) -> Array:
    founders = kept & genotypes.samples.is_founder
    if limits.nonfounders or not limits.count_founders or founders.sum() == kept.sum():
        return kept
    if not founders.any():
        note(
            "Warning: every sample has a named parent, so the filters count them all, as with --nonfounders."
        )
        return kept
    note(
        f"The filters on alleles count the {founders.sum():,} founders among {kept.sum():,} samples, as in "
        "PLINK 2; --nonfounders counts them all."
    )
    return founders


def _genotype_tables(on_x: Array, calls: Array, on_x_by_sex: list[Array]) -> Array:
    """As the core takes them. On X, heterozygous males and samples of unknown sex do not count."""
    tables = np.zeros((len(calls), 5), np.int64)
    tables[:, :3] = calls
    if on_x.any():
        males, females = on_x_by_sex
        tables[on_x] = np.column_stack([females, males[:, 0], males[:, 2]])
    return tables


def _fails_hardy_weinberg(tables: Array, on_x: Array, limits: Thresholds, jobs: Jobs) -> Array:
    run = make_run(jobs.threads)
    threshold = np.log(limits.hwe) - limits.hwe_per_sample * np.log(10) * tables.sum(axis=1) - _SLACK
    log_p = _core.hardy_weinberg(tables, limits.hwe_midp, threshold.max() + 1, run)
    fails = log_p < threshold
    if limits.hwe_keep_fewhet:
        surplus = tables[:, 1] ** 2 - 4 * tables[:, 0] * tables[:, 2]
        fails &= on_x | (surplus > 0)
        # On X, what the females' want of heterozygotes does not explain must fail by itself.
        few = np.flatnonzero(fails & (surplus < 0))
        of_females = _core.hardy_weinberg(tables[few] * [1, 1, 1, 0, 0], limits.hwe_midp, 0, run)
        fails[few] = log_p[few] - of_females < threshold[few]
    return np.asarray(fails)


def _non_reference_calls(reader: Reader, firsts: Array, n_alts: Array, sample_sets: list[Array]) -> Array:
    """(sets, sites, 3): samples with 0, 1 and 2 ALT alleles of any kind. A site's variants start at `firsts`."""
    counts = np.zeros((len(sample_sets), len(firsts), 3), np.int64)
    step = max(1, BLOCK_BYTES // (reader.n_samples * n_alts.max()))
    for start in range(0, len(firsts), step):
        sizes = n_alts[start : start + step]
        offsets = sizes.cumsum() - sizes
        rows = np.repeat(firsts[start : start + step] - offsets, sizes) + np.arange(sizes.sum())
        # A missing call is missing for every allele, so its sum stays negative.
        calls = np.add.reduceat(unpack(reader.packed(rows), reader.n_samples), offsets, dtype=np.int16)
        for of_set, samples in zip(counts, sample_sets, strict=True):
            set_calls = calls[:, samples]
            of_set[start : start + step] = np.column_stack(
                [(set_calls == count).sum(axis=1) for count in range(3)]
            )
    return counts
