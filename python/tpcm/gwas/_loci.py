"""Takes each batch of neighbouring leads from a first look, through its neighbourhoods, to its tests."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from tpcm._checks import Array
from tpcm._runtime import make_run
from tpcm.engine import Settings
from tpcm.gwas._locus import LocusTests, Plan, plan_tests, run_plan
from tpcm.gwas._neighbourhood import (
    DETERMINED,
    Linked,
    Neighbourhood,
    choose_neighbours,
    contenders,
    strongest,
    within_reach,
)
from tpcm.gwas._own_step import OwnStep
from tpcm.gwas._questions import Locus
from tpcm.gwas._shared_step import SharedStep
from tpcm.gwas._surroundings import Surroundings
from tpcm.gwas.data._cohort import Cohort, Screened
from tpcm.gwas.screen._background import Background
from tpcm.gwas.screen._leads import least_lead_scores
from tpcm.gwas.screen._linkage import Probes
from tpcm.inference._policy import policy


class Lead(NamedTuple):
    place: int
    is_spot_check: bool = False  # drawn without regard to y, and tested alone


def _local_z(near: Neighbourhood, rivals: Array) -> Array:
    """Each column's, against what the `rivals` leave of the offset's residual."""
    slopes = near.solve(rivals, near.with_y[rivals])
    variance = max(near.residual @ near.residual - slopes @ near.with_y[rivals], 1e-300) / near.n_rows
    return np.asarray(
        (near.with_y - near.gram[:, rivals] @ slopes) / np.sqrt(np.diag(near.gram)) / np.sqrt(variance)
    )


def _bent_suspects(near: Neighbourhood, left: Array) -> Array:
    """The columns whose heterozygotes stand out in `left`. A dominant cause need not be a close proxy."""
    totals, squares, products = near.local.bend_sums(np.arange(len(near.places)), left, near.run).T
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
    def _step(self) -> OwnStep | SharedStep:
        if len(self.cohort.samples) <= policy.locus.many_rows or not self.settings.adjust:
            return OwnStep(self.cohort, self.settings)
        return SharedStep.of(self.cohort, self._offset(np.empty(0, dtype=int)), self.settings)

    @cached_property
    def _by_marginal_z(self) -> Array:
        return np.argsort(self.marginal_z, kind="stable")

    def prepare(self) -> None:
        """Makes the shared parts, before the threads would each make their own."""
        _ = self._step, self._by_marginal_z

    def _offset(self, without: Array) -> Array:
        """The fit of y to the covariates, and to the background but for those places."""
        y, run = self.cohort.y.numbers, make_run(1)
        return np.asarray(
            y - self.cohort.residual(y - self.background.predict_without(without, self.cohort, run))
        )

    def _surroundings(self, window: Array) -> Surroundings:
        offset = self._offset(window) + self._step.curves
        return Surroundings(
            self.screened, self.cohort, window, np.intersect1d(self.background.clear, window), offset
        )

    def _lookalikes(self, place: int) -> Array:
        """A proxy anywhere in the genome has about the lead's own marginal z."""
        z, order, count = self.marginal_z, self._by_marginal_z, policy.locus.lookalikes
        rank = int(np.searchsorted(z, z[place], sorter=order))
        alike = order[max(rank - count, 0) : rank + count]
        return np.sort(alike[strongest(-np.abs(z[alike] - z[place]), count)])

    def _linked(self, window: Array, leads: list[int], bins: list[list[range]]) -> Iterator[Linked]:
        """For each lead: the window, the clear causes and its lookalikes."""
        panel, samples = self.screened.panel, self.cohort.samples
        background = self.background
        probes = Probes(panel.take(np.array(leads)), samples, make_run(1))
        in_window = probes.linkage(panel.take(window))
        with_clear = probes.linkage(background.panel.take(slice(background.n_clear)))
        for k, place in enumerate(leads):
            alike = np.setdiff1d(self._lookalikes(place), window)
            with_alike = probes.linkage(panel.take(alike), slice(k, k + 1))[:, 0]
            places, first = np.unique(np.concatenate([window, background.clear, alike]), return_index=True)
            linked = Linked(places, np.concatenate([in_window[:, k], with_clear[:, k], with_alike])[first])
            if probes.are_thinned:
                # So that the choice does not hang on which samples were looked at.
                close = contenders(linked, bins[k])
                linked.r[close] = probes.exact_linkage(panel.take(places[close]), slice(k, k + 1))[:, 0]
            yield linked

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
        linkages = self._linked(common.window, [leads[k].place for k in kept], [bins[k] for k in kept])
        for k, linked in zip(kept, linkages, strict=True):
            places = choose_neighbours(screened, len(self.cohort.samples), leads[k].place, bins[k], linked)
            around = common
            if np.isin(np.setdiff1d(places, common.window), self.background.places).any():
                around = self._surroundings(np.union1d(places, common.window))
            near = Neighbourhood.read(
                screened, self.cohort, np.union1d(places, common.nearby), around.sides, near
            )
            tests[k] = self._test(leads[k], bins[k], near, promises[k])
        return tests

    @property
    def _least_scores(self) -> Array:
        return least_lead_scores(len(self.screened.panel), self.background.n_clear)

    def _test(self, lead: Lead, bins: list[range], near: Neighbourhood, promise: Array) -> LocusTests:
        clear, least = self.background.clear, self._least_scores
        own = int(np.searchsorted(near.places, lead.place))
        rivals = np.flatnonzero(np.isin(near.places, clear) & (near.places != lead.place))
        local_z = _local_z(near, rivals)
        given, weights = np.append(rivals, own), np.zeros((len(near.places), 1))
        weights[given, 0] = near.solve(given, near.with_y[given])
        left = near.residual - near.combine(weights)[:, 0]
        suspects = np.union1d(given, _bent_suspects(near, left))
        locus = Locus(near, self._step, suspects, left)
        if lead.is_spot_check:
            plan = Plan([locus.ask(own, np.array([own]))], [], [], [])
        else:
            plan = plan_tests(locus, own, rivals, bins)
            # A weak lead often owes its score to neighbours, which every test is given.
            if lead.place not in clear and promise[1] < least[1] and plan.largest_z(near, local_z) < least[0]:
                return LocusTests.skipped()
        return run_plan(locus, plan, rivals, local_z, with_bends=bool(promise[1] > policy.locus.least_bend))
