"""A window's law of X: the variants that it holds, the fit, and the missing calls that it imputes."""

from dataclasses import dataclass, field, replace

import numpy as np

from tpcm import _core
from tpcm.data._checks import Array
from tpcm.data._table import mean_filled
from tpcm.gwas.data._cohort import Cohort
from tpcm.gwas.data._panel import Panel
from tpcm.gwas.screen._linkage import linkage
from tpcm.gwas.windows._windows import Window
from tpcm.models import Gaussian, GenotypeHMM
from tpcm.models._laws import Query
from tpcm.options._policy import policy
from tpcm.runtime._threads import make_run

# More rows barely improve an HMM, and the adjustment takes the rest. Fewer rows get more passes.
_HMM_ROWS = 2048
_HMM_PASSES = (3, 10)


def _nothing() -> Array:
    return np.empty(0)


@dataclass(frozen=True)
class WindowLaw:
    """An HMM for calls, or a normal law for dosages, which lie between an HMM's symbols."""

    places: Array  # of its sites
    # For each missing call of the window's used variants, by variant and then by test row: its place and its mean.
    imputed_places: Array
    imputed: Array
    allele_freq: Array = field(default_factory=_nothing)
    cluster_weights: Array = field(default_factory=_nothing)
    jump_prob: Array = field(default_factory=_nothing)
    mean: Array = field(default_factory=_nothing)
    covariance: Array = field(default_factory=_nothing)

    def model(self) -> GenotypeHMM | Gaussian:
        if len(self.mean):
            return Gaussian.from_parameters(self.mean, self.covariance)
        return GenotypeHMM.from_parameters(self.allele_freq, self.cluster_weights, self.jump_prob)


def law_inputs(panel: Panel, samples: Array, run: _core.Run) -> Array:
    """As a window's law takes them: int8 calls, or dosages."""
    return panel.values(samples, run) if panel.has_dosages else panel.codes(samples, run)


def _fit_normal(values: Array) -> dict[str, Array]:
    """The linear law: its conditional means are ridge regressions on the other sites."""
    filled = mean_filled(values)
    mean = filled.mean(axis=0)
    centred = filled - mean
    covariance = centred.T @ centred / len(values)
    # A site that is constant on these rows varies on others, by about one carrier.
    variances = np.maximum(np.diag(covariance), 1 / len(values))
    ridge = policy.locus.imputing_ridge * len(mean) / len(values)
    np.fill_diagonal(covariance, variances * (1 + ridge))
    return {"mean": mean, "covariance": covariance}


def _informative_sites(window: Window, cohort: Cohort, run: _core.Run) -> Array:
    """The window's variants that can say most about its used ones, from outside each group."""
    places = window.places
    used = np.searchsorted(places, window.used)
    correlations = linkage(window.panel, window.panel.take(used), cohort.samples, run)
    is_chosen = np.isin(places, window.used)
    for first, end in zip(window.groups.first, window.groups.end, strict=True):
        is_inside = (first <= places) & (places < end)
        strength = np.where(is_inside, 0, correlations[:, is_inside[used]].max(axis=1))
        best = np.argsort(-strength, kind="stable")[: policy.locus.linked]
        is_chosen[best[strength[best] > policy.locus.least_correlation.at(len(cohort.samples))]] = True
        is_chosen |= ~is_inside & (first - policy.locus.flank <= places) & (places < end + policy.locus.flank)
    return np.flatnonzero(is_chosen)


@dataclass(frozen=True)
class LawFitter:
    cohort: Cohort
    train: Array  # rows that the law may see
    test: Array
    n_clusters: int
    takes_all_sites: bool

    def fit_hmm(self, codes: Array, seed: int) -> GenotypeHMM:
        fewest, most = _HMM_PASSES
        passes = int(np.clip(fewest * _HMM_ROWS // len(codes), fewest, most))
        return GenotypeHMM(self.n_clusters, passes, random_state=seed, n_jobs=1).fit(codes)

    def __call__(self, window: Window) -> WindowLaw:
        run, samples = make_run(1), self.cohort.samples
        sites = (
            np.arange(len(window.places))
            if self.takes_all_sites
            else _informative_sites(window, self.cohort, run)
        )
        places, panel = window.places[sites], window.panel.take(sites)
        rows = np.random.default_rng(window.seed).permutation(self.train)
        if panel.has_dosages:
            parameters = _fit_normal(panel.values(samples[np.sort(rows)], run))
        else:
            hmm = self.fit_hmm(panel.codes(samples[np.sort(rows[:_HMM_ROWS])], run), window.seed)
            parameters = {
                "allele_freq": hmm.allele_freq_,
                "cluster_weights": hmm.cluster_weights_,
                "jump_prob": hmm.jump_prob_,
            }
        used = np.searchsorted(places, window.used)
        is_missing = np.isnan(panel.take(used).values(samples[self.test], run))
        law = WindowLaw(places, np.repeat(window.used, is_missing.sum(axis=0)), np.empty(0), **parameters)
        if not (is_gappy := is_missing.any(axis=1)).any():
            return law
        conditionals = law.model()._condition(law_inputs(panel, samples[self.test[is_gappy]], run), run)
        means = conditionals.means([Query(j, j) for j in used[:, None]])
        return replace(law, imputed=means.T[is_missing[is_gappy].T])
