"""The public faces of tower PCM. `_algorithm` has the method itself."""

from typing import Any

import numpy as np
from sklearn.frozen import FrozenEstimator

from tpcm.data._checks import Array
from tpcm.data._groups import as_groups
from tpcm.data._table import as_covariates
from tpcm.engine._dependence import with_found_row_groups
from tpcm.engine._fit import Fitted, condition
from tpcm.engine._folds import Fold
from tpcm.engine._problem import Problem, as_predictors, as_problem
from tpcm.engine._settings import Settings, check_settings
from tpcm.inference._result import Result
from tpcm.methods._algorithm import test_fitted, tower_pcm
from tpcm.methods._selector import SplitSelector, finish
from tpcm.options._docstrings import fill_doc
from tpcm.options._policy import policy
from tpcm.runtime._threads import Seed, make_rng, make_run
from tpcm.towers._average import average
from tpcm.towers._build import build_tower
from tpcm.towers._estimators import unfreeze
from tpcm.towers._regressor import wrap_prefitted


@fill_doc
class TowerPCM(SplitSelector):
    """A p-value for "y depends on this variable, given all the others", from one fit of a regressor.

    The training rows give a regressor m(x) of E[y | X = x], and a law of X. For variable j, the tower
    `m_j = E[m(X) | X_-j]` averages m over that law. On the n test rows::

        R = (y - m_j) * (m - m_j),    z = sqrt(n) * mean(R) / sd(R),    p = 1 - Phi(z).

    That is Algorithm 3 of Chakraborty, Zhang and Katsevich (arXiv:2409.09512). By default both factors of R are first
    regressed on functions of the other variables, and a saddlepoint tail replaces Phi where that is too small.

    Parameters
    ----------
    $estimator
    $x_model
    $groups
    $splits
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
    $first_split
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


@fill_doc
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
    """Tower PCM's test alone, with both models already fitted. The regressor must not have seen these rows.

    Parameters
    ----------
    $X
    $y
    estimator : estimator or callable
        A fitted regressor. It takes the columns of X, or those followed by the covariates.
    x_model : model of X
        A fitted one.
    $groups
    $covariates
    $adjust
    $tail
    $row_groups
    $n_resamples
    $random_state
    $n_jobs
    $verbose

    Returns
    -------
    Result
        An entry for each column or group.
    """
    check_settings(adjust=adjust, tail=tail, n_resamples=n_resamples, n_jobs=n_jobs)
    settings = Settings(n_resamples=n_resamples, adjust=adjust, tail=tail, n_jobs=n_jobs, verbose=verbose)
    test = as_problem(
        X, y, covariates, groups, FrozenEstimator(x_model), row_groups=row_groups, least=policy.min_part
    ).rows()
    if row_groups is None:
        test = with_found_row_groups(test, 1, n_jobs)
    regressor = wrap_prefitted(estimator, test.x, test.all_covariates, test.y)
    fitted = Fitted(regressor, unfreeze(x_model), is_prefitted=True)
    return finish(test_fitted(fitted, test, settings, make_rng(random_state)), test, is_prefitted=True)


@fill_doc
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
    """The towers: each row's mean prediction when a column, or a group, is redrawn given all other columns.

    Parameters
    ----------
    $X
    estimator : estimator or callable
        A fitted regressor. It takes the columns of X, or those followed by the covariates.
    x_model : model of X
        A fitted one.
    $groups
    $covariates
    $n_resamples
    $random_state
    $n_jobs
    $verbose

    Returns
    -------
    ndarray of shape (n_samples, n_groups)
        E[m(X) | all columns outside the group].
    """
    check_settings(n_resamples=n_resamples, n_jobs=n_jobs)
    x, run = as_predictors(X, FrozenEstimator(x_model)).rows(), make_run(n_jobs)
    given = as_covariates(covariates, len(x.values))
    conditionals = condition(unfreeze(x_model), x, run)
    regressor = wrap_prefitted(estimator, x, given, None)
    tower = build_tower(regressor, x.beside(given).values[:, : regressor.n_inputs], run)
    members = as_groups(groups, x).members
    towers = average(tower, conditionals, members, n_resamples, make_rng(random_state), verbose=verbose)
    return (towers.means + tower.m[:, None] - towers.xi) / 2 if towers.sampled else towers.means
