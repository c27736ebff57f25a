"""The omnibus method's tests of single variants and of bins, with their weights for multiplicity."""

from collections.abc import Collection
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.special import ndtr, ndtri_exp

from tpcm._checks import Array
from tpcm.gwas._analysis import Level
from tpcm.gwas._directions import DRIVERS, Directions
from tpcm.gwas._locus import LocusTests
from tpcm.inference._policy import policy
from tpcm.inference._result import normal_scores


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


def two_sided_z(neg_log10_p: Array) -> Array:
    return np.asarray(-ndtri_exp(-neg_log10_p * np.log(10) - np.log(2)))


@dataclass(frozen=True)
class Weights:
    """Most of the level goes to the variants whose prediction from outside the tested group goes with y.

    Under the null that prediction is independent of the test, so it may also pick the test's side.
    """

    is_promising: Array  # for each place; its own association stands in where it was not tested

    @classmethod
    def of(cls, loci: Collection[LocusTests], count: int) -> "Weights":
        is_promising = np.zeros(count, dtype=bool)
        for locus in loci:
            is_promising[locus.promising] = True
            is_promising[locus.variants[np.abs(locus.variant_predicted_z) > policy.signals.promising]] = True
            is_promising[locus.variants[0]] |= np.any(
                np.abs(locus.bin_predicted_z) > policy.signals.promising
            )
        return cls(is_promising)

    def _weight(self, portions: Array) -> Array:
        rules, count = policy.signals, len(self.is_promising)
        n_promising = min(self.is_promising.sum() + 2 * ndtr(-rules.promising) * count, count)
        return np.asarray(1 - rules.promising_share + rules.promising_share * portions * count / n_promising)

    def of_tests(self, z: Array, predicted_z: Array) -> Array:
        return self._weight(2 * ((np.abs(predicted_z) > policy.signals.promising) & (z * predicted_z > 0)))

    def of_bins(self, edges: Array) -> Array:
        """The sum over each bin's variants, as if either side were tested."""
        return np.add.reduceat(self._weight(self.is_promising), edges[:-1])


def variant_level(
    loci: Collection[LocusTests], learned: Level, directions: Directions, weights: Weights
) -> tuple[Level, Effects]:
    """The effects are those of the rarer allele."""
    count, status = len(learned.status), learned.status.copy()
    z, predicted_z, effects = np.full((count, 2), np.nan), np.zeros(count), Effects.unknown(count)
    # A variant that was tested more than once keeps the test that was made for its own sake.
    for own in (slice(1, None), slice(1)):
        for locus in loci:
            places = locus.variants[own]
            z[places], predicted_z[places] = locus.variant_z[own], locus.variant_predicted_z[own]
            effects.beta[places], effects.standard_error[places] = locus.slope[own], locus.slope_error[own]
            status[places] = locus.status[own]

    is_tested = (status == "tested") | (learned.status == "tested")
    status[is_tested] = "tested"
    strengths = np.column_stack([directions.fixed(z), directions.learned(learned.statistics)])
    effects.driver[is_tested] = DRIVERS[strengths.argmax(axis=1)[is_tested]]
    signs = np.where(np.isnan(z[:, 0]), learned.signs, np.sign(z[:, 0]))
    statistics = np.where(is_tested, signs * two_sided_z(strengths.max(axis=1).clip(0)), np.nan)
    own_weights = weights.of_tests(z[:, 0], predicted_z)
    return Level(learned.edges, statistics, status, signs, sides=2, weights=own_weights), effects


def bin_level(
    loci: Collection[LocusTests], width: int, learned: Level, directions: Directions, weights: Weights
) -> Level:
    """Any variant of a bin could have led it, so a lead's p-value is divided by its share of the bin's weight."""
    edges, status, totals = learned.edges, learned.status.copy(), weights.of_bins(learned.edges)
    strength = directions.learned(learned.statistics)
    for locus in loci:
        g, z = np.searchsorted(edges, locus.variants[0], side="right") - 1, locus.bin_z[width]
        if not np.isnan(z).all():
            share = weights.of_tests(z[0], locus.bin_predicted_z[width]) / totals[g]
            strength[g], status[g] = max(strength[g], directions.fixed(z).max() + np.log10(share)), "tested"
        elif status[g] == "unused":
            status[g] = "collinear"
    # A score of zero stands for any p-value from one half up.
    statistics = np.where(status == "tested", normal_scores(strength), np.nan)
    return Level(edges, statistics, status, learned.signs, sides=1, weights=totals / totals.mean())
