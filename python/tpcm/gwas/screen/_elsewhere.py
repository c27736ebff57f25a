"""For a run on one region: the variants of the rest of the genome, and what they explain of y."""

import numpy as np

from tpcm import _core
from tpcm._checks import Array
from tpcm._runtime import make_run
from tpcm.gwas.data._cohort import Cohort, Screened
from tpcm.gwas.schedule._jobs import Jobs
from tpcm.gwas.screen._background import find_markers, fit_background
from tpcm.gwas.screen._lasso import Screening, fit_lassos
from tpcm.inference._policy import policy
from tpcm.io import Genotypes, genome_order


def variants_elsewhere(genotypes: Genotypes, is_in_region: Array, is_usable: Array) -> Array:
    """Ascending. Those within reach of the region stay out, since they would take up its effects."""
    variants, rules = genotypes.variants, policy.genome
    ordered, contig = genome_order(variants, np.flatnonzero(is_usable | is_in_region))
    is_far = ~np.isin(variants.contig[ordered], list(genotypes.sex_chromosomes.meanings))
    inside = np.flatnonzero(is_in_region[ordered])
    for number in np.unique(contig[inside]):
        first, last = inside[contig[inside] == number][[0, -1]]
        near = slice(max(first - rules.reach, 0), last + rules.reach + 1)
        is_far[near] &= contig[near] != number
    far = np.sort(ordered[is_far])
    most = rules.dosages_elsewhere if genotypes.reader.has_dosages else rules.calls_elsewhere
    return np.asarray(far[_core.evenly_spread(len(far), most)])


def fit_elsewhere(elsewhere: Screened, cohort: Cohort, jobs: Jobs) -> Array:
    """For each row: the fit of the clear associations there, and of any polygenic term."""
    run = make_run(jobs.threads)
    (lasso,) = fit_lassos([Screening(elsewhere.panel, cohort, np.arange(len(cohort.samples)))], jobs)
    background = fit_background(elsewhere, cohort, lasso.places, find_markers(elsewhere, cohort, run), run)
    return np.asarray(background.panel.predict(np.ravel(background.beta), run)[cohort.samples])
