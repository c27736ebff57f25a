"""A slope, a bend and tower PCM's learned direction, each tested on every row, in one p-value."""

from dataclasses import replace
from typing import Any, Self

import numpy as np
from sklearn.frozen import FrozenEstimator

from tpcm._checks import check_count
from tpcm._folds import cyclic_folds, fold_labels, k_folds
from tpcm._progress import progress_bar
from tpcm._runtime import Seed, next_seed
from tpcm.engine import Problem
from tpcm.engine._cross_fit import cross_fit
from tpcm.engine._factors import factor_codes, with_commonest_levels
from tpcm.engine._fit import learn_x_model, possible_rows
from tpcm.engine._held_out import HeldOutLaw, needs_refits
from tpcm.engine._omnibus import Omnibus
from tpcm.inference._result import Result
from tpcm.methods._selector import Selector
from tpcm.towers._regressor import is_frozen


class TowerOmnibus(Selector):
    """A p-value for "y depends on this variable, given all the others", for any kind of effect, from every row.

    With the tower m_j = E[m(X) | X_-j], the residual y - m_j is tested against three directions:

        slope     x_j - E[x_j | X_-j], as least squares does
        bend      b(x_j) - E[b(x_j) | X_-j], for a bounded parabola b
        learned   m(X) - m_j, as `TowerPCM` does

    Their p-values are joined by the weighted Simes rule, with weights that the other variables' scores suggest. The
    law of X is fitted on all rows, and each row's law is that without it. Each fold's m is fitted on half of the
    other folds, so that no two folds train each other: their scores are then uncorrelated, and can be summed.

    Where the others nearly determine a variable, it is also tested within ever larger sets of its proxies.
    `result_.signals` lists the smallest sets of which at least one variable matters, given all outside the set.

    `result_.drivers` names the direction behind each p-value. `result_.importances` holds the signed slope, and
    `result_.intervals` its 95% interval. `result_.gains` holds the share of y's variation that each variable
    explains given the others, and `result_.gain_intervals` its 95% interval.

    Parameters
    ----------
    n_folds : the number of fits of the regressor. An odd number gives each fold as many training rows.

    The other parameters and the attributes are `TowerPCM`'s. `estimator_` is the first fold's, and `folds_` gives
    each row's fold. A frozen estimator, which must not have seen these rows, needs no folds.
    """

    _takes_any_y = True

    def __init__(
        self,
        estimator: Any = None,
        x_model: Any = None,
        groups: Any = None,
        *,
        n_folds: int = 5,
        n_resamples: int = 25,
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
        self.tail = tail
        self.alpha = alpha
        self.correction = correction
        self.random_state = random_state
        self.n_jobs = n_jobs
        self.verbose = verbose

    def fit(
        self, X: Any, y: Any, covariates: Any = None, row_groups: Any = None, sample_weight: Any = None
    ) -> Self:
        """As `TowerPCM.fit`. `sample_weight`, of shape (rows,), has each row's inverse chance of being sampled.

        The tests, slopes and gains are then those of the population. A weight of zero drops its row.
        """
        return self._fit(X, y, covariates, row_groups, sample_weight)

    @property
    def _absorbs_factors(self) -> bool:
        return self.x_model is None

    def _run(self, problem: Problem, rng: np.random.Generator) -> Result:
        n_folds = check_count("n_folds", self.n_folds, 2, problem.n // 2)
        problem, settings = problem.rows(), replace(self._settings, is_omnibus=True)
        factors = factor_codes(problem.x) if self._absorbs_factors else {}
        if factors:
            merged = with_commonest_levels(problem.x, factors)
            problem = replace(
                problem, x=merged, unmerged=problem.x, regresses_on_unmerged=self.estimator is not None
            )
        # The law of X sees no y, so one fit on all rows serves every fold, once each row is taken out of it.
        with progress_bar(self.verbose, "model of X", total=1) as bar:
            self.x_model_ = learn_x_model(problem.x, problem.x, settings, next_seed(rng))
            bar.update()
        problem = possible_rows(self.x_model_, problem, settings)
        if is_frozen(self.estimator):
            folds = k_folds(
                problem.y, n_folds if needs_refits(self.x_model_, problem.n, settings) else 1, rng
            )
        else:
            folds = cyclic_folds(problem.y, n_folds, rng)
        law = HeldOutLaw.of(self.x_model_, problem.x, folds, settings, rng)

        fixed_law = replace(settings, x_model=FrozenEstimator(self.x_model_))
        fits = cross_fit(problem, folds, fixed_law, rng, law_of_fold=law.of_fold)
        self.estimator_ = fits.first.regressor.estimator
        self.folds_ = fold_labels(folds) if folds[0].is_cyclic else np.zeros(problem.n, dtype=int)
        result = Omnibus(problem, folds, fits, law, settings, rng, factors).run(self.alpha, self.correction)
        return replace(result, tower=fits.tower, diagnostics=fits.diagnostics)
