"""All tests at one lead: of its nested sets, of its bins, and of it and its closest proxies alone."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from tpcm import _core
from tpcm._checks import Array
from tpcm._data import Table, mean_filled
from tpcm._runtime import make_run
from tpcm.engine import Settings, Tests, TestStep, Variables
from tpcm.gwas._background import Background
from tpcm.gwas._cohort import Cohort, Screened
from tpcm.gwas._leads import least_lead_score
from tpcm.gwas._neighbourhood import DETERMINED, Neighbourhood, choose_neighbours, strongest, within_reach
from tpcm.inference._policy import policy


class LocusSettings(Settings):
    @property
    def test_policy(self) -> _core.Policy:
        own = super().test_policy
        own.max_screened, own.max_scale_proxies = 0, 0
        own.max_proxies, own.max_candidates = policy.locus.max_proxies, policy.locus.max_candidates
        return own


class Lead(NamedTuple):
    place: int
    is_spot_check: bool = False  # drawn without regard to y, and tested alone


@dataclass(frozen=True)
class LocusTests:
    """Each z has a row for a test, and columns for its slope and its bend; NaN where there is none."""

    places: Array  # of the neighbourhood; empty if the lead proved too weak to test
    linkage: Array  # each one's r^2 with the lead
    n_promising: int  # how many of them go with y strongly
    sets: Array  # (sets, places): masks, each within the next
    set_z: Array
    set_ranks: Array  # see `rank_as_proxy`
    region: Array  # a mask: the widest set, with the variants of other signals too
    region_z: Array
    bin_z: Array
    variants: Array  # the places that were tested alone, from the lead on
    variant_z: Array
    status: Array
    slope: Array  # for a copy of the rarer allele
    slope_error: Array
    predicted_z: Array  # of each one's prediction from all others, which is independent of its test

    @classmethod
    def skipped(cls) -> "LocusTests":
        return cls(**dict.fromkeys(cls.__annotations__, np.empty(0, dtype=np.int64)) | {"n_promising": 0})  # type: ignore[arg-type]


class _Question(NamedTuple):
    """Does y go with what the variants outside `group` leave of `column`?"""

    column: int
    group: Array
    predictors: Array
    contrast: Array
    leftover: float


def _z_scores(columns: Array, residual: Array) -> Array:
    """Of centred columns against a residual."""
    lengths = np.maximum(np.linalg.norm(columns, axis=0), 1e-300)
    return np.asarray(residual @ columns / lengths / max(residual.std(), 1e-300))


@dataclass(frozen=True)
class _Locus:
    near: Neighbourhood
    cohort: Cohort
    settings: Settings
    offset: Array  # the fit of y to the covariates and the rest of the genome
    suspects: Array  # the columns that may matter to y, which every test is adjusted for unless it holds them

    def ask(self, column: int, group: Array) -> _Question:
        predictors = self.near.predictors(column, group, self.suspects)
        contrast = self.near.contrast(column, predictors)
        return _Question(column, group, predictors, contrast, self.near.leftover(column, contrast))

    def _closest(self, question: _Question, count: int) -> Array:
        return question.predictors[strongest(self.near.linkage[question.column, question.predictors], count)]

    def _variables(self, columns: Array) -> Variables:
        filled = self.near.values[:, columns]
        values = np.where(self.near.is_missing[:, columns], np.nan, filled)
        return Variables.of(Table.of_numbers(np.asfortranarray(values)), filled, columns)

    def _means(self, questions: list[_Question]) -> Array:
        """(rows, questions): m_G, from the offset, and the suspects and the closest proxy outside the group."""
        near = self.near
        with_y = (self.cohort.y.numbers - self.offset) @ near.values
        weights = np.zeros((len(near.places), len(questions)))
        for k, question in enumerate(questions):
            given = np.union1d(np.setdiff1d(self.suspects, question.group), self._closest(question, 1))
            weights[given, k] = np.linalg.solve(near.gram[np.ix_(given, given)], with_y[given])
        return np.asarray(self.offset[:, None] + near.combine(weights))

    def _bend(self, question: _Question) -> Array:
        suspects = np.setdiff1d(self.suspects, question.group)
        bent = np.union1d(suspects, self._closest(question, policy.locus.max_proxies))
        return self.near.bend(question.column, question.predictors, bent)

    def test(self, questions: list[_Question], with_bends: bool) -> tuple[Tests, Array]:
        """The tests of the slopes, and (questions, 2) the z of slopes and bends."""
        near, own = self.near, np.array([question.column for question in questions])
        xi = near.combine(np.column_stack([q.contrast * (q.leftover > DETERMINED) for q in questions]))
        means = self._means(questions)
        if with_bends:
            xi, means = np.column_stack([xi, *map(self._bend, questions)]), np.hstack([means, means])
        copies = xi.shape[1] // len(questions)
        xi[near.is_missing[:, np.tile(own, copies)]] = 0

        proxies = [self._closest(question, policy.locus.offered_proxies) for question in questions]
        columns = np.unique(np.concatenate([self.suspects, own, *proxies]))
        step = TestStep(
            self.cohort.y,
            self.cohort.covariates,
            self._variables(self.suspects),
            np.ones(len(self.suspects)),
            settings=self.settings,
            pooling=_core.Pooling.crossed,
        ).on_block(self._variables(columns), self.settings.run)
        groups = [np.flatnonzero(np.isin(columns, question.group)) for question in questions]
        used = list(np.searchsorted(columns, own)[:, None])
        tests = step.test_directions(groups * copies, used * copies, means, xi)
        # No regressor chose these directions, so if one is zero the other variants determine it.
        tests.status[tests.status == "unused"] = "collinear"
        z = np.full((len(questions), 2), np.nan)
        z[:, :copies] = np.where(tests.status == "tested", tests.statistic, np.nan).reshape(copies, -1).T
        return tests.take(np.arange(len(questions))), z

    def ladder(self, lead: int, sets: list[Array]) -> list[_Question]:
        """Of nested sets, those that leave clearly more of the lead than a smaller one does. X alone decides."""
        kept: list[_Question] = []
        for group in {len(group): group for group in sets}.values():
            question = self.ask(lead, group)
            if question.leftover > (policy.locus.gain * kept[-1].leftover if kept else DETERMINED):
                kept.append(question)
        return kept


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
        x = mean_filled(self.screened.panel.take(np.append(rivals, place)).values(self.cohort.samples, run))
        basis, triangle = np.linalg.qr(self.cohort.residual(np.column_stack([x, x[:, -1] * (2 - x[:, -1])])))
        basis *= np.diag(triangle) ** 2 > DETERMINED * len(x)
        left = self.cohort.y.numbers - offset
        left -= basis[:, :-2] @ (left @ basis[:, :-2])
        noise = np.std(left - basis[:, -2:] @ (left @ basis[:, -2:]))
        return np.abs(left @ basis[:, -2:]) / max(noise, 1e-300), left

    def _distant(self, place: int) -> Array:
        """A proxy anywhere in the genome has about the lead's own marginal z, or is a clear cause."""
        gaps, count = np.abs(self.marginal_z - self.marginal_z[place]), policy.locus.lookalikes
        alike = np.argpartition(gaps, count)[:count] if count < len(gaps) else np.arange(len(gaps))
        return np.union1d(alike, self.background.clear)

    def __call__(self, lead: Lead) -> LocusTests:
        rules, cohort, run, clear = policy.locus, self.cohort, make_run(1), self.background.clear
        bins = [] if lead.is_spot_check else self._bins(lead.place)
        window = within_reach(self.screened, lead.place, bins)
        rivals = np.setdiff1d(np.intersect1d(clear, window), lead.place)
        offset = self._offset(window, run)
        promise, left = self._promise(lead.place, rivals, offset, run)
        if promise.max() < least_lead_score(len(self.screened.panel), len(clear)) and not lead.is_spot_check:
            return LocusTests.skipped()

        places = choose_neighbours(self.screened, cohort, lead.place, bins, self._distant(lead.place), run)
        near = Neighbourhood.read(self.screened, cohort, np.union1d(places, rivals), run)
        if np.isin(np.setdiff1d(places, window), self.background.places).any():
            offset = self._offset(np.union1d(places, window), run)
        own = int(np.searchsorted(near.places, lead.place))
        rivals = np.flatnonzero(np.isin(near.places, clear) & (near.places != lead.place))
        local_z = left @ near.values / np.sqrt(np.diag(near.gram)) / max(left.std(), 1e-300)
        suspects = np.unique(np.concatenate([[own], rivals, _bent_suspects(near, own, left)]))
        locus = _Locus(near, cohort, self.settings, offset, suspects)

        closest = strongest(near.linkage[own] + (np.arange(len(near.places)) == own), rules.tested_alone)
        closest = closest[:1] if lead.is_spot_check else closest[near.linkage[own, closest] >= rules.clump]
        alone = [locus.ask(j, np.array([j])) for j in closest]
        ladder = [] if lead.is_spot_check else locus.ladder(own, near.nested_sets(own, rivals))
        region = [] if lead.is_spot_check else [locus.ask(own, near.nested_sets(own, rivals[:0])[-1])]
        in_bins = [
            locus.ask(own, np.flatnonzero((b.start <= near.places) & (near.places < b.stop))) for b in bins
        ]
        parts = [alone, ladder, region, in_bins]
        # The same question may come as a variant, as a set and as a bin.
        keys = [(question.column, question.group.tobytes()) for part in parts for question in part]
        distinct = dict(zip(keys, (question for part in parts for question in part), strict=True))
        tests, z = locus.test([*distinct.values()], promise[1] > rules.least_bend)
        numbers = np.array([[*distinct].index(key) for key in keys])
        of_alone, of_ladder, of_region, of_bins = np.split(
            numbers, np.cumsum([len(part) for part in parts])[:-1]
        )

        predictions = np.column_stack([np.eye(len(near.places))[q.column] - q.contrast for q in alone])
        masks = np.zeros((len(ladder + region), len(near.places)), dtype=bool)
        for mask, question in zip(masks, ladder + region, strict=True):
            mask[question.group] = True
        tests = tests.take(of_alone)
        return LocusTests(
            places=near.places,
            linkage=near.linkage[own],
            n_promising=int(np.sum(np.abs(local_z) > policy.signals.promising)),
            sets=masks[: len(ladder)],
            set_z=z[of_ladder],
            set_ranks=np.array([near.rank_as_proxy(own, question.group) for question in ladder]),
            region=masks[len(ladder) :],
            region_z=z[of_region],
            bin_z=z[of_bins],
            variants=near.places[closest],
            variant_z=z[of_alone],
            status=tests.status.astype(str),
            slope=tests.estimate / np.where(tests.status == "tested", tests.xi_variance, np.nan),
            slope_error=np.where(tests.status == "tested", tests.slope_error, np.nan),
            predicted_z=_z_scores(near.combine(predictions), left),
        )


def _bent_suspects(near: Neighbourhood, lead: int, left: Array) -> Array:
    """The columns whose heterozygotes stand out from the lead's slope. A dominant cause need not be a close proxy."""
    own = near.combine(np.eye(len(near.places))[lead])
    left = left - own * (own @ left) / max(own @ own, 1e-300)
    bends = near.heterozygosity(slice(None))
    bends -= bends.mean(axis=0)
    z = np.abs(_z_scores(bends, left))
    best = strongest(z.round(6), policy.locus.bent_suspects)
    return best[z[best] > policy.signals.promising]
