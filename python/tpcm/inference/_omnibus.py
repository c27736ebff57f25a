"""One p-value for each group from its tests in several directions, weighted by what the other groups show.

docs/mathematics.md has the formulas.
"""

from collections.abc import Callable
from enum import IntEnum
from typing import NamedTuple

import numpy as np
from scipy.special import log_ndtr, softmax

from tpcm._checks import Array
from tpcm.inference._policy import policy


class Direction(IntEnum):
    rising = 0
    falling = 1
    convex = 2
    concave = 3
    learned = 4


# What the result calls each.
EFFECTS = np.array(["slope", "slope", "bend", "bend", "learned"], dtype=object)


class Parts(NamedTuple):
    """One-sided tests, each standard normal under its group's null. Those that could not be made are left out."""

    group: Array
    direction: Array
    z: Array

    @classmethod
    def of(cls, term_group: Array, slopes: Array, bends: Array, learned: Array) -> "Parts":
        """`slopes` and `bends` have a z for each term, and `learned` for each group; NaN where there is none."""
        scores = [slopes, -slopes, bends, -bends, learned]
        group = np.concatenate([term_group] * 4 + [np.arange(len(learned))])
        direction = np.repeat(list(Direction), [len(z) for z in scores])
        z = np.concatenate(scores)
        return cls(group[~np.isnan(z)], direction[~np.isnan(z)], z[~np.isnan(z)])

    def counts(self, n_groups: int) -> Array:
        """(groups, directions)."""
        counts = np.zeros((n_groups, len(Direction)))
        np.add.at(counts, (self.group, self.direction), 1)
        return counts


def calibrate_learned(z: Array, n_folds: int) -> Array:
    """The folds' sums are uncorrelated but not independent, which leaves their total a little too wide."""
    rules = policy.omnibus
    return z * (rules.learned_scale if n_folds >= rules.many_folds else rules.learned_scale_with_few_folds)


def _log_bayes_factors(parts: Parts, n_groups: int) -> Array:
    """(groups, directions): for an effect in that direction on one of the group's terms, of half-normal size."""
    shrinkage = policy.omnibus.effect_variance / (1 + policy.omnibus.effect_variance)
    each = (
        np.log(2 * np.sqrt(1 - shrinkage))
        + shrinkage * parts.z**2 / 2
        + log_ndtr(np.sqrt(shrinkage) * parts.z)
    )
    total = np.full((n_groups, len(Direction)), -np.inf)
    np.logaddexp.at(total, (parts.group, parts.direction), each)
    return np.asarray(total - np.log(np.maximum(parts.counts(n_groups), 1)))


def _prior() -> Array:
    rules = policy.omnibus
    return np.array(
        [rules.slope_share / 2] * 2 + [rules.bend_share / 2] * 2 + [1 - rules.slope_share - rules.bend_share]
    )


def _expected_counts(log_factors: Array, is_heard: Array, n_groups: int) -> Array:
    """(listeners, directions): by EM, how many of the groups that each one hears have an effect of each kind.

    `log_factors` is (speakers, directions) and `is_heard` (listeners, speakers). All other groups count as null.
    """
    factors = softmax(np.column_stack([log_factors, np.zeros(len(log_factors))]), axis=1)
    pseudo_counts = policy.omnibus.prior_groups * _prior()
    counts = np.zeros((len(is_heard), len(Direction)))
    for _ in range(policy.omnibus.em_steps):
        nulls = np.maximum(n_groups - counts.sum(axis=1), 1)
        shares = np.column_stack([counts + pseudo_counts, nulls])
        counts = (shares * ((is_heard / (shares @ factors.T)) @ factors))[:, :-1]
    return counts


def learn_weights(parts: Parts, n_groups: int, are_related: Callable[[Array], Array]) -> Array:
    """(groups, directions). A group's weights come from neither its own scores, nor those that correlate with them.

    `are_related` gives the square mask of such pairs among some groups.
    """
    rules, log_factors = policy.omnibus, _log_bayes_factors(parts, n_groups)
    speakers = np.argsort(-log_factors.max(axis=1), kind="stable")[: rules.max_speakers]
    # The last listener stands for all groups that are too weak to speak.
    is_heard = np.vstack(
        [~are_related(speakers) & ~np.eye(len(speakers), dtype=bool), np.ones(len(speakers))]
    )
    listener = np.full(n_groups, len(speakers))
    listener[speakers] = np.arange(len(speakers))
    counts = _expected_counts(log_factors[speakers], is_heard, n_groups)
    weights = counts + rules.prior_groups * _prior()
    # Signs are more often mixed than kinds are, so each kind's weight is parted more evenly.
    for signs in ([Direction.rising, Direction.falling], [Direction.convex, Direction.concave]):
        split = counts[:, signs] + rules.prior_signs
        weights[:, signs] = (
            weights[:, signs].sum(axis=1, keepdims=True) * split / split.sum(axis=1, keepdims=True)
        )
    return np.asarray(weights[listener])


def combine(parts: Parts, weights: Array) -> tuple[Array, Array]:
    """Each group's -log10 p by the weighted Simes rule, and the effect that drove it; 0 and "" if it has no test."""
    n_groups = len(weights)
    counts = parts.counts(n_groups)
    # X alone decides which slopes and bends exist, so their weight may pass to the others. Whether there is a
    # learned direction hangs on y, so its weight is spent either way.
    exists = (counts > 0) | (np.arange(len(Direction)) == Direction.learned)
    weights = weights * exists / (weights * exists).sum(axis=1, keepdims=True)
    own = (weights / np.maximum(counts, 1))[parts.group, parts.direction]
    log_p = log_ndtr(-parts.z)
    strength, driver = np.zeros(n_groups), np.full(n_groups, "", dtype=object)
    order = np.lexsort((log_p, parts.group))
    for members in np.split(order, np.flatnonzero(np.diff(parts.group[order])) + 1) if len(order) else ():
        group = parts.group[members[0]]
        strength[group] = max(np.max(np.log(np.cumsum(own[members])) - log_p[members]), 0) / np.log(10)
        driver[group] = EFFECTS[parts.direction[members[np.argmin(log_p[members] - np.log(own[members]))]]]
    return strength, driver
