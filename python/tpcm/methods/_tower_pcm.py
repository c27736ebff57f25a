"""The public faces of tower PCM. `_algorithm` has the method itself."""

from typing import Any

import numpy as np
from sklearn.frozen import FrozenEstimator

from tpcm._checks import Array
from tpcm._data import as_covariates
from tpcm._folds import Fold
from tpcm._groups import as_groups
from tpcm._runtime import Seed, make_rng, make_run
from tpcm._settings import Settings, check_settings
from tpcm.engine import Fitted, Problem, as_problem
from tpcm.engine._dependence import with_found_row_groups
from tpcm.engine._fit import condition
from tpcm.engine._problem import as_predictors
from tpcm.inference._policy import policy
from tpcm.inference._result import Result
from tpcm.methods._algorithm import test_fitted, tower_pcm
from tpcm.methods._selector import SplitSelector, finish
from tpcm.towers._average import average
from tpcm.towers._build import build_tower
from tpcm.towers._regressor import adopt_regressor, unfreeze


class TowerPCM(SplitSelector):
    """A p-value for "y depends on this variable, given all the others", from one fit of a regressor.

    The training rows give a regressor m(x) of E[y | X = x], and a law of X. For variable j, the tower
    m_j = E[m(X) | X_-j] averages m over that law. On the n test rows,

        R = (y - m_j) * (m - m_j),    z = sqrt(n) * mean(R) / sd(R),    p = 1 - Phi(z).

    That is Algorithm 3 of Chakraborty, Zhang and Katsevich (arXiv:2409.09512). By default both factors of R are first
    regressed on functions of X_-j, and a saddlepoint tail replaces Phi where that would be too small.

    Parameters
    ----------
    estimator : anything with `fit` and `predict` (`predict_proba` for classes), or a function of X.
        None chooses among a lasso, additive splines, a forest and boosting. `FrozenEstimator` marks one as
        fitted, on other rows.
    x_model : the law of X, anything with `fit` and `resample`; it too may be frozen. None chooses.
    groups : a label for each column. Columns with one label are tested together.
    train_size : the share, or the number, of rows that both models are fitted on. The others are tested.
    n_splits : how many random splits to combine.
    n_resamples : draws for each of the two residuals, where the regressor cannot be averaged exactly.
    adjust : regress both residuals on functions of the other variables, which guards against a wrong model of X.
    tail : "normal", "saddlepoint", or "auto" to choose for each test.
    alpha, correction : the level, and "bh", "by", "bonferroni" or "holm", for `get_support` and `transform`.
    random_state : seeds the split, and every `random_state` of the two models that is None.
    n_jobs : threads; None takes the cores that the process may use. Results do not depend on it.
    verbose : show every stage on standard error. Otherwise a long stage shows, on a terminal or in a notebook.

    Attributes
    ----------
    result_, pvalues_ : a `Result`, and its p-values.
    estimator_, x_model_, train_indices_, test_indices_ : of the first split.
    """

    _takes_any_y = True

    def __init__(
        self,
        estimator: Any = None,
        x_model: Any = None,
        groups: Any = None,
        train_size: float = 0.45,
        n_splits: int = 1,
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
        self.train_size = train_size
        self.n_splits = n_splits
        self.n_resamples = n_resamples
        self.adjust = adjust
        self.tail = tail
        self.alpha = alpha
        self.correction = correction
        self.random_state = random_state
        self.n_jobs = n_jobs
        self.verbose = verbose

    def _run_split(self, problem: Problem, fold: Fold, rng: np.random.Generator) -> tuple[Result, Fitted]:
        return tower_pcm(problem, fold, self._settings, rng)


def tower_test(
    X: Any,
    y: Any,
    estimator: Any,
    x_model: Any,
    groups: Any = None,
    covariates: Any = None,
    adjust: bool = True,
    tail: str = "auto",
    *,
    row_groups: Any = None,
    n_resamples: int = 25,
    random_state: Seed = None,
    n_jobs: int | None = None,
    verbose: bool = False,
) -> Result:
    """The test alone, with both models already fitted. The regressor must not have seen these rows.

    It takes X's columns, or those followed by the covariates. The other arguments are `TowerPCM`'s.
    """
    check_settings(adjust=adjust, tail=tail, n_resamples=n_resamples, n_jobs=n_jobs)
    settings = Settings(n_resamples=n_resamples, adjust=adjust, tail=tail, n_jobs=n_jobs, verbose=verbose)
    test = as_problem(
        X, y, covariates, groups, FrozenEstimator(x_model), row_groups=row_groups, least=policy.min_part
    ).rows()
    if row_groups is None:
        test = with_found_row_groups(test, 1, n_jobs)
    regressor = adopt_regressor(estimator, test.x, test.all_covariates, test.y)
    fitted = Fitted(regressor, unfreeze(x_model), is_adopted=True)
    return finish(test_fitted(fitted, test, settings, make_rng(random_state)), test, is_adopted=True)


def tower_means(
    X: Any,
    estimator: Any,
    x_model: Any,
    groups: Any = None,
    *,
    covariates: Any = None,
    n_resamples: int = 25,
    random_state: Seed = None,
    n_jobs: int | None = None,
    verbose: bool = False,
) -> Array:
    """(n, groups): the mean prediction for each row, when a group is redrawn given all other columns."""
    check_settings(n_resamples=n_resamples, n_jobs=n_jobs)
    x, run = as_predictors(X, FrozenEstimator(x_model)).rows(), make_run(n_jobs)
    given = as_covariates(covariates, len(x.values))
    conditionals = condition(unfreeze(x_model), x, run)
    regressor = adopt_regressor(estimator, x, given, None)
    tower = build_tower(regressor, x.beside(given).values[:, : regressor.n_inputs], run)
    members = as_groups(groups, x).members
    towers = average(tower, conditionals, members, n_resamples, make_rng(random_state), verbose=verbose)
    return (towers.means + tower.m[:, None] - towers.xi) / 2 if towers.sampled else towers.means
