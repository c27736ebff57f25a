"""The traits of a run: their transform, the variants that they are conditioned on, and which must be skipped."""

from typing import Any

import numpy as np

from tpcm._checks import Array, listing
from tpcm._runtime import make_run
from tpcm.gwas._cohort import UnusableTrait, gather_cohort
from tpcm.gwas._output import GwasResult
from tpcm.gwas._panel import Panel
from tpcm.gwas._study import Study
from tpcm.io import Genotypes, Note, Trait, as_words, find_columns

CONDITION_MODELS = ("additive", "dominant", "recessive")


def traits_to_normalize(traits: list[Trait], asked: Any) -> list[str]:
    names = [trait.name for trait in traits]
    if asked is None or isinstance(asked, bool | np.bool_):
        return names if asked else []
    return find_columns(as_words(asked), names, "--pheno-quantile-normalize")


def condition_covariates(genotypes: Genotypes, rows: Array, model: str, note: Note) -> dict[str, Array]:
    """The variants as covariates. A dominant or recessive one is so for its rarer allele."""
    variants, reader, covariates = genotypes.variants, genotypes.reader, {}
    unflipped = Panel(reader, rows, mean=np.zeros(len(rows)), sd=np.ones(len(rows)))
    for row, counts in zip(rows, unflipped.values(np.arange(reader.n_samples), make_run(1)).T, strict=True):
        if np.isnan(counts).all():
            raise ValueError(
                f"--condition: no sample has a call of {variants.id[row]}. Choose another variant."
            )
        rarer = 2 - counts if np.nanmean(counts) > 1 else counts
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


def analyse_each(
    study: Study, traits: list[Trait], covariates: dict[str, Array], stems: list[str]
) -> dict[str, GwasResult]:
    results, faults = {}, {}
    for trait, stem in zip(traits, stems, strict=True):
        try:
            cohort = gather_cohort(trait, covariates, study.filters.kept, study.log)
            results[trait.name] = study.analyse(trait.name, cohort, stem)
        except UnusableTrait as fault:
            faults[trait.name] = fault
            if len(traits) > 1:
                study.log(f"Warning: {trait.name} is skipped: {str(fault).rstrip('.')}.")
    if not results:
        raise _none_is_usable(faults)
    if faults:
        study.log(f"Warning: {len(faults):,} of {len(traits):,} traits were skipped: {listing(faults, 20)}.")
    return results
