"""The default method, from one trait's leads and bins to its findings. The core makes the tests."""

from dataclasses import dataclass, replace
from itertools import chain
from typing import Any, NamedTuple

import numpy as np

from tpcm import _core
from tpcm.data._checks import Array
from tpcm.engine._folds import cyclic_folds
from tpcm.gwas._analysis import Analysis, ResolutionTests
from tpcm.gwas._lead_search import LeadSearch
from tpcm.gwas._loci import Lead, LocusTask, Packed, fine_map, neighbouring
from tpcm.gwas.schedule._jobs import Checkpoint, Jobs, batched
from tpcm.gwas.screen._marginal import fit_risks
from tpcm.options._policy import policy

# By the core's codes.
_STATUSES = np.array(list(_core.Status.__members__), dtype=object)
_DRIVERS = np.array([None, *list(_core.Driver.__members__)[1:]], dtype=object)
_VARIANTS_PER_SPOT_CHECK = 100  # so that a small run is not mostly spot checks
# They come in runs, which share most of their neighbours. Given those, their tests are nearly independent.
_SPOT_CHECKS_TOGETHER, _SPOT_CHECK_STEP = 4, 8


class Effects(NamedTuple):
    """An entry for each place; NaN where the variant was not tested alone."""

    beta: Array  # for a copy of the effect allele, given all other variants
    standard_error: Array
    is_spot_check: Array


class Findings(NamedTuple):
    levels: list[ResolutionTests]  # single variants, and then each width
    rank: Array  # for each place: the highest of a group is its lead
    effects: Effects
    signals: list[_core.Signal]
    regions: list[_core.Region]  # of each signal
    unresolved: list[_core.Unresolved]
    fine_mapped: list[_core.SignalEffects]  # of each signal

    @property
    def leads(self) -> Array:
        return np.array([signal.lead for signal in self.signals], dtype=int)

    @classmethod
    def without_signals(cls, levels: list[ResolutionTests], rank: Array) -> "Findings":
        unknown = np.full(len(rank), np.nan)
        return cls(levels, rank, Effects(unknown, unknown, np.zeros(len(rank), bool)), [], [], [], [])


@dataclass(frozen=True)
class GenomeOmnibus:
    analysis: Analysis
    search: LeadSearch

    def _describe_background(self) -> None:
        background = self.search.task.background
        message = f"The background holds {background.n_clear:,} clear associations"
        if background.heritability:
            message += (
                f", and a polygenic term of {len(background.places) - background.n_clear:,} markers that explains "
                f"about {background.heritability:.0%} of the rest"
            )
        self.analysis.warn_unless_converged(self.search.lasso)
        self.analysis.note(f"{message}.")

    def _spot_checks(self) -> Array:
        count = len(self.analysis.screened.panel)
        n_checks = min(policy.spot_checks, count // _VARIANTS_PER_SPOT_CHECK)
        rng = np.random.default_rng(self.analysis.method.seed)
        length = _SPOT_CHECKS_TOGETHER * _SPOT_CHECK_STEP
        starts = length * rng.choice(count // length, -(-n_checks // _SPOT_CHECKS_TOGETHER), replace=False)
        places = np.add.outer(starts, np.arange(0, length, _SPOT_CHECK_STEP)).ravel()[:n_checks]
        return np.sort((places + rng.integers(count)) % count)

    def _test_loci(self, task: LocusTask, checks: Array, jobs: Jobs) -> tuple[list[Array], list[Array]]:
        """The leads' tests, and the bins'."""
        analysis, (_, _, leads, bins) = self.analysis, self.search
        where = f"{jobs.threads} at a time" if jobs.client is None else "on Dask"
        analysis.note(
            f"Testing {len(leads):,} leads, {len(checks):,} spot checks and {len(bins):,} bins, {where}."
        )
        # The seed draws the spot checks, so they share nothing with the leads.
        batches: list[list[Any]] = [
            [Lead(place, is_check) for place in batch]
            for chosen, is_check in ((leads, False), (checks, True))
            for batch in neighbouring(analysis.screened, chosen)
        ]
        batches += batched(bins, policy.leads_per_batch)
        tests = [
            each.numbers
            for each in jobs.map_batches(Checkpoint(analysis.store, "loci", Packed), task, batches)
        ]
        n_leads = len(leads) + len(checks)
        return tests[:n_leads], tests[n_leads:]

    def _learned(self, edges: list[Array]) -> list[tuple[Array, Array, Array]]:
        """As the core takes them."""
        analysis, n_folds = self.analysis, policy.genome_folds
        levels = [ResolutionTests.untested(each, sides=1) for each in edges]
        if self.search.task.has_learned:
            from tpcm.gwas._regressor_tests import RegressorTests  # It loads scikit-learn.

            folds = cyclic_folds(analysis.cohort.y, n_folds, np.random.default_rng([analysis.method.seed, 2]))
            RegressorTests.of(analysis).test_learned("cyclic", folds, levels)
        return [
            (
                level.statistics * _core.learned_scale(n_folds),
                np.argmax(level.status == _STATUSES[:, None], axis=0),
                level.signs,
            )
            for level in levels
        ]

    def run(self, edges: list[Array], alpha: float, correction: str) -> Findings:
        """`edges` are those of single variants, and then of each width."""
        self._describe_background()
        task = replace(self.search.task, background=self.search.task.background.in_memory())
        checks = self._spot_checks()
        threads = self.analysis.memory.loci_at_once(len(task.background.places), self.analysis.jobs.threads)
        jobs = replace(self.analysis.jobs, threads=threads)
        leads, bins = self._test_loci(task, checks, jobs)
        found = task.genome.summarise(leads, bins, self._learned(edges), alpha, _core.Correction[correction])
        levels = [
            ResolutionTests(
                each,
                tests.statistics,
                _STATUSES[tests.status],
                tests.signs,
                1 if k else 2,
                tests.weights,
                _DRIVERS[tests.drivers],
            )
            for k, (each, tests) in enumerate(zip(edges, found.levels, strict=True))
        ]
        marginal = np.nan_to_num(task.marginal_strength)
        rank = np.where(found.lead_strength < 0, marginal / (1 + marginal.max()), 1 + found.lead_strength)
        turn = np.where(task.screened.panel.flipped, -1, 1)
        unit = task.cohort.unit
        if task.cohort.y.has_classes:
            # To log odds, to first order, as the marginal effects are.
            risks = fit_risks(task.cohort)
            unit /= np.mean(risks * (1 - risks))
        effects = Effects(
            unit * turn * found.slopes, unit * found.slope_errors, np.isin(np.arange(len(rank)), checks)
        )
        batches = batched(list(range(len(found.signals))), policy.leads_per_batch)
        mapped = chain(*jobs.map("Fine-mapping", fine_map, (task, found.signals), batches))
        fine_mapped = [
            each._replace(
                lead_slope=unit * turn[signal.lead] * each.lead_slope, lead_error=unit * each.lead_error
            )
            for each, signal in zip(mapped, found.signals, strict=True)
        ]
        return Findings(levels, rank, effects, found.signals, found.regions, found.unresolved, fine_mapped)
