"""For a run on one region: the variants of the rest of the genome, and what they explain of y."""

import numpy as np

from tpcm import _core
from tpcm.data._checks import Array
from tpcm.gwas.data._cohort import Cohort, Screened
from tpcm.gwas.schedule._jobs import Jobs
from tpcm.gwas.screen._background import find_markers, fit_background
from tpcm.gwas.screen._lasso import Screening, fit_lassos
from tpcm.io import Genotypes, genome_order
from tpcm.options._policy import policy
from tpcm.runtime._threads import make_run

# A run on one region reads at most so many variants elsewhere. Dosages take eight times the room, and a cache.
_CALLS_ELSEWHERE = 131_072
_DOSAGES_ELSEWHERE = 16_384


def variants_elsewhere(genotypes: Genotypes, is_in_region: Array, is_usable: Array) -> Array:
    """Ascending. Those within reach of the region stay out, since they would take up its effects."""
    variants = genotypes.variants
    ordered, contig = genome_order(variants, np.flatnonzero(is_usable | is_in_region))
    is_far = ~np.isin(variants.contig[ordered], list(genotypes.sex_chromosomes.meanings))
    inside = np.flatnonzero(is_in_region[ordered])
    for number in np.unique(contig[inside]):
        first, last = inside[contig[inside] == number][[0, -1]]
        near = slice(max(first - policy.locus.reach, 0), last + policy.locus.reach + 1)
        is_far[near] &= contig[near] != number
    far = np.sort(ordered[is_far])
    most = _DOSAGES_ELSEWHERE if genotypes.reader.has_dosages else _CALLS_ELSEWHERE
    return np.asarray(far[_core.evenly_spread(len(far), most)])


def fit_elsewhere(elsewhere: Screened, cohort: Cohort, jobs: Jobs) -> Array:
    """For each row: the fit of the clear associations there, and of any polygenic term."""
    run = make_run(jobs.threads)
    (lasso,) = fit_lassos([Screening(elsewhere.panel, cohort, np.arange(len(cohort.samples)))], jobs)
    background = fit_background(elsewhere, cohort, lasso.places, find_markers(elsewhere, cohort, run), run)
    return np.asarray(background.panel.predict(np.ravel(background.beta), run)[cohort.samples])
