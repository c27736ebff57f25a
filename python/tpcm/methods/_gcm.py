"""The generalised covariance measure (Shah and Peters 2020)."""

from typing import Any

import numpy as np

from tpcm._checks import Array
from tpcm._data import Response, Table, one_hot, one_hot_sources
from tpcm._runtime import Seed, make_run, next_seed
from tpcm.inference._diagnostics import Diagnostics
from tpcm.inference._result import Result
from tpcm.methods._covariance import covariance_result
from tpcm.methods._fitting import describe, learn_regressor
from tpcm.methods._problem import Problem
from tpcm.methods._refits import (
    check_refittable,
    check_width,
    for_each,
    regress,
    regress_x,
    template_of,
    twin,
    without,
)
from tpcm.methods._selector import Selector
from tpcm.towers._regressor import is_classifier


def _fits(table: Table, y: Response, columns: Array, estimator: Any, x_estimator: Any, seed: int) -> Array:
    """(1 + the group's one-hot columns, n): y and each of those, fitted on the other columns."""
    rest, group = without(table, columns, estimator), table.columns(columns)
    fits = [regress(estimator, rest, y, seed)(rest)]
    for x in one_hot(group.values, group.levels)[0].T:
        seen = np.flatnonzero(~np.isnan(x))
        fits.append(regress_x(x_estimator, rest.rows(seen), x[seen], seed)(rest) if len(seen) else x)
    return np.array(fits)


class GCM(Selector):
    """Tests the covariance of a variable and y, each less its regression on the other variables.

    It is two-sided, uses all rows, and takes 2 fits for each variable. It misses effects with no linear part.

    Parameters
    ----------
    estimator : regresses y on all columns but each group.
    x_estimator : regresses each column likewise. None takes `estimator`, or the like of it if it is a classifier.

    The other parameters and the attributes are `TowerPCM`'s. `estimator_` is the unfitted learner that was
    used, and `x_model_` is None.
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
        check_refittable("GCM", estimator=self.estimator, x_estimator=self.x_estimator)
        if is_classifier(self.x_estimator):
            raise ValueError("x_estimator must be a regressor")

    def _run(self, problem: Problem, rng: np.random.Generator) -> Result:
        problem, seed, members = problem.rows(np.arange(problem.n)), next_seed(rng), problem.groups.members
        table, estimator = problem.x.beside(problem.covariates), self.estimator
        scores: dict[str, float] = {}
        check_width("GCM", table)
        if estimator is None:
            regressor, scores = learn_regressor(None, table, problem.y, seed, self.n_jobs, self.verbose)
            estimator = template_of(regressor.estimator)
        x_estimator = twin(estimator, classifier=False) if self.x_estimator is None else self.x_estimator
        jobs = ((table, problem.y, columns, estimator, x_estimator, seed) for columns in members)
        fits = for_each(_fits, jobs, len(members), self.n_jobs, self.verbose)
        source = one_hot_sources(problem.x.levels)
        x_means = np.empty((problem.n, len(source)))
        for g, fit in enumerate(fits):
            x_means[:, problem.groups.of_column[source] == g] = fit[1:].T
        self.estimator_, self.x_model_ = estimator, None
        diagnostics = Diagnostics(
            describe(estimator),
            candidates=scores,
            n_train=problem.n,
            n_test=problem.n,
            dropped_covariates=problem.dropped,
        )
        means, strength = np.array([fit[0] for fit in fits]).T, np.ones(len(problem.x.levels))
        return covariance_result(
            "GCM",
            problem,
            means,
            x_means,
            strength,
            self.adjust,
            self.tail,
            make_run(self.n_jobs),
            diagnostics,
        )
