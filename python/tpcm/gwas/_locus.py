"""All tests at one lead: of its nested sets, of its bins, and of it and its closest proxies alone."""

from dataclasses import dataclass, fields
from typing import NamedTuple

import numpy as np

from tpcm import _core
from tpcm._checks import Array
from tpcm._runtime import make_run
from tpcm.engine import Settings
from tpcm.gwas._background import Background
from tpcm.gwas._cohort import Cohort, Screened
from tpcm.gwas._leads import least_lead_scores
from tpcm.gwas._local import read_mean_filled
from tpcm.gwas._neighbourhood import DETERMINED, Neighbourhood, choose_neighbours, strongest, within_reach
from tpcm.gwas._panel import linkage
from tpcm.gwas._questions import Locus, Question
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


def _orthonormal_weights(gram: Array, least: float) -> Array:
    """Column j weighs the first j + 1 columns into what the earlier ones leave of the last, at length one.

    It is zero where that has a sum of squares of `least` or less.
    """
    weights = np.zeros_like(gram)
    for j in range(len(gram)):
        own = -weights @ (gram[j] @ weights)
        own[j] = 1
        if (squares := own @ gram @ own) > least:
            weights[:, j] = own / np.sqrt(squares)
    return weights


def _bent_suspects(near: Neighbourhood, lead: int, left: Array) -> Array:
    """The columns whose heterozygotes stand out from the lead's slope. A dominant cause need not be a close proxy."""
    own = near.values(np.array([lead]))[:, 0]
    own -= near.basis @ (own @ near.basis)
    left = left - own * (own @ left) / max(own @ own, 1e-300)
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

    def _offset(self, without: Array, run: _core.Run) -> Array:
        y = self.cohort.y.numbers
        return np.asarray(
            y - self.cohort.residual(y - self.background.predict_without(without, self.cohort, run))
        )

    def _promise(self, place: int, rivals: Array, offset: Array, run: _core.Run) -> tuple[Array, Array]:
        """The |z| of the lead's slope and bend given the nearby clear causes, and what those leave of y."""
        cohort = self.cohort
        local = read_mean_filled(self.screened.panel.take(np.append(rivals, place)), cohort.samples, run)
        x = local.columns(np.array([len(rivals)]), True, run)[:, 0]
        bend, left = cohort.residual(x * (2 - x)), cohort.y.numbers - offset
        on_covariates, sides = local.scores(cohort.basis, run), local.scores(np.array([bend, left]).T, run)
        gram = local.gram(run) - on_covariates @ on_covariates.T
        gram = np.block([[gram, sides[:, :1]], [sides[:, 0], bend @ bend]])
        basis = _orthonormal_weights(gram, DETERMINED * len(x))
        along = np.append(sides[:, 1], bend @ left) @ basis
        left -= cohort.residual(local.combine(basis[:-1, :-2] @ along[:-2, None], run)[:, 0])
        noise = np.sqrt(max(left.var() - along[-2:] @ along[-2:] / len(x), 0))
        return np.abs(along[-2:]) / max(noise, 1e-300), left

    def _distant(self, place: int, run: _core.Run) -> Array:
        """A proxy anywhere in the genome has about the lead's own marginal z, or is a clear cause."""
        gaps, count = np.abs(self.marginal_z - self.marginal_z[place]), policy.locus.lookalikes
        alike = np.argpartition(gaps, count)[:count] if count < len(gaps) else np.arange(len(gaps))
        background, samples = self.background, self.cohort.samples
        lead = self.screened.panel.take(np.array([place]))
        r = linkage(background.panel.take(slice(background.n_clear)), lead, samples, run)[:, 0]
        return np.union1d(alike, background.clear[r >= policy.test.close_proxy.at(len(samples))])

    def __call__(self, lead: Lead) -> LocusTests:
        cohort, run, clear = self.cohort, make_run(1), self.background.clear
        bins = [] if lead.is_spot_check else self._bins(lead.place)
        window = within_reach(self.screened, lead.place, bins)
        nearby = np.setdiff1d(np.intersect1d(clear, window), lead.place)
        offset = self._offset(window, run)
        promise, left = self._promise(lead.place, nearby, offset, run)
        least = least_lead_scores(len(self.screened.panel), len(clear))
        if (promise < least).all() and not lead.is_spot_check:
            return LocusTests.skipped()

        places = choose_neighbours(
            self.screened, cohort, lead.place, bins, self._distant(lead.place, run), run
        )
        near = Neighbourhood.read(self.screened, cohort, np.union1d(places, nearby), run)
        if np.isin(np.setdiff1d(places, window), self.background.places).any():
            offset = self._offset(np.union1d(places, window), run)
        own = int(np.searchsorted(near.places, lead.place))
        rivals = np.flatnonzero(np.isin(near.places, clear) & (near.places != lead.place))
        suspects = np.unique(np.concatenate([[own], rivals, _bent_suspects(near, own, left)]))
        locus = Locus(near, cohort, self.settings, offset, suspects)
        local_z = near.scores(left) / np.sqrt(np.diag(near.gram)) / max(left.std(), 1e-300)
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
