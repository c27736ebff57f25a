"""One trait's samples, covariates and split, and the variants that are fit to test on them."""

from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from tpcm._checks import Array
from tpcm._data import Table, as_covariates, one_hot, redundant_covariates
from tpcm.gwas._jobs import Jobs
from tpcm.gwas._panel import Panel, count_calls, frequencies, genome_order, repeated_records
from tpcm.inference._policy import policy
from tpcm.io import Genotypes, Trait
from tpcm.outcomes import Outcome, as_outcome

Note = Callable[[str], None]


@dataclass(frozen=True)
class Cohort:
    samples: Array  # in the genotype files; a row is a position in this
    y: Outcome
    covariates: Array  # (rows, c), numeric


def gather_cohort(trait: Trait, covariates: dict[str, Array], kept: Array, note: Note) -> Cohort:
    complete = kept & ~np.isnan(trait.values)
    with_trait = complete.sum()
    for values in covariates.values():
        complete &= np.not_equal(values, np.array(None)) if values.dtype == object else ~np.isnan(values)
    samples = np.flatnonzero(complete)
    counts = (
        f"{len(samples):,} samples ({kept.sum() - with_trait:,} more lack the trait, and "
        f"{with_trait - len(samples):,} a covariate)"
    )
    if len(samples) < policy.genome.min_samples:
        raise ValueError(
            f"{trait.name} has only {counts}; the test needs {policy.genome.min_samples}, so leave it out "
            "with --pheno-name"
        )
    if np.ptp(trait.values[samples]) == 0:
        raise ValueError(
            f"{trait.name} is constant over its {len(samples):,} samples, so nothing can predict it"
        )
    y = as_outcome(trait.values[samples], len(samples))
    rarer = np.bincount(y.numbers.astype(int)).min() if y.has_classes else len(samples)
    if rarer < 2:
        raise ValueError(
            f"{trait.name} has only one case or only one control; leave it out with --pheno-name"
        )
    if rarer < policy.advice.few_in_a_class:
        note(f"Warning: {trait.name} has too few in one class for sound p-values.")
    elif len(samples) / 2 < policy.advice.few_rows:
        note(f"Warning: {trait.name} has too few samples for sound p-values.")
    if advice := y.advice():
        note(f"Warning: {trait.name}, counting its analysed samples from 0: {advice}.")
    note(f"{trait.name}: {counts}" + (f", {int(y.numbers.sum()):,} of them cases." if y.has_classes else "."))
    table = as_covariates(
        {name: values[samples] for name, values in covariates.items()} or None, len(samples)
    )
    redundant = redundant_covariates(table)
    if redundant:
        names = ", ".join(table.names[j] for j in redundant)
        note(f"{trait.name}: dropped covariates that are constant, or collinear with earlier ones: {names}.")
    table = table.columns([j for j in range(len(table.levels)) if j not in redundant])
    with_y = table.beside(Table.of_numbers(y.values[:, None]))
    if len(table.levels) in redundant_covariates(with_y):
        raise ValueError(f"the covariates determine {trait.name}; leave it out of them with --covar-name")
    return Cohort(samples, y, one_hot(table.values, table.levels)[0])


@dataclass(frozen=True)
class Screened:
    """`status` and `frequency` have an entry for each input variant, the others for each place."""

    panel: Panel
    contig: Array
    position: Array
    status: Array
    frequency: Array


@dataclass(frozen=True)
class Filters:
    """`maf` and `geno` apply over the `kept` samples, as in PLINK, and so alike for all traits."""

    status: Array  # why each variant is out already, or ""
    kept: Array
    maf: float
    geno: float


def screen_variants(
    genotypes: Genotypes, filters: Filters, cohort: Cohort, train: Array | None, jobs: Jobs
) -> Screened:
    status, kept, variants = filters.status.copy(), filters.kept, genotypes.variants
    ordered, contig = genome_order(variants, np.flatnonzero(status == ""))
    frequency = np.full(len(status), np.nan)
    if len(ordered):
        sets = [np.flatnonzero(kept), cohort.samples, cohort.samples[slice(None) if train is None else train]]
        overall, own, training = count_calls(genotypes.reader, ordered, sets, jobs).transpose(1, 0, 2)
        frequency[ordered], common = frequencies(own), frequencies(overall)
        parts = [own] if train is None else [training, own - training]
        for word, fails in (
            ("duplicate", repeated_records(variants, ordered, contig, overall)),
            ("monomorphic", np.any([(part[:, :3] > 0).sum(axis=1) < 2 for part in parts], axis=0)),
            ("low_maf", np.minimum(common, 1 - common) < filters.maf - 1e-12),
            ("missing_calls", overall[:, 3] > filters.geno * kept.sum() + 1e-9),
        ):
            status[ordered[fails]] = word
    usable = status[ordered] == ""
    if not usable.any():
        raise ValueError(f"no variant is left to test ({count_words(status)}); loosen the filters")
    mean, counts = 2 * frequency[ordered[usable]], own[usable]
    sd = np.sqrt((counts[:, :3] * (np.arange(3) - mean[:, None]) ** 2).sum(axis=1) / len(cohort.samples))
    panel = Panel(genotypes.reader, ordered[usable], mean, sd)
    return Screened(panel, contig[usable], variants.position[panel.variants], status, frequency)


def count_words(status: Array) -> str:
    return ", ".join(
        f"{count:,} {word or 'usable'}" for word, count in Counter(status.tolist()).most_common()
    )
