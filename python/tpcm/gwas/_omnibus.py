"""The default method: slopes and bends on all samples, and a user's regressor as a third direction."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy.special import ndtr, ndtri_exp

from tpcm._checks import Array
from tpcm._folds import cyclic_folds
from tpcm._runtime import make_run
from tpcm.gwas._analysis import Analysis, Level
from tpcm.gwas._background import Background, fit_background
from tpcm.gwas._leads import choose_leads
from tpcm.gwas._locus import Lead, LocusSettings, LocusTask, LocusTests
from tpcm.gwas._marginal import Marginal
from tpcm.gwas._signals import Ladder, Rung
from tpcm.inference._omnibus import calibrate_learned
from tpcm.inference._policy import policy
from tpcm.inference._result import neg_log10_tail, normal_scores

DRIVERS = np.array(["slope", "bend", "learned"], dtype=object)


class Effects(NamedTuple):
    """An entry for each place; NaN or None where the variant was not tested alone."""

    beta: Array  # for a copy of the effect allele, given all other variants
    standard_error: Array
    driver: Array
    is_spot_check: Array

    @classmethod
    def unknown(cls, count: int) -> "Effects":
        return cls(
            np.full(count, np.nan), np.full(count, np.nan), np.full(count, None), np.zeros(count, bool)
        )


class Findings(NamedTuple):
    levels: list[Level]  # single variants, and then each width
    rank: Array  # for each place: the highest of a group is its lead
    effects: Effects
    ladders: list[Ladder]
    loci: dict[int, LocusTests]  # by lead


def _two_sided_z(neg_log10_p: Array) -> Array:
    return np.asarray(-ndtri_exp(-neg_log10_p * np.log(10) - np.log(2)))


@dataclass(frozen=True)
class Directions:
    """Joins the tests in each direction by a weighted Bonferroni rule, so a test that is skipped does no harm."""

    has_learned: bool

    @property
    def weights(self) -> Array:
        rules = policy.signals
        learned = rules.learned_share * self.has_learned
        return np.array([(1 - learned) * (1 - rules.bend_share), (1 - learned) * rules.bend_share, learned])

    def fixed(self, z: Array) -> Array:
        """(tests, 2): -log10 of the weighted p-values of slopes and bends."""
        return np.asarray(neg_log10_tail(z, sides=2) + np.log10(self.weights[:2]))

    def learned(self, z: Array) -> Array:
        return neg_log10_tail(z) + np.log10(self.weights[2]) if self.has_learned else np.full(len(z), -np.inf)

    def ladders(self, lead: int, locus: LocusTests) -> list[Ladder]:
        """With no direction of its own to test, a set ends the ladder."""
        rungs, strengths = [], self.fixed(locus.set_z)
        for k in reversed(range(len(locus.sets))):
            driver, strength = int(strengths[k].argmax()), max(strengths[k].max(), 0)
            agrees = locus.set_z[k, driver] * locus.set_z[-1, driver] > 0
            cost = locus.set_ranks[k] * 10**-strength if agrees else np.inf
            rungs.append(Rung(locus.places[locus.sets[k]], strength, DRIVERS[driver], cost))
        strengths = self.fixed(locus.region_z)[0] + np.log10(policy.signals.fallback_share)
        region = Rung(locus.places[locus.region[0]], max(strengths.max(), 0), DRIVERS[strengths.argmax()], 0)
        return [Ladder(lead, rungs)] * bool(rungs) + [Ladder(lead, [region], is_fallback=True)]

    def learned_ladders(self, levels: list[Level]) -> list[Ladder]:
        """For each variant that the regressor uses: its narrowest bin, and then it alone."""
        ladders, strengths = [], [self.learned(level.statistics).clip(0) for level in levels[:2]]
        for place in np.flatnonzero(levels[0].status != "unused").tolist():
            rungs: list[Rung] = []
            for level, strength in zip(levels[1::-1], strengths[::-1], strict=True):
                g = np.searchsorted(level.edges, place, side="right") - 1
                places = np.arange(level.edges[g], level.edges[g + 1])
                rivals = len(rungs[0].places) if rungs else 1
                rungs.append(Rung(places, strength[g], "learned", rivals * 10 ** -strength[g]))
            ladders.append(Ladder(place, rungs))
        return ladders


@dataclass(frozen=True)
class Omnibus:
    analysis: Analysis
    marginal: Marginal

    @property
    def directions(self) -> Directions:
        return Directions(self.analysis.method.settings.estimator is not None)

    def _background(self) -> tuple[Background, Array]:
        """And the leads."""
        own = self.analysis
        screened, cohort = own.screened, own.cohort
        lasso = own.lasso("screen", np.arange(len(cohort.samples)))
        own.memory.check_background(len(lasso.places))
        background = fit_background(screened, cohort, lasso.places, make_run(own.jobs.threads))
        message = f"The background holds {background.n_clear:,} clear associations"
        if background.heritability:
            message += (
                f", and a polygenic term of {len(background.places) - background.n_clear:,} markers that explains "
                f"about {background.heritability:.0%} of the rest"
            )
        own.note(f"{message}.")
        return background, choose_leads(screened, cohort, background, lasso.places, own.jobs)

    def _test_loci(self, edges: list[Array]) -> dict[Lead, LocusTests]:
        own, rules = self.analysis, policy.locus
        background, places = self._background()
        count, given = len(own.screened.panel), own.method.settings
        n_checks = min(rules.spot_checks, count // rules.variants_per_spot_check)
        checks = np.sort(np.random.default_rng(own.method.seed).choice(count, n_checks, replace=False))
        leads = [*map(Lead, places.tolist()), *(Lead(place, True) for place in checks.tolist())]
        threads = own.memory.loci_at_once(len(background.places), own.jobs.threads)
        where = f"{threads} at a time" if own.jobs.client is None else "on Dask"
        own.note(f"Testing {len(places):,} leads and {n_checks:,} spot checks, {where}.")
        task = LocusTask(
            cohort=own.cohort,
            screened=own.screened,
            background=background,
            edges=edges,
            marginal_z=_two_sided_z(np.nan_to_num(self.marginal.neg_log10_p)).round(3),
            settings=LocusSettings(adjust=given.adjust, tail=given.tail, n_jobs=1, is_omnibus=True),
        )
        loci = replace(own.jobs, threads=threads).map_stored("loci", task, leads, own.store, LocusTests)
        return {lead: locus for lead, locus in zip(leads, loci, strict=True) if len(locus.places)}

    def _learned(self, edges: list[Array]) -> list[Level]:
        own, levels = self.analysis, [Level.untested(each, sides=1) for each in edges]
        if self.directions.has_learned:
            folds = cyclic_folds(
                own.cohort.y, policy.genome.folds, np.random.default_rng([own.method.seed, 2])
            )
            own.test_learned("cyclic", folds, levels)
        return [
            replace(level, statistics=calibrate_learned(level.statistics, policy.genome.folds))
            for level in levels
        ]

    def _variants(self, loci: dict[Lead, LocusTests], learned: Level) -> tuple[Level, Effects]:
        panel, rules = self.analysis.screened.panel, policy.signals
        count, status = len(panel), learned.status.copy()
        z, is_promising, effects = np.full((count, 2), np.nan), np.zeros(count, bool), Effects.unknown(count)
        # A variant that was tested more than once keeps the test that was made for its own sake.
        for own in (slice(1, None), slice(1)):
            for locus in loci.values():
                places = locus.variants[own]
                z[places], status[places] = locus.variant_z[own], locus.status[own]
                effects.beta[places], effects.standard_error[places] = (
                    locus.slope[own],
                    locus.slope_error[own],
                )
                is_promising[places] = np.abs(locus.predicted_z[own]) > rules.promising
        effects.beta[panel.flipped] *= -1
        effects.is_spot_check[[lead.place for lead in loci if lead.is_spot_check]] = True

        is_tested = (status == "tested") | (learned.status == "tested")
        status[is_tested] = "tested"
        strengths = np.column_stack([self.directions.fixed(z), self.directions.learned(learned.statistics)])
        effects.driver[is_tested] = DRIVERS[strengths.argmax(axis=1)[is_tested]]
        signs = np.where(np.isnan(z[:, 0]), learned.signs, np.sign(z[:, 0]))
        statistics = np.where(is_tested, signs * _two_sided_z(strengths.max(axis=1).clip(0)), np.nan)

        by_chance = 2 * ndtr(-rules.promising) * count
        near_leads = sum(locus.n_promising for lead, locus in loci.items() if not lead.is_spot_check)
        n_promising = np.clip(near_leads + by_chance, max(is_promising.sum(), 1), count)
        weights = 1 - rules.promising_share + rules.promising_share * is_promising * count / n_promising
        return Level(learned.edges, statistics, status, signs, sides=2, weights=weights), effects

    def _groups(self, loci: dict[int, LocusTests], width: int, learned: Level) -> Level:
        """Any variant of a bin could have led it, so its best lead's p-value counts so many times over."""
        edges, status = learned.edges, learned.status.copy()
        strength = self.directions.learned(learned.statistics)
        for place, locus in loci.items():
            g, z = np.searchsorted(edges, place, side="right") - 1, locus.bin_z[width]
            if not np.isnan(z).all():
                own = self.directions.fixed(z).max() - np.log10(edges[g + 1] - edges[g])
                strength[g], status[g] = max(strength[g], own), "tested"
            elif status[g] == "unused":
                status[g] = "collinear"
        statistics = np.where(status == "tested", normal_scores(strength), np.nan)
        # A score of zero stands for any p-value from one half up.
        return Level(edges, statistics, status, learned.signs, sides=1, weights=np.ones(len(status)))

    def run(self, edges: list[Array]) -> Findings:
        """`edges` are those of single variants, and then of each width."""
        tested, learned = self._test_loci(edges[1:]), self._learned(edges)
        loci = {lead.place: locus for lead, locus in tested.items() if not lead.is_spot_check}
        variants, effects = self._variants(tested, learned[0])
        groups = [self._groups(loci, width, level) for width, level in enumerate(learned[1:])]
        ladders = [ladder for lead, locus in loci.items() for ladder in self.directions.ladders(lead, locus)]
        rank = np.nan_to_num(self.marginal.neg_log10_p)
        rank /= 1 + rank.max()
        for ladder in ladders:
            rank[ladder.lead] = max(rank[ladder.lead], 1 + ladder.rungs[0].neg_log10_p)
        return Findings(
            [variants, *groups], rank, effects, ladders + self.directions.learned_ladders(learned), loci
        )
