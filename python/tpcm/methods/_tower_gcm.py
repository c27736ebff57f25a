"""The generalised covariance measure, with both residuals from one regressor and one model of X."""

from dataclasses import replace
from typing import Any

import numpy as np

from tpcm.data._checks import check_count
from tpcm.engine._cross_fit import cross_fit
from tpcm.engine._fit import possible_rows
from tpcm.engine._folds import fold_labels, k_folds
from tpcm.engine._problem import Problem
from tpcm.engine._report import two_sided_result
from tpcm.engine._step import TestStep
from tpcm.inference._result import Result
from tpcm.methods._selector import Selector
from tpcm.options._docstrings import fill_doc
from tpcm.runtime._threads import Seed
from tpcm.towers._estimators import is_frozen, unfreeze


@fill_doc
class TowerGCM(Selector):
    """A signed effect, a standard error and a two-sided p-value for every variable, by cross-fitting.

    `result_.importances` holds the slope of y on the part of each variable that the others do not predict.
    With the true regression function and law of X, both frozen, nothing is split and this is the oracle GCM.

    Parameters
    ----------
    $estimator
    $x_model
    $groups
    n_folds : int, default=5
        Each fold is tested with models fitted on the others.
    $n_resamples
    $adjust
    $tail
    $selection
    $random_state
    $n_jobs
    $verbose

    Attributes
    ----------
    $results
    $first_fold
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
        problem, settings = problem.rows(), self._settings
        if unfreeze(self.x_model) is not self.x_model:
            problem = possible_rows(unfreeze(self.x_model), problem, settings)
            n_folds = 1 if is_frozen(self.estimator) else n_folds
        folds = k_folds(problem.y, n_folds, rng)
        fits = cross_fit(problem, folds, settings, rng, slopes=True)
        self.estimator_, self.x_model_ = fits.first.regressor.estimator, fits.first.x_model
        self.folds_ = fold_labels(folds)
        slopes = TestStep.of_table(problem, fits.scores, settings).test_slopes(
            problem.groups.members, fits.scores
        )
        result = two_sided_result("TowerGCM", problem, slopes, np.inf if fits.has_means else self.n_resamples)
        return replace(result, tower=fits.tower, diagnostics=fits.diagnostics)
