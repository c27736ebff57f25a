"""Warnings that the regressor may know the y of the rows that it is tested on."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from tpcm.data._checks import warn
from tpcm.engine._fit import describe
from tpcm.engine._problem import Problem
from tpcm.inference._result import Result
from tpcm.learners._choose import held_out_scores
from tpcm.learners._defaults import default_learners
from tpcm.towers._estimators import is_frozen, unfreeze
from tpcm.towers._feed import as_numbers

_PERFECT_R2 = 0.999  # measured data seldom have so little noise
# A model that has seen the rows gives most of what it uses a p-value below this level, and beats the default
# learners' R^2 by more than this. They are tried on at most so many rows, which keeps the check quick.
_LEAK_LEVEL = 0.01
_LEAK_R2 = 0.2
_LEAK_ROWS = 2000


def warn_if_not_refitted(estimator: Any) -> None:
    if is_frozen(estimator) and unfreeze(estimator) is estimator:
        warn(
            f"{describe(estimator)} cannot be refitted, so it is used as it is, and must not have seen these rows or "
            "the p-values are wrong; if it has not, wrap it in sklearn.frozen.FrozenEstimator, and otherwise pass "
            "an unfitted estimator"
        )


def _honest_scores(problem: Problem) -> Iterator[float]:
    """The held-out R^2 of each default learner on these rows, as it is asked for."""
    part = problem.rows(np.unique(np.linspace(0, problem.n - 1, _LEAK_ROWS).astype(int)))
    table = part.x.beside(part.covariates)
    feed, y = as_numbers(table).filling_from(table), part.y
    if y.variance > 0:
        yield from held_out_scores(
            default_learners(y), feed(feed.filled(table.values)), y.default_target, y.variance
        )


def warn_if_too_good(result: Result, problem: Problem, is_prefitted: bool) -> None:
    """A model that has seen the rows beats any that has not, and makes whatever it uses look like a cause."""
    fit = result.diagnostics.regressor_r2
    if fit > _PERFECT_R2:
        warn(
            f"the regressor's held-out R^2 of {fit:.4f} is too good to be true of most data; check that no column was "
            "computed from y, that no rows repeat, and that it has not seen these rows"
        )
        return
    pvalues = result.pvalues[result.status == "tested"]
    if not (is_prefitted and fit > _LEAK_R2 and 2 * np.sum(pvalues < _LEAK_LEVEL) > len(pvalues)):
        return
    scores = []
    for score in _honest_scores(problem):
        if fit - max(score, 0) <= _LEAK_R2:
            return
        scores.append(score)
    if scores:
        warn(
            f"the regressor's R^2 of {fit:.2f} looks too good to be true, since no default learner passes "
            f"{max(scores):.2f} on these rows; if it has seen them, the p-values are wrong"
        )
