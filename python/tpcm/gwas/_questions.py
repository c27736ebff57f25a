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
from tpcm.inference._policy import policy


class LocusSettings(Settings):
    @property
    def test_policy(self) -> _core.Policy:
        own = super().test_policy
        own.max_screened, own.max_scale_proxies = 0, 0
        own.max_proxies, own.max_candidates = policy.locus.max_proxies, policy.locus.max_candidates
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


@dataclass(frozen=True)
class Locus:
    near: Neighbourhood
    cohort: Cohort
    settings: Settings
    offset: Array  # the fit of y to the covariates and the rest of the genome
    suspects: Array  # the columns that may matter to y, which every test is adjusted for unless it holds them

    def ask(self, column: int, group: Array) -> Question:
        predictors = self.near.predictors(column, group, self.suspects)
        contrast = self.near.contrast(column, predictors)
        return Question(column, group, predictors, contrast, self.near.leftover(column, contrast))

    def _closest(self, question: Question, count: int) -> Array:
        return question.predictors[strongest(self.near.linkage[question.column, question.predictors], count)]

    def _variables(self, columns: Array) -> Variables:
        filled = self.near.values(columns) if self.near.local.has_gaps() else None
        return Variables.of(Table.of_numbers(self.near.values(columns, filled=False)), filled, columns)

    def _means(self, questions: list[Question]) -> Array:
        """(rows, questions): m_G, from the offset, and the suspects and the closest proxy outside the group."""
        near = self.near
        with_y = near.scores(self.cohort.y.numbers - self.offset)
        weights = np.zeros((len(near.places), len(questions)))
        for k, question in enumerate(questions):
            given = np.union1d(np.setdiff1d(self.suspects, question.group), self._closest(question, 1))
            weights[given, k] = np.linalg.solve(near.gram[np.ix_(given, given)], with_y[given])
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

    def _test(self, questions: list[Question], means: Array, xi: Array) -> Tests:
        """Of a direction for each question."""
        own = np.array([question.column for question in questions])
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
        tests = step.test_directions(groups, list(np.searchsorted(columns, own)[:, None]), means, xi)
        # No regressor chose these directions, so if one is zero the other variants determine it.
        tests.status[tests.status == "unused"] = "collinear"
        return tests

    def answer(self, parts: list[list[Question]], with_bends: bool) -> list[Answers]:
        """For each list. The same question may come as a variant, as a set and as a bin, and is tested once."""
        distinct = {question.key: question for part in parts for question in part}
        questions, copies = [*distinct.values()], 1 + with_bends
        means = np.tile(self._means(questions).T, (copies, 1)).T
        tests = self._test(questions * copies, means, self._directions(questions, with_bends))
        z = np.full((len(questions), 2), np.nan)
        z[:, :copies] = np.where(tests.status == "tested", tests.statistic, np.nan).reshape(copies, -1).T
        number = {key: k for k, key in enumerate(distinct)}
        return [Answers(tests, z).take(np.array([number[q.key] for q in part], dtype=int)) for part in parts]

    def joint_strength(self, question: Question, others: Array, with_bends: bool) -> float:
        """-log10 p of the best sum of the directions of several variants in the group, by Scheffe's bound.

        Any variant of the group could have been each of the `others`, and the p-value counts so many times over.
        """
        questions = [question, *(self.ask(column, question.group) for column in others)]
        directions, means = self._directions(questions, with_bends), self._means([question])
        xi = directions @ np.linalg.lstsq(directions, self.cohort.y.numbers[:, None] - means)[0]
        test = self._test([question], means, xi)
        square = max(test.statistic[0], 0) ** 2 if test.status[0] == "tested" else 0
        freedom = directions.shape[1]
        log_p = chi2.logsf(square, freedom)
        if np.isinf(log_p):
            # So far out, the tail is twice the density.
            log_p = np.log(2) + chi2.logpdf(square, freedom)
        return float(-log_p / np.log(10) - len(others) * np.log10(len(question.group)))

    def ladder(self, lead: int, sets: list[Array]) -> list[Question]:
        """Of nested sets, those that leave clearly more of the lead than a smaller one does. X alone decides."""
        kept: list[Question] = []
        for group in {len(group): group for group in sets}.values():
            question = self.ask(lead, group)
            if question.leftover > (policy.locus.gain * kept[-1].leftover if kept else DETERMINED):
                kept.append(question)
        return kept
