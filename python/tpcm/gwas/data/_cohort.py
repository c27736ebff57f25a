"""One trait's samples, covariates and split, and the variants that are fit to test on them."""

from collections import Counter
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import linalg

from tpcm import _core
from tpcm.data._checks import Array
from tpcm.data._table import Table, as_covariates, one_hot, redundant_covariates
from tpcm.gwas.data._panel import Panel
from tpcm.gwas.data._quality import FAILURES
from tpcm.gwas.data._tally import tally
from tpcm.gwas.schedule._jobs import Jobs
from tpcm.io import Genotypes, Note, Tally, Trait, genome_order, is_absent, repeated_records
from tpcm.options._policy import policy
from tpcm.outcomes import Outcome, Quantitative, as_outcome

_MIN_SAMPLES = 40  # fewer leave too few to fit a lasso and an HMM to
# Covariates that are this close to collinear count as collinear.
RANK_TOLERANCE = 1e-9


class UnusableTrait(ValueError):
    """A fault of one trait, which need not stop the others."""


def covariate_basis(covariates: Array) -> Array:
    """Orthonormal columns that span the covariates and the intercept."""
    design = np.column_stack([np.ones(len(covariates)), covariates - covariates.mean(axis=0)])
    return np.asarray(
        linalg.orth(design / np.maximum(np.linalg.norm(design, axis=0), 1e-300), rcond=RANK_TOLERANCE)
    )


@dataclass(frozen=True)
class Cohort:
    samples: Array  # in the genotype files; a row is a position in this
    y: Outcome
    covariates: Array  # (rows, c), numeric
    # In a run on one region: what the rest of the genome explains of y's numbers.
    offset: Array | None = None

    @property
    def unit(self) -> float:
        """What takes an effect on y's numbers to the trait's own units."""
        return 1 if self.y.has_classes else self.y.scale.unit

    def with_outcome(self, y: Outcome) -> "Cohort":
        """The basis is shared."""
        other = replace(self, y=y)
        other.__dict__["basis"] = self.basis
        return other

    def less_offset(self) -> "Cohort":
        """For the fits that choose variants, which are all linear."""
        if self.offset is None:
            return self
        return replace(
            self, y=Quantitative(self.y.numbers - self.offset, row_groups=self.y.row_groups), offset=None
        )

    @cached_property
    def basis(self) -> Array:
        return np.asfortranarray(covariate_basis(self.covariates))

    def for_core(self) -> _core.Cohort:
        y = self.y
        return _core.Cohort(
            self.samples, y.numbers, y.null_law, y.row_group_numbers, self.covariates, self.basis
        )


def _blame(covariates: dict[str, Array], wanted: Array, whom: str) -> str:
    """Names the covariate that the most of the `wanted` samples lack, if there are any."""
    lacking = {name: np.count_nonzero(is_absent(values) & wanted) for name, values in covariates.items()}
    if not any(lacking.values()):
        return "leave it out with --pheno-name"
    name = max(lacking, key=lacking.__getitem__)
    return (
        f"the covariate {name} is missing for {lacking[name]:,} of its {wanted.sum():,} {whom}, so fill that in "
        "or leave it out"
    )


def gather_cohort(trait: Trait, covariates: dict[str, Array], kept: Array, note: Note) -> Cohort:
    if trait.fault:
        raise UnusableTrait(trait.fault)
    has_trait = kept & ~np.isnan(trait.values)
    complete = has_trait.copy()
    for values in covariates.values():
        complete &= ~is_absent(values)
    samples, with_trait = np.flatnonzero(complete), has_trait.sum()
    counts = (
        f"{len(samples):,} samples ({kept.sum() - with_trait:,} more lack the trait, and "
        f"{with_trait - len(samples):,} a covariate)"
    )
    if len(samples) < _MIN_SAMPLES:
        culprits = covariates if with_trait >= _MIN_SAMPLES else {}
        raise UnusableTrait(
            f"{trait.name} has only {counts}, and the test needs {_MIN_SAMPLES}; "
            + _blame(culprits, has_trait, "samples")
        )
    is_rarer = has_trait & (trait.values != np.median(trait.values[samples]))
    whom = "samples with another value"
    if trait.binary:
        whom = "controls" if np.median(trait.values[samples]) else "cases"
    if np.ptp(trait.values[samples]) == 0:
        raise UnusableTrait(
            f"{trait.name} is constant over its {len(samples):,} samples; {_blame(covariates, is_rarer, whom)}"
        )
    y = as_outcome(trait.values[samples], len(samples))
    rarer = np.bincount(y.numbers.astype(int)).min() if y.has_classes else len(samples)
    if rarer < 2:
        raise UnusableTrait(
            f"{trait.name} has only one case or only one control; {_blame(covariates, is_rarer, whom)}"
        )
    if len(samples) < (1 - policy.lost_share) * with_trait:
        note(f"Warning: {trait.name} loses many samples; {_blame(covariates, has_trait, 'samples')}.")
    if rarer < policy.few_in_a_class:
        note(f"Warning: {trait.name} has too few in one class for sound p-values.")
    elif len(samples) / 2 < policy.few_rows:
        note(f"Warning: {trait.name} has too few samples for sound p-values.")
    if advice := y.advice():
        note(f"Warning: {trait.name}, counting its analysed samples from 0: {advice}.")
    note(f"{trait.name}: {counts}" + (f", {int(y.numbers.sum()):,} of them cases." if y.has_classes else "."))
    try:
        table = as_covariates(
            {name: values[samples] for name, values in covariates.items()} or None, len(samples)
        )
    except ValueError as error:  # too many levels for these few samples
        raise UnusableTrait(f"{trait.name}: {error}") from None
    redundant = redundant_covariates(table)
    if redundant:
        names = ", ".join(table.names[j] for j in redundant)
        note(f"{trait.name}: dropped covariates that are constant, or collinear with earlier ones: {names}.")
    table = table.columns([j for j in range(len(table.levels)) if j not in redundant])
    with_y = table.beside(Table.of_numbers(y.numbers[:, None]))
    if len(table.levels) in redundant_covariates(with_y):
        raise UnusableTrait(f"the covariates determine {trait.name}; leave it out of them with --covar-name")
    return Cohort(samples, y, one_hot(table.values, table.levels)[0])


@dataclass(frozen=True)
class Screened:
    """`status` and `frequency` have an entry for each input variant, the others for each place."""

    panel: Panel
    contig: Array
    position: Array
    seen: Array  # how many of the cohort have a call
    status: Array
    frequency: Array


@dataclass(frozen=True)
class Filters:
    """What the filters leave, which is alike for all traits."""

    status: Array  # why each variant is out already, or ""
    kept: Array  # whether each sample is in
    # In a run on one region: the input variants elsewhere that give its kinship and its background.
    elsewhere: Array = field(default_factory=lambda: np.empty(0, dtype=int))

    def with_elsewhere(self) -> "Filters":
        status = self.status.copy()
        status[self.elsewhere] = ""
        return replace(self, status=status)

    def only_elsewhere(self) -> "Filters":
        return replace(self, status=np.full(len(self.status), "excluded", object)).with_elsewhere()


class Counts(NamedTuple):
    ordered: Array  # the input variants that were counted, in genome order
    contig: Array
    tallies: dict[bytes, Tally]  # by set of samples


def count_variants(genotypes: Genotypes, filters: Filters, sample_sets: list[Array], jobs: Jobs) -> Counts:
    """Over each set and over all that the filters keep, in one pass."""
    if not (filters.status == "").any():
        raise ValueError(f"no variant is left to test ({count_words(filters.status)}); loosen the filters")
    # Those that failed a filter of quality have their frequency reported too.
    ordered, contig = genome_order(
        genotypes.variants, np.flatnonzero(np.isin(filters.status, ("", *FAILURES)))
    )
    sets = [np.flatnonzero(filters.kept), *sample_sets]
    tallies = tally(genotypes.reader, ordered, sets, jobs)
    return Counts(
        ordered, contig, {samples.tobytes(): counted for samples, counted in zip(sets, tallies, strict=True)}
    )


def screen_variants(
    genotypes: Genotypes, filters: Filters, counts: Counts, samples: Array, training: Array | None = None
) -> Screened:
    """With `training` samples, a variant must vary among those and among the others."""
    status = filters.status.copy()
    variants = genotypes.variants
    ordered, contig, tallies = counts
    overall = tallies[np.flatnonzero(filters.kept).tobytes()]
    in_cohort = tallies[samples.tobytes()]
    frequency = np.full(len(status), np.nan)
    frequency[ordered] = in_cohort.mean / 2
    parts = [in_cohort]
    if training is not None:
        parts = [tallies[training.tobytes()], in_cohort.without(tallies[training.tobytes()])]
    minor = np.minimum(overall.total, 2 * overall.seen - overall.total)
    for word, fails in (
        ("monomorphic", np.any([part.variation < policy.least_variation for part in parts], axis=0)),
        ("duplicate", repeated_records(variants, ordered, contig, overall.calls, minor)),
    ):
        status[ordered[fails & (status[ordered] == "")]] = word
    usable = status[ordered] == ""
    if not usable.any():
        raise UnusableTrait(f"no variant is left to test ({count_words(status)}); loosen the filters")
    sd = np.sqrt(in_cohort.variation[usable] / len(samples))
    panel = Panel(genotypes.reader, ordered[usable], in_cohort.mean[usable], sd)
    return Screened(
        panel, contig[usable], variants.position[panel.variants], in_cohort.seen[usable], status, frequency
    )


def count_words(status: Array) -> str:
    return ", ".join(
        f"{count:,} {word or 'usable'}" for word, count in Counter(status.tolist()).most_common()
    )
