"""Picks the variants that are worth a test: one lead for each association that could become a finding."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.special import ndtri

from tpcm import _core
from tpcm._checks import Array
from tpcm._runtime import make_run
from tpcm.gwas.data._cohort import Cohort, Screened
from tpcm.gwas.data._panel import Panel, share_out
from tpcm.gwas.schedule._jobs import Jobs
from tpcm.gwas.schedule._passes import Scan, one_pass_for_traits
from tpcm.gwas.screen._background import Background
from tpcm.gwas.screen._linkage import Probes
from tpcm.inference._policy import policy


def least_lead_scores(n_variants: int, n_clear: int) -> Array:
    """No weaker slope, or bend, could pass the correction for so many variants with so many other findings."""
    rules, bend_share = policy.locus, policy.signals.bend_share
    share = min((rules.chance_leads + rules.chance_leads_per_cause * n_clear) / n_variants, 1)
    shares = share * np.array([1, bend_share / (1 - bend_share)])
    return np.asarray(np.maximum(-ndtri(shares / 2), policy.genome.least_score))


@dataclass(frozen=True)
class _Residuals:
    samples: Array
    values: Array  # (traits, all samples), with a variance of 1 in the cohort, and zero outside it

    def __call__(self, panel: Panel, places: Array, run: _core.Run) -> Array:
        """(variants, traits, 2): the |z| of a slope, and of the heterozygotes' distance from it."""
        slopes, packed = panel.scores(self.values, run) / np.sqrt(len(self.samples)), panel.packed()
        counts = _core.count_genotypes(packed, panel.reader.n_samples, self.samples, run)[:, :3]
        contrast = np.array([-1, 2, -1]) / np.maximum(counts, 1)
        contrast /= np.sqrt(np.sum(contrast**2 * np.maximum(counts, 1), axis=1, keepdims=True))
        contrast[counts.min(axis=1) < policy.locus.bend_carriers] = 0
        bends = np.column_stack([_core.table_scores(packed, contrast, own, run) for own in self.values])
        return np.asarray(np.abs(np.stack([slopes, bends], axis=2)).round(4))


def score_leads(
    panels: Sequence[Panel], cohorts: Sequence[Cohort], backgrounds: Sequence[Background], jobs: Jobs
) -> list[Array]:
    """For each trait, (places, 2): the |z| of each slope and bend, against what the background leaves."""

    def scan_of(numbers: list[int]) -> Scan:
        values = np.zeros((len(numbers), panels[0].reader.n_samples), dtype=np.float32)
        for row, number in zip(values, numbers, strict=True):
            cohort, none = cohorts[number], np.empty(0, dtype=int)
            fit = backgrounds[number].predict_without(none, cohort, make_run(jobs.threads))
            left = cohort.residual(cohort.y.numbers - fit)
            row[cohort.samples] = left / max(left.std(), 1e-300)
        return _Residuals(cohorts[numbers[0]].samples, values)

    return one_pass_for_traits("Scan for leads", panels, scan_of, jobs)


def _clump(panel: Panel, queue: Array, n_kept: int, samples: Array, run: _core.Run) -> Array:
    """The first `n_kept` places, and each later one that is no close proxy of an earlier lead."""
    is_lead = np.ones(len(queue), dtype=bool)
    for k, place in enumerate(queue):
        is_later = np.arange(len(queue)) >= max(k + 1, n_kept)
        near = np.flatnonzero(is_lead & is_later & (np.abs(queue - place) <= policy.genome.reach))
        if is_lead[k] and len(near):
            r = Probes(panel.take(queue[k : k + 1]), samples, run).linkage(panel.take(queue[near]))[:, 0]
            is_lead[near[r**2 > policy.locus.clump]] = False
    return np.asarray(queue[is_lead])


def choose_leads(
    screened: Screened, cohort: Cohort, background: Background, active: Array, scores: Array, threads: int
) -> Array:
    """Places, ascending: the clear causes, and the strongest of each clump of the other promising variants.

    Those are the lasso's `active` ones, and any that go with what the background leaves.
    """
    panel = screened.panel
    hits = np.flatnonzero((scores > least_lead_scores(len(panel), background.n_clear)).any(axis=1))
    others = np.setdiff1d(np.union1d(hits, active), background.clear)
    others = others[np.argsort(-scores[others].max(axis=1), kind="stable")][: 2 * policy.genome.max_active]
    queue = np.append(background.clear, others)

    def leads_of(contig: int, run: _core.Run) -> Array:
        is_here = screened.contig[queue] == contig
        return _clump(panel, queue[is_here], int(is_here[: background.n_clear].sum()), cohort.samples, run)

    return np.sort(np.concatenate([queue[:0], *share_out(leads_of, [*set(screened.contig[queue])], threads)]))
