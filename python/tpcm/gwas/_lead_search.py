"""From the lasso to the leads and bins that the omnibus method tests. Several traits share each pass."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from tpcm import _core
from tpcm.data._checks import Array
from tpcm.gwas._analysis import Analysis
from tpcm.gwas._loci import Bin, LocusTask
from tpcm.gwas.data._panel import Panel, divide_threads
from tpcm.gwas.screen._background import Background, find_markers, fit_background
from tpcm.gwas.screen._lasso import Lasso, Screening, fit_lassos
from tpcm.gwas.screen._marginal import Marginal
from tpcm.gwas.screen._passes import Scan, one_pass_for_traits, sharing
from tpcm.options._policy import policy
from tpcm.runtime._threads import make_run


class LeadSearch(NamedTuple):
    lasso: Lasso
    task: LocusTask
    leads: Array  # places, ascending
    bins: list[Bin]


def _lassos(analyses: Sequence[Analysis]) -> list[Lasso]:
    stored = [analysis.store.get("screen", Lasso) for analysis in analyses]
    screenings = [
        Screening(
            analysis.screened.panel, analysis.cohort.less_offset(), np.arange(len(analysis.cohort.samples))
        )
        for analysis, piece in zip(analyses, stored, strict=True)
        if piece is None
    ]
    fitted = iter(fit_lassos(screenings, analyses[0].jobs))
    return [
        (piece or analysis.store.put("screen", [next(fitted)]))[0]
        for analysis, piece in zip(analyses, stored, strict=True)
    ]


def _backgrounds(analyses: Sequence[Analysis], lassos: Sequence[Lasso]) -> list[Background]:
    for analysis, lasso in zip(analyses, lassos, strict=True):
        analysis.memory.check_background(len(lasso.places))
    backgrounds, run = {}, make_run(analyses[0].jobs.threads)
    for numbers in sharing([analysis.screened.panel for analysis in analyses]):
        markers = find_markers(analyses[numbers[0]].screened, analyses[numbers[0]].cohort, run)
        for number in numbers:
            analysis, places = analyses[number], lassos[number].places
            analysis.note(f"Fitting the background to the lasso's {len(places):,} variants.")
            backgrounds[number] = fit_background(
                analysis.screened, analysis.cohort.less_offset(), places, markers, run
            )
    return [backgrounds[number] for number in range(len(analyses))]


@dataclass(frozen=True)
class _LeadScan:
    samples: Array
    weights: Array  # (traits, all samples)

    def __call__(self, panel: Panel, places: Array, run: _core.Run) -> Array:
        """(variants, traits, 2): the z of each slope and bend, against what the background leaves."""
        scores = _core.score_variants(panel.for_core(), self.samples, self.weights, policy.locus, run)
        return scores.reshape(len(panel), -1, 2)


def choose_leads(task: LocusTask, lasso: Lasso, scores: Array, threads: int) -> Array:
    def of_contig(contig: int, run: _core.Run) -> list[int]:
        return task.genome.choose_leads(contig, lasso.places, scores, run)

    task.prepare()
    found = divide_threads(of_contig, np.unique(task.screened.contig).tolist(), threads)
    return np.array([place for leads in found for place in leads], dtype=int)


def search_leads(
    analyses: Sequence[Analysis], marginals: Sequence[Marginal], edges: Sequence[list[Array]]
) -> list[LeadSearch]:
    """`edges` has those of each trait's bins, for each width."""
    analyses[0].note("Screening for causes with a lasso.")
    jobs, lassos, settings = analyses[0].jobs, _lassos(analyses), analyses[0].method.settings
    tasks = [
        LocusTask(
            analysis.cohort,
            analysis.screened,
            background,
            bins,
            marginal.neg_log10_p,
            replace(settings, estimator=None),
            has_learned=settings.estimator is not None,
        )
        for analysis, background, bins, marginal in zip(
            analyses, _backgrounds(analyses, lassos), edges, marginals, strict=True
        )
    ]

    def scan_of(numbers: list[int]) -> Scan:
        weights = [tasks[number].genome.scan_weights() for number in numbers]
        return _LeadScan(tasks[numbers[0]].cohort.samples, np.array(weights))

    searches, panels = [], [task.screened.panel for task in tasks]
    for task, lasso, scores in zip(
        tasks, lassos, one_pass_for_traits("Scan for leads", panels, scan_of, jobs), strict=True
    ):
        bins = [Bin(w, g) for w in range(len(task.edges)) for g in task.genome.choose_bins(w, scores[:, 0])]
        # The copy lacks the core's part, which a trait need not hold while it waits for its turn.
        searches.append(
            LeadSearch(lasso, replace(task), choose_leads(task, lasso, scores, jobs.threads), bins)
        )
    return searches
