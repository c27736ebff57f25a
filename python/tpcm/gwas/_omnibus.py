"""The default method: slopes and bends on all samples, and a user's regressor as a third direction."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from tpcm._checks import Array
from tpcm._folds import cyclic_folds
from tpcm.gwas._analysis import Analysis, Level
from tpcm.gwas._directions import Directions
from tpcm.gwas._levels import Effects, Weights, bin_level, two_sided_z, variant_level
from tpcm.gwas._loci import Lead, LocusTask
from tpcm.gwas._locus import LocusTests
from tpcm.gwas._own_step import LocusSettings
from tpcm.gwas._signals import Ladder
from tpcm.gwas._surroundings import neighbouring
from tpcm.gwas.schedule._jobs import Shelf
from tpcm.gwas.screen._marginal import Marginal
from tpcm.gwas.screen._survey import Survey
from tpcm import _core
from tpcm.inference._policy import policy


class Findings(NamedTuple):
    levels: list[Level]  # single variants, and then each width
    rank: Array  # for each place: the highest of a group is its lead
    effects: Effects
    ladders: list[Ladder]
    loci: dict[int, LocusTests]  # by lead


@dataclass(frozen=True)
class Omnibus:
    analysis: Analysis
    marginal: Marginal
    survey: Survey

    @property
    def directions(self) -> Directions:
        return Directions(self.analysis.method.settings.estimator is not None)

    def _describe_background(self) -> None:
        background = self.survey.background
        message = f"The background holds {background.n_clear:,} clear associations"
        if background.heritability:
            message += (
                f", and a polygenic term of {len(background.places) - background.n_clear:,} markers that explains "
                f"about {background.heritability:.0%} of the rest"
            )
        self.analysis.warn_unless_converged(self.survey.lasso)
        self.analysis.note(f"{message}.")

    def _test_loci(self, edges: list[Array]) -> dict[Lead, LocusTests]:
        own, rules = self.analysis, policy.locus
        background, places = self.survey.background.in_memory(), self.survey.leads
        count, given = len(own.screened.panel), own.method.settings
        n_checks = min(rules.spot_checks, count // rules.variants_per_spot_check)
        checks = np.sort(np.random.default_rng(own.method.seed).choice(count, n_checks, replace=False))
        # The seed draws the spot checks, so they share nothing with the leads.
        batches = [
            [Lead(place, is_check) for place in batch]
            for chosen, is_check in ((places, False), (checks, True))
            for batch in neighbouring(own.screened, chosen)
        ]
        threads = own.memory.loci_at_once(len(background.places), own.jobs.threads)
        where = f"{threads} at a time" if own.jobs.client is None else "on Dask"
        own.note(f"Testing {len(places):,} leads and {n_checks:,} spot checks, {where}.")
        task = LocusTask(
            cohort=own.cohort,
            screened=own.screened,
            background=background,
            edges=edges,
            marginal_z=two_sided_z(np.nan_to_num(self.marginal.neg_log10_p)).round(3),
            settings=LocusSettings(adjust=given.adjust, tail=given.tail, n_jobs=1, is_omnibus=True),
        )
        loci = replace(own.jobs, threads=threads).map_batches(
            Shelf(own.store, "loci", LocusTests), task, batches
        )
        leads = [lead for batch in batches for lead in batch]
        return {lead: locus for lead, locus in zip(leads, loci, strict=True) if len(locus.places)}

    def _learned(self, edges: list[Array]) -> list[Level]:
        own, levels = self.analysis, [Level.untested(each, sides=1) for each in edges]
        if self.directions.has_learned:
            folds = cyclic_folds(
                own.cohort.y, policy.genome.folds, np.random.default_rng([own.method.seed, 2])
            )
            own.test_learned("cyclic", folds, levels)
        return [
            replace(level, statistics=level.statistics * _core.learned_scale(policy.genome.folds))
            for level in levels
        ]

    def run(self, edges: list[Array]) -> Findings:
        """`edges` are those of single variants, and then of each width."""
        self._describe_background()
        tested, learned = self._test_loci(edges[1:]), self._learned(edges)
        loci = {lead.place: locus for lead, locus in tested.items() if not lead.is_spot_check}
        panel, directions = self.analysis.screened.panel, self.directions
        weights = Weights.of(tested.values(), len(panel))
        variants, effects = variant_level(tested.values(), learned[0], directions, weights)
        effects.beta[panel.flipped] *= -1
        effects.is_spot_check[[lead.place for lead in tested if lead.is_spot_check]] = True
        groups = [
            bin_level(loci.values(), k, level, directions, weights) for k, level in enumerate(learned[1:])
        ]
        ladders = [ladder for lead, locus in loci.items() for ladder in directions.ladders(lead, locus)]
        rank = np.nan_to_num(self.marginal.neg_log10_p)
        rank /= 1 + rank.max()
        for ladder in ladders:
            if not ladder.is_fallback:
                rank[ladder.lead] = 1 + ladder.rungs[0].neg_log10_p
        return Findings(
            [variants, *groups], rank, effects, ladders + directions.learned_ladders(learned), loci
        )
