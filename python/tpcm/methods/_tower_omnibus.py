"""A slope, a bend and tower PCM's learned direction, each tested on every row, in one p-value."""

from dataclasses import replace
from typing import Any, Self

import numpy as np
from sklearn.frozen import FrozenEstimator

from tpcm.data._checks import check_count
from tpcm.engine._cross_fit import cross_fit
from tpcm.engine._factors import factor_codes, with_commonest_levels
from tpcm.engine._fit import learn_x_model, possible_rows
from tpcm.engine._folds import cyclic_folds, fold_labels, k_folds
from tpcm.engine._held_out import HeldOutLaw, needs_refits
from tpcm.engine._omnibus import TableOmnibus
from tpcm.engine._problem import Problem
from tpcm.inference._result import Result
from tpcm.methods._selector import Selector
from tpcm.options._docstrings import fill_doc
from tpcm.runtime._progress import progress_bar
from tpcm.runtime._threads import Seed, next_seed
from tpcm.towers._estimators import is_frozen


@fill_doc
class TowerOmnibus(Selector):
    """A p-value for "y depends on this variable, given all the others", for any kind of effect, from every row.

    This is the default method. It tests for a linear effect, a curved one, and whatever pattern your model has
    learned. With the tower `m_j = E[m(X) | X_-j]` of the regressor m, the residual `y - m_j` is tested against::

        slope     x_j - E[x_j | X_-j], as least squares does
        bend      b(x_j) - E[b(x_j) | X_-j], for a Gaussian bump b
        learned   m(X) - m_j, as TowerPCM does

    A category or group of many columns is also tested by a variance component, and any variable for an interaction
    with a binary column. The weighted Simes rule joins the p-values.

    Where the others nearly determine a variable, it is also tested within ever larger sets of its proxies, and
    `result_.signals` lists the smallest sets of which at least one variable matters. The result also has credible
    sets, signed slopes, and each variable's share of y's variation.

    Parameters
    ----------
    $estimator
    $x_model
    $groups
    n_folds : int, default=5
        The number of fits of the regressor. Each is on half of the other folds, so that no two folds train each other.
        An odd number gives each as many rows. A frozen regressor needs no folds.
    $n_resamples
    $tail
    $selection
    $random_state
    $n_jobs
    $verbose

    Attributes
    ----------
    $results
    $first_fold

    Examples
    --------
    >>> X, y, support = tpcm.datasets.make_additive(random_state=0)
    >>> selector = tpcm.TowerOmnibus(random_state=0).fit(X, y)
    >>> text = selector.result_.summary()
    >>> kept = selector.transform(X)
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

    @fill_doc
    def fit(
        self, X: Any, y: Any, covariates: Any = None, row_groups: Any = None, sample_weight: Any = None
    ) -> Self:
        """Test each column, or group of columns, of X.

        Parameters
        ----------
        $X
        $y
        $covariates
        $row_groups
        sample_weight : array-like of shape (n_samples,), default=None
            Each row's inverse chance of being sampled. The tests, slopes and gains are then those of the population. A
            weight of zero drops its row.

        Returns
        -------
        self
            The fitted selector.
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
        result = TableOmnibus(problem, folds, fits, law, settings, rng, factors).run(
            self.alpha, self.correction
        )
        return replace(result, tower=fits.tower, diagnostics=fits.diagnostics)
