"""What heterozygotes have in common all along a genome. Unless it is a covariate, it passes for dominance."""

from dataclasses import replace

import numpy as np

from tpcm import _core
from tpcm.data._checks import Array
from tpcm.data._table import Table, redundant_covariates
from tpcm.gwas.data._cohort import Cohort, Filters
from tpcm.gwas.data._panel import Panel
from tpcm.gwas.schedule._jobs import Jobs
from tpcm.gwas.screen._relatives import common_variants, is_short_stretch
from tpcm.io import Genotypes, Note
from tpcm.runtime._threads import make_run

# Heterozygosity is measured on no fewer common variants.
_LEAST_MARKERS = 50
_INBREEDING_SCORE = 3  # the z with which two halves of the genome must agree on it
_MALE_HETEROZYGOSITY = 0.1  # on X, as a share of a female's; it comes from errors alone


def _heterozygosity(markers: Panel, kept: Array, is_second_half: Array, jobs: Jobs) -> tuple[Array, float]:
    """For each sample of the files, and the z with which the halves agree."""
    shares, run = np.full(len(kept), np.nan), make_run(jobs.threads)
    shares[kept], agreement = _core.heterozygosity(
        markers.packed(), len(kept), np.flatnonzero(kept), is_second_half, run
    )
    return shares, agreement


def _inbreeding(genotypes: Genotypes, markers: Panel, kept: Array, jobs: Jobs) -> Array | None:
    """Each sample's heterozygosity, if that truly varies. In a short stretch it would hold a cause's dominance."""
    variants = genotypes.variants
    if len(markers) < _LEAST_MARKERS or is_short_stretch(variants, markers):
        return None
    contig = np.unique(variants.contig[markers.variants], return_inverse=True)[1]
    position = variants.position[markers.variants]
    is_second_half = contig % 2 == 1 if contig.max() else position > np.median(position)
    shares, agreement = _heterozygosity(markers, kept, is_second_half, jobs)
    return shares if agreement > _INBREEDING_SCORE else None


def _maleness(genotypes: Genotypes, filters: Filters, jobs: Jobs, note: Note) -> Array | None:
    """1 for a male, if variants on X are tested. A sample of unknown sex is male if it has hardly a heterozygote."""
    is_x_linked = genotypes.sex_chromosomes.is_x_linked
    if not (is_x_linked & (filters.status == "")).any():
        return None
    is_male, is_unknown = 1.0 * (genotypes.sex == 1), filters.kept & (genotypes.sex == 0)
    if not is_unknown.any():
        return is_male
    markers, count = common_variants(genotypes, filters, is_x_linked, jobs), is_unknown.sum()
    if len(markers) < _LEAST_MARKERS:
        note(
            f"Warning: the sex of {count:,} samples is unknown, so a difference between the sexes can pass for "
            "dominance on X. Give it with --update-sex, or as a covariate."
        )
        return np.where(is_unknown, 0.5, is_male)
    shares, _ = _heterozygosity(markers, filters.kept, np.zeros(len(markers), bool), jobs)
    expected = np.mean(markers.mean * (1 - markers.mean / 2))
    note(f"The sex of {count:,} samples is unknown, and is inferred from X. --update-sex gives it.")
    return np.where(is_unknown, shares < _MALE_HETEROZYGOSITY * expected, is_male)


def find_confounders(
    genotypes: Genotypes, markers: Panel, filters: Filters, jobs: Jobs, note: Note
) -> dict[str, Array]:
    """Covariates for the samples of the files. They do not depend on the trait. `markers` are autosomal."""
    found = {
        "sex": _maleness(genotypes, filters, jobs, note),
        "genome-wide heterozygosity": _inbreeding(genotypes, markers, filters.kept, jobs),
    }
    return {name: values for name, values in found.items() if values is not None}


def with_confounders(cohort: Cohort, confounders: dict[str, Array], note: Note) -> Cohort:
    """Those that add to its covariates, and that leave something of y."""
    for name, values in confounders.items():
        covariates = np.column_stack([cohort.covariates, values[cohort.samples]])
        width = covariates.shape[1]
        redundant = redundant_covariates(Table.of_numbers(np.column_stack([covariates, cohort.y.numbers])))
        if width in redundant:
            note(f"Warning: the trait is a function of {name}, which can pass for dominance at any variant.")
        elif width - 1 not in redundant:
            note(
                f"The conditional tests take {name} as a covariate, since heterozygotes could stand in for it."
            )
            cohort = replace(cohort, covariates=covariates)
    return cohort
