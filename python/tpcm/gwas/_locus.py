"""All tests at one lead: of its nested sets, of its bins, and of it and its closest proxies alone."""

from dataclasses import dataclass, fields
from typing import NamedTuple

import numpy as np

from tpcm._checks import Array
from tpcm.gwas._neighbourhood import (
    DETERMINED,
    Neighbourhood,
    strongest,
)
from tpcm.gwas._questions import Locus, Question
from tpcm.inference._policy import policy


@dataclass(frozen=True)
class LocusTests:
    """Each z has a row for a test, and columns for its slope and its bend; NaN where there is none.

    A predicted z is that of the variant's prediction from outside the group, which is independent of the test.
    """

    places: Array  # of the neighbourhood; empty if the lead proved too weak to test
    linkage: Array  # each one's r^2 with the lead
    promising: Array  # the places that go with y strongly
    sets: Array  # (sets, places): masks, each within the next
    set_z: Array
    set_ranks: Array  # see `rank_as_proxy`
    region: Array  # (1, places): the widest set, with the variants of other signals too
    region_z: Array
    joint_strength: Array  # of all signals in the region; empty if it has only one
    bin_z: Array
    bin_predicted_z: Array
    variants: Array  # the places that were tested alone, from the lead on
    variant_z: Array
    variant_predicted_z: Array
    status: Array
    slope: Array  # for a copy of the rarer allele
    slope_error: Array

    @classmethod
    def skipped(cls) -> "LocusTests":
        return cls(*(np.empty(0, dtype=np.int64) for _ in fields(cls)))


class Plan(NamedTuple):
    alone: list[Question]
    ladder: list[Question]
    region: list[Question]
    bins: list[Question]

    def largest_z(self, near: Neighbourhood, local_z: Array) -> float:
        """Of the slopes, by least squares from `local_z`, the z of each column against one residual."""
        contrasts = [
            question.contrast for part in self for question in part if question.leftover > DETERMINED
        ]
        return float(
            np.abs(_z_of_sums(near, np.reshape(contrasts, (-1, len(local_z))), local_z)).max(initial=0)
        )


def plan_tests(locus: Locus, lead: int, rivals: Array, bins: list[range]) -> Plan:
    near, rules = locus.near, policy.locus
    closest = strongest(near.linkage[lead] + (np.arange(len(near.places)) == lead), rules.tested_alone)
    in_bins = [np.flatnonzero((own.start <= near.places) & (near.places < own.stop)) for own in bins]
    return Plan(
        alone=[locus.ask(j, np.array([j])) for j in closest[near.linkage[lead, closest] >= rules.clump]],
        ladder=locus.ladder(lead, near.nested_sets(lead, rivals)),
        region=[locus.ask(lead, near.nested_sets(lead, rivals[:0])[-1])],
        bins=[locus.ask(lead, group) for group in in_bins],
    )


def _masks(questions: list[Question], count: int) -> Array:
    masks = np.zeros((len(questions), count), dtype=bool)
    for mask, question in zip(masks, questions, strict=True):
        mask[question.group] = True
    return masks


def _z_of_sums(near: Neighbourhood, weights: Array, local_z: Array) -> Array:
    """For each row of weights on the columns, from `local_z`, the z of each column against the same residual."""
    squares = np.maximum(np.sum(weights @ near.gram * weights, axis=1), 1e-300)
    return np.asarray(weights @ (local_z * np.sqrt(np.diag(near.gram))) / np.sqrt(squares))


def _predicted_z(near: Neighbourhood, questions: list[Question], local_z: Array) -> Array:
    weights = np.zeros((len(questions), len(near.places)))
    for row, question in zip(weights, questions, strict=True):
        row[question.predictors] = -question.contrast[question.predictors]
    return _z_of_sums(near, weights, local_z)


def run_plan(locus: Locus, plan: Plan, rivals: Array, local_z: Array, with_bends: bool) -> LocusTests:
    """`local_z` is each column's, against what the background and the nearby clear causes leave of y."""
    near, count = locus.near, len(locus.near.places)
    joint = [
        locus.ask(column, region.group)
        for region in plan.region
        for column in np.intersect1d(rivals, region.group)
    ]
    (alone, ladder, region, bins), joint_strength = locus.answer(
        list(plan), joint and plan.region + joint, with_bends
    )
    lead, tests = plan.alone[0].column, alone.slopes
    return LocusTests(
        places=near.places,
        linkage=near.linkage[lead],
        promising=near.places[np.abs(local_z) > policy.signals.promising],
        sets=_masks(plan.ladder, count),
        set_z=ladder.z,
        set_ranks=np.array([near.rank_as_proxy(lead, question.group) for question in plan.ladder]),
        region=_masks(plan.region, count),
        region_z=region.z,
        joint_strength=joint_strength,
        bin_z=bins.z,
        bin_predicted_z=_predicted_z(near, plan.bins, local_z),
        variants=near.places[[question.column for question in plan.alone]],
        variant_z=alone.z,
        variant_predicted_z=_predicted_z(near, plan.alone, local_z),
        status=tests.status.astype(str),
        slope=tests.estimate / np.where(tests.status == "tested", tests.xi_variance, np.nan),
        slope_error=np.where(tests.status == "tested", tests.slope_error, np.nan),
    )
