"""The tests within one neighbourhood, each of what the variants outside a group leave of a variant in it."""

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
from scipy.special import chdtrc, gammaln

from tpcm._checks import Array
from tpcm.engine import Tests
from tpcm.gwas._neighbourhood import DETERMINED, Neighbourhood, strongest
from tpcm.gwas._own_step import Hypothesis, Offer, OwnStep
from tpcm.gwas._shared_step import SharedStep
from tpcm.inference._policy import policy

# Directions are taken for copies if they differ by less than this share of their sums of squares.
_COPIES = 1e-9


def _key(column: int, group: Array) -> tuple[int, bytes]:
    return column, group.tobytes()


class Question(NamedTuple):
    """Does y go with what the variants outside `group` leave of `column`?"""

    column: int
    group: Array
    predictors: Array
    contrast: Array
    leftover: float

    @property
    def key(self) -> tuple[int, bytes]:
        return _key(self.column, self.group)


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
    if (tail := chdtrc(freedom, square)) > 0:
        log_p = np.log(tail)
    else:
        # So far out, the tail is twice the density.
        log_p = (freedom / 2 - 1) * np.log(square / 2) - square / 2 - gammaln(freedom / 2)
    return float(-log_p / np.log(10) - (len(questions) - 1) * np.log10(len(questions[0].group)))


def _best_sum(near: Neighbourhood, parts: list[Hypothesis]) -> Hypothesis:
    """Of the directions of one group, the sum that goes most with what m_G leaves of y."""
    given, weights = parts[0].given, np.column_stack([part.weights for part in parts])
    with_y = near.with_y - near.gram[:, given] @ near.solve(given, near.with_y[given])
    slopes = np.linalg.lstsq(weights.T @ near.gram @ weights, weights.T @ with_y, _COPIES)[0]
    own = np.unique(np.concatenate([part.own for part in parts]))
    return parts[0]._replace(own=own, weights=weights @ slopes)


@dataclass(frozen=True)
class Locus:
    near: Neighbourhood
    step: OwnStep | SharedStep
    suspects: Array  # the columns that may matter to y, which every test is adjusted for unless it holds them
    left: Array  # of y, after the offset, the lead and the clear causes
    _asked: dict[tuple[int, bytes], Question] = field(default_factory=dict, init=False)

    def ask(self, column: int, group: Array) -> Question:
        """The same question may come as a variant, as a set and as a bin."""
        key = _key(column, group)
        if key not in self._asked:
            predictors = self.near.predictors(column, group, self.suspects)
            contrast = self.near.contrast(column, predictors)
            self._asked[key] = Question(
                column, group, predictors, contrast, self.near.leftover(column, contrast)
            )
        return self._asked[key]

    def _closest(self, question: Question, count: int) -> Array:
        return question.predictors[strongest(self.near.linkage[question.column, question.predictors], count)]

    def _given(self, question: Question, n_proxies: int) -> Array:
        """The suspects, and the closest proxies, outside the group."""
        is_given = self.near.mask(self.suspects)
        is_given[question.group], is_given[self._closest(question, n_proxies)] = False, True
        return np.flatnonzero(is_given)

    def _slope(self, question: Question) -> Hypothesis:
        weights = question.contrast * (question.leftover > DETERMINED)
        return Hypothesis(question.group, np.array([question.column]), self._given(question, 1), weights)

    def _with_bends(
        self, questions: list[Question], slopes: list[Hypothesis]
    ) -> tuple[Neighbourhood, list[Hypothesis]]:
        """The slopes, and then what all slopes and the closest others' bends leave of each variant's own bend."""
        others = [self._given(question, policy.locus.max_proxies) for question in questions]
        bent = np.unique(np.concatenate([*others, *(slope.own for slope in slopes)]))
        near, count, bends = self.near.with_bends(bent), len(self.near.places), []
        for question, slope, given in zip(questions, slopes, others, strict=True):
            own = count + int(np.searchsorted(bent, question.column))
            predictors = np.concatenate(
                [question.predictors, slope.own, count + np.searchsorted(bent, given)]
            )
            contrast = near.contrast(own, predictors)
            bends.append(slope._replace(weights=contrast * (near.leftover(own, contrast) > DETERMINED)))
        return near, [slope._replace(weights=np.append(slope.weights, 0 * bent)) for slope in slopes] + bends

    def _offer(self, questions: list[Question], joint: list[Question]) -> Offer:
        """The suspects that are near or linked to a tested variant. m_G and the law take out the others."""
        near, own = self.near, np.array([question.column for question in questions])
        distance = np.abs(near.places[self.suspects, None] - near.places[own]).min(axis=1)
        linkage = near.linkage[self.suspects][:, own]
        is_close = (distance <= policy.genome.flank) | (linkage.max(axis=1) > policy.locus.adjusted)
        suspects = self.suspects[is_close][strongest(linkage[is_close, 0], len(linkage))]
        proxies = [
            np.append(q.column, self._closest(q, policy.locus.offered_proxies)) for q in questions + joint
        ]
        return Offer(suspects, np.unique(np.concatenate([suspects, *proxies])), self.left)

    def answer(
        self, parts: list[list[Question]], joint: list[Question], with_bends: bool
    ) -> tuple[list[Answers], Array]:
        """For each list; and the joint strength, unless `joint` is empty. Those share a group."""
        listed = {question.key: question for part in parts for question in part}
        distinct = listed | {question.key: question for question in joint}
        number, questions = {key: k for k, key in enumerate(distinct)}, [*distinct.values()]
        near, hypotheses = self.near, [self._slope(question) for question in questions]
        if with_bends:
            near, hypotheses = self._with_bends(questions, hypotheses)
        starts = range(0, len(hypotheses), len(questions))  # of the slopes, and of any bends
        tested = [hypotheses[start + k] for start in starts for k in range(len(listed))]
        if joint:
            tested.append(
                _best_sum(near, [hypotheses[start + number[q.key]] for start in starts for q in joint])
            )
        tests = self.step.test(near, tested, self._offer([*listed.values()], joint))
        scores = np.where(tests.status == "tested", tests.statistic, np.nan)
        z = np.full((len(listed), 2), np.nan)
        z[:, : len(starts)] = scores[: len(starts) * len(listed)].reshape(len(starts), -1).T
        answers = [
            Answers(tests, z).take(np.array([number[q.key] for q in part], dtype=int)) for part in parts
        ]
        return answers, np.array([_joint_strength(joint, len(starts), scores[-1])] if joint else [])

    def ladder(self, lead: int, sets: list[Array]) -> list[Question]:
        """Of nested sets, those that leave clearly more of the lead than a smaller one does. X alone decides."""
        kept: list[Question] = []
        for group in sets:
            question = self.ask(lead, group)
            if question.leftover > (policy.locus.gain * kept[-1].leftover if kept else DETERMINED):
                kept.append(question)
        return kept
