"""Parts any y into contrasts that the test step takes, and joins their tests. docs/outcomes.md has the formulas."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from tpcm import _core
from tpcm.data._checks import Array
from tpcm.engine._block import Scores
from tpcm.engine._martingales import martingale_residuals
from tpcm.engine._problem import Problem
from tpcm.engine._step import Tests
from tpcm.options._policy import policy
from tpcm.outcomes import Quantitative
from tpcm.outcomes._base import Scale
from tpcm.outcomes._cox import RiskSets
from tpcm.outcomes._many_classes import ManyClasses
from tpcm.outcomes._survival import Survival
from tpcm.outcomes._two_classes import TwoClasses

# A forest can give a row's own class no chance, so each class gets this share of its frequency.
_CLASS_FLOOR = 0.02


class Contrast(NamedTuple):
    """A y of numbers or of two classes, on some of the rows. Under the null, the contrasts' scores are uncorrelated."""

    rows: Array | slice
    problem: Problem
    scores: Scores
    name: str = ""

    def for_core(self) -> _core.Contrast:
        y, none = self.problem.y, np.empty(0, dtype=int)
        rows = none if isinstance(self.rows, slice) else self.rows
        marginal = y.marginal if isinstance(y, _LogRankScores) else none
        return _core.Contrast(
            y.numbers,
            y.null_law,
            y.row_group_numbers,
            rows,
            y.regresses_on_tower,
            marginal,
            none if y.weights is None else y.weights,
        )


@dataclass(frozen=True)
class _LogRankScores(Quantitative):
    marginal: Array  # the residuals given nothing
    # The expected events grow with a row's own time, so they are no function of X.
    regresses_on_tower = False


def _of_classes(problem: Problem, y: ManyClasses, scores: Scores) -> Iterator[Contrast]:
    """Each class against all commoner ones, among the rows of those classes alone."""
    assert scores.xi is not None
    shares = np.bincount(y.values.astype(int), minlength=len(y.labels)) / problem.n
    order = [k for k in np.argsort(shares, kind="stable") if shares[k] > 0]
    least_rows = policy.min_rows + problem.covariate_matrix().shape[1]
    for rank, k in enumerate(order[:-1]):
        left = order[rank:]
        rows = np.flatnonzero(np.isin(y.values, left))
        if rank and len(rows) < least_rows:
            return
        means = np.maximum(scores.means[rows][:, :, left], 0) + _CLASS_FLOOR * shares[left]
        xi, total = scores.xi[rows][:, :, left], means.sum(axis=2)
        risk = means[:, :, 0] / total
        part = problem.rows(rows)
        is_class = TwoClasses(
            1.0 * (part.y.values == k), [0, 1], Scale(), row_groups=part.y.row_groups, weights=part.y.weights
        )
        of_class = replace(
            scores,
            means=risk,
            xi=(xi[:, :, 0] - risk * xi.sum(axis=2)) / total,
            expected=None if scores.expected is None else scores.expected[rows],
            x_means=None if scores.x_means is None else scores.x_means[rows],
        )
        yield Contrast(rows if rank else slice(None), replace(part, y=is_class), of_class, str(y.labels[k]))


def _of_survival(
    problem: Problem, y: Survival, groups: Sequence[Array], scores: Scores, adjust: bool
) -> Contrast:
    """y less each group's means is the martingale residual of a Cox model that lacks the group."""
    residuals = martingale_residuals(problem, y, groups, scores, bool(adjust))
    return Contrast(
        slice(None),
        replace(
            problem,
            y=_LogRankScores(y.values, RiskSets(y.event, y.time).log_rank_scores(), row_groups=y.row_groups),
        ),
        replace(scores, means=y.values[:, None] - residuals),
    )


def contrasts_of(
    problem: Problem, groups: Sequence[Array], scores: Scores, adjust: bool
) -> Iterator[Contrast]:
    """The first has all rows. `scores` are those of the groups, which may overlap."""
    if isinstance(problem.y, ManyClasses):
        yield from _of_classes(problem, problem.y, scores)
    elif isinstance(problem.y, Survival):
        yield _of_survival(problem, problem.y, groups, scores, adjust)
    else:
        yield Contrast(slice(None), problem, scores)


def join_learned(parts: Sequence[Tests], contrasts: Sequence[Contrast]) -> Tests:
    """One test from each contrast's."""
    if len(parts) == 1:
        return parts[0]
    outcomes = [contrast.problem.y for contrast in contrasts]
    return Tests.of(
        _core.join_learned(
            zip(*(part.records() for part in parts), strict=True),
            [len(y.values) for y in outcomes],
            [y.values.var() for y in outcomes],
            outcomes[0].row_groups is None,
        )
    )
