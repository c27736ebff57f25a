"""All tests at one lead: of its nested sets, of its bins, and of it and its closest proxies alone."""

from collections.abc import Iterator
from dataclasses import dataclass, fields
from functools import cached_property
from typing import NamedTuple

import numpy as np

from tpcm._checks import Array
from tpcm._runtime import make_run
from tpcm.engine import Settings
from tpcm.gwas._background import Background
from tpcm.gwas._cohort import Cohort, Screened
from tpcm.gwas._leads import least_lead_scores
from tpcm.gwas._neighbourhood import (
    DETERMINED,
    Linked,
    Neighbourhood,
    choose_neighbours,
    strongest,
    within_reach,
)
from tpcm.gwas._panel import linkage
from tpcm.gwas._questions import Locus, Question
from tpcm.gwas._shared_step import SharedStep
from tpcm.gwas._surroundings import Surroundings
from tpcm.inference._policy import policy


class Lead(NamedTuple):
    place: int
    is_spot_check: bool = False  # drawn without regard to y, and tested alone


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


class _Plan(NamedTuple):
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


def _plan(locus: Locus, lead: int, rivals: Array, bins: list[range]) -> _Plan:
    near, rules = locus.near, policy.locus
    closest = strongest(near.linkage[lead] + (np.arange(len(near.places)) == lead), rules.tested_alone)
    in_bins = [np.flatnonzero((own.start <= near.places) & (near.places < own.stop)) for own in bins]
    return _Plan(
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


def _local_z(near: Neighbourhood, rivals: Array, residual: Array) -> Array:
    """Each column's, against what the `rivals` leave of the offset's `residual`."""
    slopes = near.solve(rivals, near.with_y[rivals])
    variance = max(residual @ residual - slopes @ near.with_y[rivals], 1e-300) / near.n_rows
    return np.asarray(
        (near.with_y - near.gram[:, rivals] @ slopes) / np.sqrt(np.diag(near.gram)) / np.sqrt(variance)
    )


def _bent_suspects(near: Neighbourhood, left: Array) -> Array:
    """The columns whose heterozygotes stand out in `left`. A dominant cause need not be a close proxy."""
    totals, squares, products = near.local.bend_sums(left, near.run).T
    spread = np.sqrt(np.maximum(squares - totals**2 / near.n_rows, DETERMINED))
    z = np.abs(products) / spread / max(left.std(), 1e-300)
    best = strongest(z.round(6), policy.locus.bent_suspects)
    return best[z[best] > policy.signals.promising]


@dataclass(frozen=True)
class LocusTask:
    """What all loci of one trait share."""

    cohort: Cohort
    screened: Screened
    background: Background
    edges: list[Array]  # of the bins of each width
    marginal_z: Array
    settings: Settings

    def _bins(self, place: int) -> list[range]:
        numbers = (np.searchsorted(edges, place, side="right") - 1 for edges in self.edges)
        return [range(edges[g], edges[g + 1]) for edges, g in zip(self.edges, numbers, strict=True)]

    @cached_property
    def _shared(self) -> SharedStep | None:
        if len(self.cohort.samples) <= policy.locus.many_rows or not self.settings.adjust:
            return None
        return SharedStep.of(self.cohort, self._offset(np.empty(0, dtype=int)), self.settings)

    @cached_property
    def _by_marginal_z(self) -> Array:
        return np.argsort(self.marginal_z, kind="stable")

    def prepare(self) -> None:
        """Makes the shared parts, before the threads would each make their own."""
        _ = self._shared, self._by_marginal_z

    def _offset(self, without: Array) -> Array:
        """The fit of y to the covariates, and to the background but for those places."""
        y, run = self.cohort.y.numbers, make_run(1)
        return np.asarray(
            y - self.cohort.residual(y - self.background.predict_without(without, self.cohort, run))
        )

    def _surroundings(self, window: Array) -> Surroundings:
        offset = self._offset(window) + (self._shared.curves if self._shared else 0)
        return Surroundings(
            self.screened, self.cohort, window, np.intersect1d(self.background.clear, window), offset
        )

    def _lookalikes(self, place: int) -> Array:
        """A proxy anywhere in the genome has about the lead's own marginal z."""
        z, order, count = self.marginal_z, self._by_marginal_z, policy.locus.lookalikes
        rank = int(np.searchsorted(z, z[place], sorter=order))
        alike = order[max(rank - count, 0) : rank + count]
        return np.sort(alike[strongest(-np.abs(z[alike] - z[place]), count)])

    def _linked(self, window: Array, leads: list[int]) -> Iterator[Linked]:
        """For each lead: the window, the clear causes and its lookalikes."""
        panel, samples, background, run = (
            self.screened.panel,
            self.cohort.samples,
            self.background,
            make_run(1),
        )
        own = panel.take(np.array(leads)).in_memory()
        in_window = linkage(panel.take(window), own, samples, run)
        with_clear = linkage(background.panel.take(slice(background.n_clear)), own, samples, run)
        for k, place in enumerate(leads):
            alike = np.setdiff1d(self._lookalikes(place), window)
            with_alike = linkage(panel.take(alike), own.take(slice(k, k + 1)), samples, run)[:, 0]
            places, first = np.unique(np.concatenate([window, background.clear, alike]), return_index=True)
            yield Linked(places, np.concatenate([in_window[:, k], with_clear[:, k], with_alike])[first])

    def __call__(self, leads: list[Lead]) -> list[LocusTests]:
        """Of leads that lie close together."""
        screened, least = self.screened, self._least_scores
        bins = [[] if lead.is_spot_check else self._bins(lead.place) for lead in leads]
        windows = [within_reach(screened, lead.place, own) for lead, own in zip(leads, bins, strict=True)]
        common = self._surroundings(np.unique(np.concatenate(windows)))
        promises = common.promises(np.array([lead.place for lead in leads]))
        kept = [k for k, lead in enumerate(leads) if lead.is_spot_check or (promises[k] >= least).any()]
        tests, near = [LocusTests.skipped()] * len(leads), None
        if not kept:
            return tests
        for k, linked in zip(kept, self._linked(common.window, [leads[k].place for k in kept]), strict=True):
            places = choose_neighbours(screened, len(self.cohort.samples), leads[k].place, bins[k], linked)
            around = common
            if np.isin(np.setdiff1d(places, common.window), self.background.places).any():
                around = self._surroundings(np.union1d(places, common.window))
            near = Neighbourhood.read(
                screened, self.cohort, np.union1d(places, common.nearby), around.sides, near
            )
            tests[k] = self._test(leads[k], bins[k], near, around, promises[k])
        return tests

    @property
    def _least_scores(self) -> Array:
        return least_lead_scores(len(self.screened.panel), self.background.n_clear)

    def _test(
        self, lead: Lead, bins: list[range], near: Neighbourhood, around: Surroundings, promise: Array
    ) -> LocusTests:
        clear, least = self.background.clear, self._least_scores
        own = int(np.searchsorted(near.places, lead.place))
        rivals = np.flatnonzero(np.isin(near.places, clear) & (near.places != lead.place))
        local_z = _local_z(near, rivals, around.residual)
        given, weights = np.append(rivals, own), np.zeros((len(near.places), 1))
        weights[given, 0] = near.solve(given, near.with_y[given])
        left = around.residual - near.combine(weights)[:, 0]
        suspects = np.union1d(given, _bent_suspects(near, left))
        locus = Locus(near, self.cohort, self.settings, around.offset, suspects, left, self._shared)
        if lead.is_spot_check:
            plan = _Plan([locus.ask(own, np.array([own]))], [], [], [])
        else:
            plan = _plan(locus, own, rivals, bins)
            # A weak lead often owes its score to neighbours, which every test is given.
            if lead.place not in clear and promise[1] < least[1] and plan.largest_z(near, local_z) < least[0]:
                return LocusTests.skipped()
        return _run(locus, plan, rivals, local_z, with_bends=bool(promise[1] > policy.locus.least_bend))


def _run(locus: Locus, plan: _Plan, rivals: Array, local_z: Array, with_bends: bool) -> LocusTests:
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
