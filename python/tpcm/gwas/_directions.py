"""Joins the tests of slopes, bends and learned directions, and makes ladders of them."""

from dataclasses import dataclass

import numpy as np

from tpcm._checks import Array
from tpcm.gwas._analysis import Level
from tpcm.gwas._locus import LocusTests
from tpcm.gwas._signals import Ladder, Rung
from tpcm.inference._policy import policy
from tpcm.inference._result import neg_log10_tail

DRIVERS = np.array(["slope", "bend", "learned"], dtype=object)


@dataclass(frozen=True)
class Directions:
    """A weighted Bonferroni rule, so a test that is skipped does no harm. A strength is a -log10 p."""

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

    def _region(self, locus: LocusTests) -> Rung:
        """With other signals in it, half of the level goes to their joint test."""
        strengths = self.fixed(locus.region_z)[0]
        strength = strengths.max()
        if len(locus.joint_strength):
            strength = max(strength, locus.joint_strength[0] + np.log10(self.weights[:2].sum())) - np.log10(2)
        return Rung(locus.places[locus.region[0]], max(strength, 0), DRIVERS[strengths.argmax()], 0)

    def ladders(self, lead: int, locus: LocusTests) -> list[Ladder]:
        """With no direction of its own to test, a set ends the ladder."""
        rungs, strengths = [], self.fixed(locus.set_z)
        for k in reversed(range(len(locus.sets))):
            driver, strength = int(strengths[k].argmax()), max(strengths[k].max(), 0)
            agrees = locus.set_z[k, driver] * locus.set_z[-1, driver] > 0
            cost = locus.set_ranks[k] * 10**-strength if agrees else np.inf
            rungs.append(Rung(locus.places[locus.sets[k]], strength, DRIVERS[driver], cost))
        region = self._region(locus)
        strength = max(region.neg_log10_p + np.log10(policy.signals.fallback_share), 0)
        fallback = Ladder(lead, [region._replace(neg_log10_p=strength)], region, is_fallback=True)
        return [Ladder(lead, rungs, region), fallback] if rungs else [fallback]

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
            ladders.append(Ladder(place, rungs, rungs[0]))
        return ladders
