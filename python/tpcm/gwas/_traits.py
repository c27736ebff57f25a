"""The traits of a run: their transform, the variants that they are conditioned on, and which must be skipped."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from itertools import chain
from typing import Any

import numpy as np

from tpcm.data._checks import Array, listing
from tpcm.gwas._study import Prepared, Study
from tpcm.gwas.data._cohort import Cohort, UnusableTrait, count_variants, gather_cohort, screen_variants
from tpcm.gwas.data._panel import Panel
from tpcm.gwas.report._output import GwasResult
from tpcm.gwas.schedule._jobs import batched
from tpcm.gwas.screen._relatives import with_families
from tpcm.io import Genotypes, Note, Trait, as_words, find_columns
from tpcm.runtime._threads import make_run

CONDITION_MODELS = ("additive", "dominant", "recessive")


def traits_to_normalize(traits: list[Trait], asked: Any) -> list[str]:
    names = [trait.name for trait in traits]
    if asked is None or isinstance(asked, bool | np.bool_):
        return names if asked else []
    return find_columns(as_words(asked), names, "--pheno-quantile-normalize")


def condition_covariates(
    genotypes: Genotypes, rows: Array, model: str, kept: Array, note: Note
) -> dict[str, Array]:
    """The variants as covariates. A dominant or recessive one is so for the kept samples' rarer allele."""
    variants, reader, covariates = genotypes.variants, genotypes.reader, {}
    unflipped = Panel(reader, rows, mean=np.zeros(len(rows)), sd=np.ones(len(rows)))
    for row, counts in zip(rows, unflipped.values(np.arange(reader.n_samples), make_run(1)).T, strict=True):
        if np.isnan(counts[kept]).all():
            raise ValueError(
                f"--condition: no sample has a call of {variants.id[row]}. Choose another variant."
            )
        rarer = 2 - counts if np.nanmean(counts[kept]) > 1 else counts
        coded = {"additive": rarer, "dominant": np.minimum(rarer, 1), "recessive": np.maximum(rarer - 1, 0)}
        covariates[f"{variants.id[row]} (allele {variants.effect_allele[row]})"] = coded[model]
    if covariates:
        note(
            f"Every test is conditioned on {listing(covariates, 20)}; samples without a call there are left out."
        )
    return covariates


def _none_is_usable(faults: dict[str, UnusableTrait]) -> ValueError:
    if len(faults) == 1:
        return next(iter(faults.values()))
    return ValueError(
        f"none of the traits ({listing(faults)}) is usable. First: {next(iter(faults.values()))}"
    )


def require_a_usable_trait(traits: list[Trait], covariates: dict[str, Array], kept: Array) -> None:
    faults = {}
    for trait in traits:
        try:
            gather_cohort(trait, covariates, kept, lambda message: None)
        except UnusableTrait as fault:
            faults[trait.name] = fault
        else:
            return
    raise _none_is_usable(faults)


@dataclass(frozen=True)
class _Faults:
    """Why traits are unusable, by name."""

    n_traits: int
    note: Note
    found: dict[str, UnusableTrait] = field(default_factory=dict)

    @contextmanager
    def skipping(self, name: str) -> Iterator[None]:
        try:
            yield
        except UnusableTrait as fault:
            self.found[name] = fault
            if self.n_traits > 1:
                self.note(f"Warning: {name} is skipped: {str(fault).rstrip('.')}.")


def _prepare(study: Study, cohorts: dict[str, Cohort], faults: _Faults) -> dict[str, Prepared]:
    """Traits with the same samples get the same screened variants, and so share the arithmetic of each pass too."""
    splits = {name: study.split(cohort) for name, cohort in cohorts.items()}
    sets = {name: [cohort.samples] for name, cohort in cohorts.items()}
    for name, split in splits.items():
        if split and study.method.name == "tpcm":
            sets[name].append(cohorts[name].samples[split.train])
    counts = count_variants(study.genotypes, study.filters, [*chain(*sets.values())], study.jobs)
    prepared, screened = {}, {}
    for name, cohort in cohorts.items():
        with faults.skipping(name):
            key = tuple(samples.tobytes() for samples in sets[name])
            if key not in screened:
                screened[key] = screen_variants(study.genotypes, study.filters, counts, *sets[name])
            prepared[name] = study.prepare(cohort, screened[key], splits[name])
    return prepared


def _analyse_together(
    study: Study, traits: list[Trait], covariates: dict[str, Array], stems: dict[str, str], faults: _Faults
) -> dict[str, GwasResult]:
    cohorts, results = {}, {}
    for trait in traits:
        with faults.skipping(trait.name):
            cohort = gather_cohort(trait, covariates, study.filters.kept, study.log)
            cohorts[trait.name] = with_families(cohort, study.families, study.log)
    prepared = _prepare(study, cohorts, faults) if cohorts else {}
    for name, scanned in zip(prepared, study.scan([*prepared.values()]) if prepared else [], strict=True):
        with faults.skipping(name):
            results[name] = study.finish(name, prepared[name], scanned, stems[name])
    return results


def analyse_each(
    study: Study, traits: list[Trait], covariates: dict[str, Array], stems: dict[str, str]
) -> dict[str, GwasResult]:
    results: dict[str, GwasResult] = {}
    faults = _Faults(len(traits), study.log)
    for batch in batched(traits, study.memory.traits_at_once):
        results |= _analyse_together(study, batch, covariates, stems, faults)
    if not results:
        raise _none_is_usable(faults.found)
    if skipped := faults.found:
        study.log(
            f"Warning: {len(skipped):,} of {len(traits):,} traits were skipped: {listing(skipped, 20)}."
        )
    return results
