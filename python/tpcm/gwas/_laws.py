"""A window's law of X: the variants that its HMM holds, the fit, and the missing calls that it imputes."""

from dataclasses import dataclass

import numpy as np

from tpcm import _core
from tpcm._checks import Array
from tpcm._runtime import make_run
from tpcm.gwas._cohort import Cohort
from tpcm.gwas._panel import linkage
from tpcm.gwas._windows import Window
from tpcm.inference._policy import policy
from tpcm.models import GenotypeHMM
from tpcm.models._laws import Query


@dataclass(frozen=True)
class WindowLaw:
    places: Array  # of the HMM's sites
    allele_freq: Array
    cluster_weights: Array
    jump_prob: Array
    # For each missing call of the window's used variants, by variant and then by test row: its place and its mean.
    imputed_places: Array
    imputed: Array

    def model(self) -> GenotypeHMM:
        return GenotypeHMM.from_parameters(self.allele_freq, self.cluster_weights, self.jump_prob)


def _informative_sites(window: Window, cohort: Cohort, run: _core.Run) -> Array:
    """The window's variants that can say most about its used ones, from outside each group."""
    places, rules = window.places, policy.genome
    used = np.searchsorted(places, window.used)
    correlations = linkage(window.panel, window.panel.take(used), cohort.samples, run)
    is_chosen = np.isin(places, window.used)
    for first, end in zip(window.groups.first, window.groups.end, strict=True):
        is_inside = (first <= places) & (places < end)
        strength = np.where(is_inside, 0, correlations[:, is_inside[used]].max(axis=1))
        best = np.argsort(-strength, kind="stable")[: rules.linked]
        is_chosen[best[strength[best] > rules.linkage.at(len(cohort.samples))]] = True
        is_chosen |= ~is_inside & (first - rules.flank <= places) & (places < end + rules.flank)
    return np.flatnonzero(is_chosen)


@dataclass(frozen=True)
class LawFitter:
    cohort: Cohort
    train: Array  # rows that the HMM may see
    test: Array
    n_clusters: int
    takes_all_sites: bool

    def fit_hmm(self, codes: Array, seed: int) -> GenotypeHMM:
        fewest, most = policy.genome.hmm_passes
        passes = int(np.clip(fewest * policy.genome.hmm_rows // len(codes), fewest, most))
        return GenotypeHMM(self.n_clusters, passes, random_state=seed, n_jobs=1).fit(codes)

    def __call__(self, window: Window) -> WindowLaw:
        run, samples = make_run(1), self.cohort.samples
        sites = (
            np.arange(len(window.places))
            if self.takes_all_sites
            else _informative_sites(window, self.cohort, run)
        )
        places, panel = window.places[sites], window.panel.take(sites)
        packed = panel.packed()
        rows = np.sort(np.random.default_rng(window.seed).permutation(self.train)[: policy.genome.hmm_rows])
        hmm = self.fit_hmm(panel.codes(samples[rows], run, packed), window.seed)

        used = np.searchsorted(places, window.used)
        is_missing = panel.take(used).codes(samples[self.test], run, packed[used]) < 0
        is_gappy, imputed = is_missing.any(axis=1), np.empty(0)
        if is_gappy.any():
            conditionals = hmm._condition(panel.codes(samples[self.test[is_gappy]], run, packed), run)
            imputed = conditionals.means([Query(j, j) for j in used[:, None]]).T[is_missing[is_gappy].T]
        imputed_places = np.repeat(window.used, is_missing.sum(axis=0))
        return WindowLaw(
            places, hmm.allele_freq_, hmm.cluster_weights_, hmm.jump_prob_, imputed_places, imputed
        )
