"""Warnings that the regressor may know the y of the rows that it is tested on."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from tpcm._checks import warn
from tpcm.engine._fit import describe
from tpcm.engine._problem import Problem
from tpcm.inference._policy import policy
from tpcm.inference._result import Result
from tpcm.learners._choose import held_out_scores
from tpcm.learners._defaults import default_learners
from tpcm.towers._estimators import is_frozen, unfreeze
from tpcm.towers._feed import as_numbers


def warn_if_not_refitted(estimator: Any) -> None:
    if is_frozen(estimator) and unfreeze(estimator) is estimator:
        warn(
            f"{describe(estimator)} cannot be refitted, so it is used as it is, and must not have seen these rows or "
            "the p-values are wrong; if it has not, wrap it in sklearn.frozen.FrozenEstimator, and otherwise pass "
            "an unfitted estimator"
        )


def _honest_scores(problem: Problem) -> Iterator[float]:
    """The held-out R^2 of each default learner on these rows, as it is asked for."""
    part = problem.rows(np.unique(np.linspace(0, problem.n - 1, policy.advice.leak_rows).astype(int)))
    table = part.x.beside(part.covariates)
    feed, y = as_numbers(table).filling_from(table), part.y
    if y.variance > 0:
        yield from held_out_scores(
            default_learners(y), feed(feed.filled(table.values)), y.default_target, y.variance
        )


def warn_if_too_good(result: Result, problem: Problem, is_adopted: bool) -> None:
    """A model that has seen the rows beats any that has not, and makes whatever it uses look like a cause."""
    rules, fit = policy.advice, result.diagnostics.regressor_r2
    if fit > rules.perfect_r2:
        warn(
            f"the regressor's held-out R^2 of {fit:.4f} is too good to be true of most data; check that no column was "
            "computed from y, that no rows repeat, and that it has not seen these rows"
        )
        return
    pvalues = result.pvalues[result.status == "tested"]
    if not (is_adopted and fit > rules.leak_r2 and 2 * np.sum(pvalues < rules.leak_level) > len(pvalues)):
        return
    scores = []
    for score in _honest_scores(problem):
        if fit - max(score, 0) <= rules.leak_r2:
            return
        scores.append(score)
    if scores:
        warn(
            f"the regressor's R^2 of {fit:.2f} looks too good to be true, since no default learner passes "
            f"{max(scores):.2f} on these rows; if it has seen them, the p-values are wrong"
        )
