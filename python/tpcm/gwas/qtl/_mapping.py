"""The signals and credible sets of one trait in its window, by the default method of `tpcm gwas`."""

from dataclasses import dataclass, replace

import numpy as np

from tpcm import _core
from tpcm.data._checks import Array
from tpcm.engine._settings import Settings
from tpcm.gwas._loci import LocusTask, neighbouring
from tpcm.gwas.data._cohort import Cohort, Screened
from tpcm.gwas.qtl._permutation import Window
from tpcm.gwas.screen._background import fit_background
from tpcm.gwas.screen._lasso import Screening
from tpcm.gwas.screen._marginal import MarginalScan
from tpcm.inference._credible_sets import set_columns
from tpcm.options._policy import policy
from tpcm.outcomes import as_outcome
from tpcm.runtime._threads import make_run

# A weak lead must be this rare by chance in its window. A weaker one could not become a signal.
_CHANCE_LEADS = 0.2


@dataclass(frozen=True)
class MappedTrait:
    """Flat, so that it can be stored. Variants are places of the whole panel."""

    # For each signal.
    leads: Array
    sizes: Array
    neg_log10_p: Array
    adjusted_p: Array
    drivers: Array
    marginal_beta: Array
    marginal_neg_log10_p: Array
    members: Array  # of all signals in turn
    # For each member of a credible set.
    set_numbers: Array
    set_signals: Array
    set_members: Array
    pips: Array
    log_bayes_factors: Array


@dataclass(frozen=True)
class WindowMapping:
    screened: Screened
    cohort: Cohort  # its y gives only the row groups
    alpha: float
    correction: str

    def _candidates(self, window: Screened, cohort: Cohort, run: _core.Run) -> Array:
        lasso = Screening(window.panel, cohort, np.arange(len(cohort.samples))).start(run)
        while lasso.refit(window.panel.scores(lasso.weights()[None], run)[:, 0], run):
            pass
        return np.asarray(lasso.result(run).places)

    def _find(
        self, window: Screened, cohort: Cohort, strength: Array, run: _core.Run
    ) -> tuple[list[_core.Signal], list[_core.CredibleSet]]:
        count = len(window.panel)
        no_markers = _core.PolygenicMarkers(np.empty(0, dtype=int), np.empty((0, 0)))
        background = fit_background(window, cohort, self._candidates(window, cohort, run), no_markers, run)
        settings = Settings(is_omnibus=True)
        genome = LocusTask(cohort, window, background, [], strength, settings, False, _CHANCE_LEADS).genome
        scores = _core.score_variants(
            window.panel.for_core(), cohort.samples, genome.scan_weights()[None], policy.locus, run
        )
        leads = np.array(genome.choose_leads(window.contig[0], background.places, scores, run), dtype=int)
        tests = [
            each for batch in neighbouring(window, leads) for each in genome.test_leads(batch, False, run)
        ]
        untested = (np.full(count, np.nan), np.full(count, _core.Status.unused.value), np.zeros(count))
        signals = genome.summarise(
            tests, [], [untested], self.alpha, _core.Correction[self.correction]
        ).signals
        mapped = genome.fine_map(signals, list(range(len(signals))), run)
        return signals, [each for effects in mapped for each in effects.sets]

    def _map(self, trait: Window) -> MappedTrait:
        whole, places, run = self.screened, slice(trait.first, trait.end), make_run(1)
        panel = whole.panel.take(places).in_memory()
        window = replace(
            whole,
            panel=panel,
            contig=whole.contig[places],
            position=whole.position[places],
            seen=whole.seen[places],
        )
        y = replace(as_outcome(trait.values, len(trait.values)), row_groups=self.cohort.y.row_groups)
        cohort = self.cohort.with_outcome(y)
        beta, _, strength, _ = MarginalScan.of([cohort], window.seen, panel, run)(
            panel, np.arange(len(panel)), run
        )[:, 0].T
        signals, sets = self._find(window, cohort, strength, run)
        leads = np.array([signal.lead for signal in signals], dtype=int)
        columns = set_columns(sets, range(1, len(signals) + 1))
        return MappedTrait(
            leads=trait.first + leads,
            sizes=np.array([len(signal.members) for signal in signals], dtype=int),
            neg_log10_p=np.array([signal.neg_log10_p for signal in signals]),
            adjusted_p=np.array([signal.adjusted_p for signal in signals]),
            drivers=np.array([signal.driver.name for signal in signals], dtype=str),
            marginal_beta=beta[leads],
            marginal_neg_log10_p=strength[leads],
            members=trait.first + np.concatenate([leads[:0], *(signal.members for signal in signals)]),
            set_numbers=columns["credible_set"],
            set_signals=columns["signal"],
            set_members=trait.first + columns["variable"],
            pips=columns["pip"],
            log_bayes_factors=columns["log_bayes_factor"],
        )

    def __call__(self, traits: list[Window]) -> list[MappedTrait]:
        return list(map(self._map, traits))
