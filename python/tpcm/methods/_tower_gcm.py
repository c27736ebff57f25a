"""The generalised covariance measure, with both residuals from one regressor and one model of X."""

from dataclasses import replace
from typing import Any

import numpy as np

from tpcm._checks import check_count
from tpcm._data import one_hot_sources
from tpcm._runtime import Seed, make_run, next_seed, progress_bar
from tpcm.inference._diagnostics import r_squared
from tpcm.inference._result import Result
from tpcm.methods._covariance import covariance_result
from tpcm.methods._fitting import HeldOut, fit_both, possible_rows
from tpcm.methods._problem import Problem, assign_folds
from tpcm.methods._selector import Selector
from tpcm.towers._average import average
from tpcm.towers._regressor import is_frozen, unfreeze


class TowerGCM(Selector):
    """A signed effect, a standard error and a two-sided p-value for every variable, by cross-fitting.

    `result_.importances` holds the slope of y on the part of each variable that the others do not predict.
    With the true regression function and law of X, both frozen, nothing is split and this is the oracle GCM.

    Parameters
    ----------
    n_folds : each fold is tested with models fitted on the others.

    The other parameters and the attributes are `TowerPCM`'s. `estimator_` and `x_model_` are the first
    fold's, and `folds_` gives each row's fold.
    """

    def __init__(
        self,
        estimator: Any = None,
        x_model: Any = None,
        groups: Any = None,
        *,
        n_folds: int = 5,
        n_resamples: int = 25,
        adjust: bool = True,
        tail: str = "auto",
        alpha: float = 0.1,
        correction: str = "bh",
        random_state: Seed = None,
        n_jobs: int | None = None,
        verbose: bool = False,
    ) -> None:
        self.estimator = estimator
        self.x_model = x_model
        self.groups = groups
        self.n_folds = n_folds
        self.n_resamples = n_resamples
        self.adjust = adjust
        self.tail = tail
        self.alpha = alpha
        self.correction = correction
        self.random_state = random_state
        self.n_jobs = n_jobs
        self.verbose = verbose

    def _run(self, problem: Problem, rng: np.random.Generator) -> Result:
        n_folds = check_count("n_folds", self.n_folds, 2, problem.n // 2)
        problem = problem.rows(np.arange(problem.n))
        if unfreeze(self.x_model) is not self.x_model:
            problem = possible_rows(unfreeze(self.x_model), problem, self.n_jobs)
            n_folds = 1 if is_frozen(self.estimator) else n_folds
        self.folds_, members = assign_folds(problem.y, n_folds, rng), problem.groups.members
        m, means = np.empty(problem.n), np.empty((problem.n, len(members)))
        x_means = np.empty((problem.n, len(one_hot_sources(problem.x.levels))))
        expected = np.empty_like(x_means) if np.isnan(problem.x.values).any() else None
        strength = np.zeros(len(problem.x.levels))
        for fold in progress_bar(self.verbose, "folds", range(n_folds)):
            test, train = np.flatnonzero(self.folds_ == fold), np.flatnonzero(self.folds_ != fold)
            fitted = fit_both(
                self.estimator, self.x_model, problem, train, next_seed(rng), self.n_jobs, False
            )
            held = HeldOut(fitted, problem.rows(test), self.n_jobs)
            towers = average(held.tower, held.conditionals, members, self.n_resamples, rng)
            m[test], means[test] = held.scaled(held.tower.m), held.scaled(towers.means)
            x_means[test] = held.one_hot_means(members, self.n_resamples, rng)
            if expected is not None:
                expected[test] = held.expected(rng)
            strength += held.strength(towers.xi)
            if fold == 0:
                self.estimator_, self.x_model_ = fitted.regressor.estimator, fitted.x_model
                diagnostics, tower = (
                    held.diagnose()[1],
                    held.tower.name + (", by draws" if towers.sampled else ""),
                )
        diagnostics = replace(diagnostics, regressor_r2=r_squared(problem.y.numbers, m), n_test=problem.n)
        run = make_run(self.n_jobs)
        return covariance_result(
            "TowerGCM",
            problem,
            means,
            x_means,
            strength,
            self.adjust,
            self.tail,
            run,
            diagnostics,
            tower,
            expected,
            cross_fitted=n_folds > 1,
            draws=np.inf if held.conditionals.has_means else self.n_resamples,
        )
