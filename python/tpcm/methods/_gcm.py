"""The generalised covariance measure (Shah and Peters 2020)."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from tpcm.data._checks import Array
from tpcm.data._table import Table, one_hot, one_hot_sources
from tpcm.engine._block import Scores
from tpcm.engine._fit import describe, learn_regressor
from tpcm.engine._problem import Problem
from tpcm.engine._report import two_sided_result
from tpcm.engine._step import TestStep
from tpcm.inference._diagnostics import Diagnostics
from tpcm.inference._result import Result
from tpcm.methods import _refits as refits
from tpcm.methods._selector import Selector
from tpcm.options._docstrings import fill_doc
from tpcm.outcomes import Outcome
from tpcm.runtime._threads import Seed, next_seed
from tpcm.towers._estimators import is_classifier


def _fits(table: Table, y: Outcome, estimator: Any, x_estimator: Any, seed: int, group: Array) -> Array:
    """(1 + the group's one-hot columns, n): y and each of those, fitted on the other columns."""
    rest, tested = refits.without(table, group, estimator), table.columns(group)
    fits = [refits.regress(estimator, rest, y, seed)(rest)]
    for x in one_hot(tested.values, tested.levels)[0].T:
        seen = np.flatnonzero(~np.isnan(x))
        fits.append(refits.regress_x(x_estimator, rest.rows(seen), x[seen], seed)(rest) if len(seen) else x)
    return np.array(fits)


@fill_doc
class GCM(Selector):
    """Tests the covariance of a variable and y, each less its regression on the other variables.

    It is two-sided, uses all rows, and takes 2 fits for each variable. It misses effects with no linear part.

    Parameters
    ----------
    estimator : estimator, default=None
        Regresses y, on all columns but each group's. None chooses among a lasso, additive splines, a forest and
        boosting.
    x_estimator : estimator, default=None
        Regresses functions of X on those columns. None takes `estimator`, or a like one where the other of regressor
        and classifier is needed.
    $groups
    $adjust
    $tail
    $selection
    $random_state
    $n_jobs
    $verbose

    Attributes
    ----------
    $results
    estimator_, x_model_ : estimator and None
        The unfitted learner that was used. There is no model of X.
    """

    def __init__(
        self,
        estimator: Any = None,
        *,
        x_estimator: Any = None,
        groups: Any = None,
        adjust: bool = True,
        tail: str = "auto",
        alpha: float = 0.1,
        correction: str = "bh",
        random_state: Seed = None,
        n_jobs: int | None = None,
        verbose: bool = False,
    ) -> None:
        self.estimator = estimator
        self.x_estimator = x_estimator
        self.groups = groups
        self.adjust = adjust
        self.tail = tail
        self.alpha = alpha
        self.correction = correction
        self.random_state = random_state
        self.n_jobs = n_jobs
        self.verbose = verbose

    def _check_settings(self) -> None:
        super()._check_settings()
        refits.check_refittable("GCM", estimator=self.estimator, x_estimator=self.x_estimator)
        if is_classifier(self.x_estimator):
            raise ValueError("x_estimator must be a regressor")

    def _run(self, problem: Problem, rng: np.random.Generator) -> Result:
        problem, settings, seed = problem.rows(), self._settings, next_seed(rng)
        table, groups = problem.x.beside(problem.covariates), problem.groups.members
        refits.check_width("GCM", table)
        estimator, x_estimator = self.estimator, self.x_estimator
        candidates: dict[str, float] = {}
        if estimator is None:
            regressor, candidates = learn_regressor(table, problem.y, settings, seed)
            estimator = refits.template_of(regressor.estimator)
        if x_estimator is None:
            x_estimator = refits.counterpart(estimator, classifier=False)
        self.estimator_, self.x_model_ = estimator, None

        fits = refits.for_each(
            partial(_fits, table, problem.y, estimator, x_estimator, seed), groups, settings
        )
        group_of = problem.groups.of_column[one_hot_sources(problem.x.levels)]
        x_means = np.empty((problem.n, len(group_of)))
        for g, fit in enumerate(fits):
            x_means[:, group_of == g] = fit[1:].T
        means = np.array([fit[0] for fit in fits]).T
        scores = Scores(means, strength=np.ones(len(problem.x.levels)), x_means=x_means)
        step = TestStep.of_table(problem, scores, settings)
        slopes = step.test_slopes(groups, scores)
        diagnostics = Diagnostics(
            regressor=describe(estimator),
            candidates=candidates,
            n_train=problem.n,
            n_test=problem.n,
            dropped_covariates=problem.dropped,
        )
        return replace(two_sided_result("GCM", problem, slopes), diagnostics=diagnostics)
