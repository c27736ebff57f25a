"""The scikit-learn selector that every method is, and the split-fit-test skeleton."""

import secrets
from abc import ABC, abstractmethod
from dataclasses import fields, replace
from typing import Any, Self

import numpy as np
from sklearn.base import BaseEstimator
from sklearn.feature_selection import SelectorMixin
from sklearn.utils.validation import check_is_fitted

from tpcm.data._checks import Array, check_count, recorded_warnings
from tpcm.data._table import check_aligned
from tpcm.engine._dependence import with_found_row_groups
from tpcm.engine._fit import Fitted
from tpcm.engine._folds import Fold, repeated_splits
from tpcm.engine._leaks import warn_if_not_refitted, warn_if_too_good
from tpcm.engine._problem import Problem, as_problem
from tpcm.engine._settings import Settings, check_settings
from tpcm.inference._diagnostics import warn_of_weakness
from tpcm.inference._result import Result, merge_splits
from tpcm.options._docstrings import fill_doc
from tpcm.runtime._progress import progress_bar
from tpcm.runtime._threads import Seed, make_rng
from tpcm.towers._estimators import is_frozen


def finish(result: Result, problem: Problem, *, is_prefitted: bool) -> Result:
    """`is_prefitted` says that the regressor was fitted elsewhere."""
    warn_if_too_good(result, problem, is_prefitted)
    warn_of_weakness(
        result.diagnostics,
        result.names,
        result.status,
        result.leftover_variance,
        has_signals=result._nested is not None,
    )
    return replace(result, diagnostics=replace(result.diagnostics, outcome=problem.y.name))


class Selector(SelectorMixin, BaseEstimator, ABC):
    estimator: Any
    alpha: float
    random_state: Seed
    n_jobs: int | None
    verbose: bool
    # Whether it tests the contrasts of several classes, and of survival.
    _takes_any_y = False

    @property
    def _absorbs_factors(self) -> bool:
        """Whether categories with many levels are taken as fixed effects."""
        return False

    @abstractmethod
    def _run(self, problem: Problem, rng: np.random.Generator) -> Result:
        """Also sets `estimator_` and `x_model_`."""

    def _check_settings(self) -> None:
        check_settings(**self.get_params(deep=False))

    @property
    def _settings(self) -> Settings:
        given = self.get_params(deep=False)
        return Settings(
            **{field.name: given[field.name] for field in fields(Settings) if field.name in given}
        )

    @fill_doc
    def fit(self, X: Any, y: Any, covariates: Any = None, row_groups: Any = None) -> Self:
        """Test each column, or group of columns, of X.

        Parameters
        ----------
        $X
        $y
        $covariates
        $row_groups

        Returns
        -------
        self
            The fitted selector.
        """
        return self._fit(X, y, covariates, row_groups)

    def _fit(self, X: Any, y: Any, covariates: Any, row_groups: Any, sample_weight: Any = None) -> Self:
        with recorded_warnings() as messages:
            problem = self._problem(X, y, covariates, row_groups, sample_weight)
            # A report names the seed that repeats the fit.
            self._seed = secrets.randbelow(2**31) if self.random_state is None else self.random_state
            warn_if_not_refitted(self.estimator)
            result = finish(
                self._run(problem, make_rng(self._seed)), problem, is_prefitted=is_frozen(self.estimator)
            )
        result = replace(result, diagnostics=replace(result.diagnostics, warnings=tuple(messages)))
        self.result_ = replace(result, alpha=self.alpha, correction=getattr(self, "correction", "bh"))
        self.pvalues_, self._group_of_column = self.result_.pvalues, problem.groups.of_column
        self._given = {
            "y": str(name) if isinstance(name := getattr(y, "name", None), str) else "y",
            "covariates": problem.covariates.names,
            "n_row_groups": 0 if problem.y.row_groups is None else len(np.unique(problem.y.row_groups)),
            "is_weighted": problem.y.weights is not None,
        }
        self.n_features_in_ = len(problem.x.levels)
        self.__dict__.pop("feature_names_in_", None)
        if problem.x.labels is not None and all(isinstance(label, str) for label in problem.x.labels):
            self.feature_names_in_ = np.array(problem.x.labels, dtype=object)
        return self

    def _problem(self, X: Any, y: Any, covariates: Any, row_groups: Any, sample_weight: Any) -> Problem:
        self._check_settings()
        problem = as_problem(
            X,
            y,
            covariates,
            getattr(self, "groups", None),
            getattr(self, "x_model", None),
            row_groups=row_groups,
            takes_many_levels=self._absorbs_factors,
        )
        if not (problem.y.has_mean or self._takes_any_y):
            raise ValueError(
                f"{type(self).__name__} takes a y of numbers or two classes, not of {problem.y.name}; use TowerOmnibus "
                "or TowerPCM"
            )
        if sample_weight is not None:
            check_aligned(X=X, y=y, sample_weight=sample_weight)
            problem = problem.weighted(sample_weight)
        if row_groups is None:
            problem = with_found_row_groups(
                problem, check_count("n_folds", getattr(self, "n_folds", 2), 2), self.n_jobs
            )
        return problem

    @fill_doc
    def transform(self, X: Any) -> Any:
        """Keep the selected columns.

        Parameters
        ----------
        $X

        Returns
        -------
        array or data frame of shape (n_samples, n_selected)
            The columns that pass `alpha` and `correction`, each given all the others.
        """
        try:
            return super().transform(X)
        except np.exceptions.DTypePromotionError:
            # Dates and numbers share no type of array but that of objects.
            return super().transform(X.astype(object))

    def _get_support_mask(self) -> Array:
        check_is_fitted(self, "result_")
        return self.result_.select(self.alpha, getattr(self, "correction", "bh"))[self._group_of_column]

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = tags.input_tags.sparse = True
        tags.target_tags.required = True
        return tags


class SplitSelector(Selector):
    train_size: float
    n_splits: int

    @abstractmethod
    def _run_split(self, problem: Problem, fold: Fold, rng: np.random.Generator) -> tuple[Result, Fitted]: ...

    def _run(self, problem: Problem, rng: np.random.Generator) -> Result:
        results: list[Result] = []
        splits = repeated_splits(problem.y, self.train_size, self.n_splits, rng)
        for fold in progress_bar(self.verbose and self.n_splits > 1, "splits", splits, self.n_splits):
            result, fitted = self._run_split(problem, fold, rng)
            if not results:
                self.estimator_, self.x_model_ = fitted.regressor.estimator, fitted.x_model
                self.train_indices_, self.test_indices_ = fold.train, fold.test
            results.append(result)
        return merge_splits(results)
