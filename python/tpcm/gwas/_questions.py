"""The tests within one neighbourhood, each of what the variants outside a group leave of a variant in it."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.stats import chi2

from tpcm import _core
from tpcm._checks import Array
from tpcm._data import Table
from tpcm.engine import Settings, Tests, TestStep, Variables
from tpcm.gwas._cohort import Cohort
from tpcm.gwas._neighbourhood import DETERMINED, Neighbourhood, strongest
from tpcm.gwas._shared_step import Factors, SharedStep, Tested
from tpcm.inference._policy import policy

# Directions are taken for copies if they differ by less than this share of their sums of squares.
_COPIES = 1e-12


class LocusSettings(Settings):
    @property
    def test_policy(self) -> _core.Policy:
        own = super().test_policy
        own.max_screened, own.max_scale_proxies = 0, 0
        own.max_proxies, own.max_candidates = policy.locus.max_proxies, policy.locus.max_candidates
        own.xi_correlation = policy.locus.xi_correlation
        return own


class Question(NamedTuple):
    """Does y go with what the variants outside `group` leave of `column`?"""

    column: int
    group: Array
    predictors: Array
    contrast: Array
    leftover: float

    @property
    def key(self) -> tuple[int, bytes]:
        return self.column, self.group.tobytes()


class Answers(NamedTuple):
    """An entry for each question."""

    slopes: Tests
    z: Array  # (questions, 2) of the slope and the bend; NaN where there is none

    def take(self, numbers: Array) -> "Answers":
        return Answers(self.slopes.take(numbers), self.z[numbers])


def _joint_strength(questions: list[Question], directions_each: int, z: float) -> float:
    """-log10 p of the best sum of the directions of several variants in one group, by Scheffe's bound.

    Any variant of the group could have been each but the first, and the p-value counts so many times over.
    """
    square, freedom = z**2 if z > 0 else 0, directions_each * len(questions)
    log_p = chi2.logsf(square, freedom)
    if np.isinf(log_p):
        # So far out, the tail is twice the density.
        log_p = np.log(2) + chi2.logpdf(square, freedom)
    return float(-log_p / np.log(10) - (len(questions) - 1) * np.log10(len(questions[0].group)))


@dataclass(frozen=True)
class Locus:
    near: Neighbourhood
    cohort: Cohort
    settings: Settings
    offset: Array  # the fit of y to the covariates and the rest of the genome
    suspects: Array  # the columns that may matter to y, which every test is adjusted for unless it holds them
    left: Array  # of y, after the offset, the lead and the clear causes
    shared: SharedStep | None  # with many rows

    def ask(self, column: int, group: Array, contrast: Array | None = None) -> Question:
        predictors = self.near.predictors(column, group, self.suspects)
        contrast = self.near.contrast(column, predictors) if contrast is None else contrast
        return Question(column, group, predictors, contrast, self.near.leftover(column, contrast))

    def _closest(self, question: Question, count: int) -> Array:
        return question.predictors[strongest(self.near.linkage[question.column, question.predictors], count)]

    def _variables(self, columns: Array) -> Variables:
        filled = self.near.values(columns) if self.near.local.has_gaps() else None
        return Variables.of(Table.of_numbers(self.near.values(columns, filled=False)), filled, columns)

    def _given(self, question: Question) -> Array:
        """The columns of m_G: the suspects, and the closest proxy, outside the group."""
        return np.union1d(np.setdiff1d(self.suspects, question.group), self._closest(question, 1))

    def _means(self, questions: list[Question]) -> Array:
        """(rows, questions): m_G, which starts from the offset."""
        near = self.near
        weights = np.zeros((len(near.places), len(questions)))
        for k, given in enumerate(map(self._given, questions)):
            weights[given, k] = near.solve(given, near.with_y[given])
        means = near.combine(weights)
        means += self.offset[:, None]
        return means

    def _bends(self, questions: list[Question]) -> Array:
        linear, bent = [], []
        for question in questions:
            suspects = np.setdiff1d(self.suspects, question.group)
            others = np.union1d(suspects, self._closest(question, policy.locus.max_proxies))
            linear.append(np.append(question.predictors, question.column))
            bent.append(np.append(others, question.column))
        return self.near.bends(linear, bent)

    def _slopes(self, questions: list[Question]) -> Array:
        weights = [question.contrast * (question.leftover > DETERMINED) for question in questions]
        return self.near.combine(np.column_stack(weights))

    def _directions(self, questions: list[Question], with_bends: bool) -> Array:
        """(rows, directions): the slopes, and then any bends. A row without the variant's call plays no part."""
        xi = self._slopes(questions)
        if with_bends:
            xi = np.vstack([xi.T, self._bends(questions).T]).T
        if self.near.local.has_gaps():
            own = np.array([question.column for question in questions] * (1 + with_bends))
            xi[np.isnan(self.near.values(own, filled=False))] = 0
        return xi

    def _adjusted_for(self, own: Array) -> Array:
        """The suspects that are near or linked to one of these columns. m_G and the law take out the others."""
        near = self.near
        distance = np.abs(near.places[self.suspects, None] - near.places[own]).min(axis=1)
        linkage = near.linkage[np.ix_(self.suspects, own)].max(axis=1)
        return np.asarray(
            self.suspects[(distance <= policy.genome.flank) | (linkage > policy.locus.adjusted)]
        )

    def _test(self, questions: list[Question], means: Array, xi: Array) -> Tests:
        """Of a direction for each question."""
        own = np.array([question.column for question in questions])
        proxies = [self._closest(question, policy.locus.offered_proxies) for question in questions]
        suspects = self._adjusted_for(own)
        columns = np.unique(np.concatenate([suspects, own, *proxies]))
        if self.shared is None:
            step = TestStep(
                self.cohort.y,
                self.cohort.covariates,
                self._variables(suspects),
                np.ones(len(suspects)),
                settings=self.settings,
                pooling=_core.Pooling.crossed,
            )
        else:
            paired = suspects[strongest(self.near.linkage[own[0], suspects], policy.test.max_paired)]
            factors = Factors(paired, np.setdiff1d(columns, paired), self.left)
            tested = Tested([q.group for q in questions], [self._given(q) for q in questions], means, xi)
            self.shared.take_out_terms(self.near, factors, tested)
            # The proxies are left only to guard against their gaps.
            step, columns = self.shared.step, columns if self.near.local.has_gaps() else np.unique(own)
        step = step.on_block(self._variables(columns), self.settings.run)
        groups = [np.flatnonzero(np.isin(columns, question.group)) for question in questions]
        tests = step.test_directions(groups, list(np.searchsorted(columns, own)[:, None]), means, xi)
        # No regressor chose these directions, so if one is zero the other variables determine it.
        tests.status[tests.status == "unused"] = "collinear"
        return tests

    def answer(
        self, parts: list[list[Question]], joint: list[Question], with_bends: bool
    ) -> tuple[list[Answers], Array]:
        """For each list; and the joint strength, unless `joint` is empty.

        The same question may come as a variant, as a set and as a bin, and is tested once. The `joint` ones share
        a group, and the first of them is in a list.
        """
        distinct = {question.key: question for part in parts for question in part}
        number = {key: k for k, key in enumerate(distinct)}
        questions, copies = [*distinct.values()], 1 + with_bends
        tested, means = questions * copies + joint[:1], self._means(questions)
        if len(tested) > len(questions):
            means = means.T[[number[question.key] for question in tested]].T
        xi = self._directions(questions, with_bends)
        if joint:
            directions = self._directions(joint, with_bends)
            with_y = directions.T @ (self.cohort.y.numbers - means[:, -1])
            xi = np.vstack(
                [xi.T, directions @ np.linalg.lstsq(directions.T @ directions, with_y, _COPIES)[0]]
            ).T
        tests = self._test(tested, means, xi)
        scores = np.where(tests.status == "tested", tests.statistic, np.nan)
        z = np.full((len(questions), 2), np.nan)
        z[:, :copies] = scores[: copies * len(questions)].reshape(copies, -1).T
        answers = [
            Answers(tests, z).take(np.array([number[q.key] for q in part], dtype=int)) for part in parts
        ]
        return answers, np.array([_joint_strength(joint, copies, scores[-1])] if joint else [])

    def ladder(self, lead: int, sets: list[Array]) -> list[Question]:
        """Of nested sets, those that leave clearly more of the lead than a smaller one does. X alone decides."""
        kept: list[Question] = []
        near, sets = self.near, [*{len(group): group for group in sets}.values()]
        is_given_all = len(near.places) <= near.most_predictors
        contrasts = near.nested_contrasts(lead, sets) if is_given_all else [None] * len(sets)
        for group, contrast in zip(sets, contrasts, strict=True):
            question = self.ask(lead, group, contrast)
            if question.leftover > (policy.locus.gain * kept[-1].leftover if kept else DETERMINED):
                kept.append(question)
        return kept
