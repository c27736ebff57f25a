"""A sparse additive model of penalised splines."""

from typing import Any, Self

import numpy as np
from scipy.interpolate import BSpline
from sklearn.base import BaseEstimator, RegressorMixin
from sklearn.utils.validation import check_is_fitted, validate_data

from tpcm import _core
from tpcm.data._checks import Array, check_count, check_number
from tpcm.options._docstrings import fill_doc
from tpcm.runtime._threads import make_run

_DEGREE = 3


@fill_doc
class AdditiveSplines(RegressorMixin, BaseEstimator):
    """A sum of one smooth function a column, with most of them zero.

    Each function is a cubic spline, constant beyond its column's 1% and 99% quantiles. Empirical Bayes sets
    how wiggly they are and how many are in the model, so there is nothing to cross-validate.

    Parameters
    ----------
    n_knots : int, default=4
        Interior knots, at quantiles of each column.
    threshold : float, default=0.3
        A column whose posterior probability of mattering is below this is left out.
    max_iter : int, default=30
        The most passes over the columns.
    $n_jobs

    Attributes
    ----------
    support_, inclusion_ : ndarray of shape (n_features,)
        Whether each column is in the model, and its posterior probability.
    intercept_ : float
        The prediction is this plus the sum of `term(j, X[:, j])`.
    """

    def __init__(
        self, n_knots: int = 4, threshold: float = 0.3, max_iter: int = 30, *, n_jobs: int | None = None
    ) -> None:
        self.n_knots = n_knots
        self.threshold = threshold
        self.max_iter = max_iter
        self.n_jobs = n_jobs

    def fit(self, X: Any, y: Any) -> Self:
        """Fit the functions.

        Parameters
        ----------
        X : array-like of shape (n_samples, n_features)
            Numbers, with none missing.
        y : array-like of shape (n_samples,)
            Numbers.

        Returns
        -------
        self
            The fitted model.
        """
        X, y = validate_data(self, X, y, dtype=np.float64, y_numeric=True, ensure_min_samples=2)
        designs, bases = self._bases(X)
        threshold = check_number("threshold", self.threshold, 0, 1)
        passes, run = check_count("max_iter", self.max_iter), make_run(self.n_jobs)
        weights, self.inclusion_ = _core.fit_additive(
            designs, np.asarray(y, dtype=np.float64), threshold, passes, run
        )
        self.support_, self.intercept_, self.n_iter_ = weights.any(axis=1), float(y.mean()), self.max_iter
        self._curves = {}
        for j in np.flatnonzero(self.support_).tolist():
            low, high, knots, coefficients = bases[j]
            self._curves[j] = (low, high), BSpline(knots, coefficients @ weights[j], _DEGREE)
        return self

    def _bases(self, X: Array) -> tuple[Array, list[_core.SplineBasis]]:
        """First the functions' values, (columns, functions, rows)."""
        knots = check_count("n_knots", self.n_knots, 0, 100)
        return _core.spline_bases(X, knots, knots + 1 if knots else _DEGREE, make_run(self.n_jobs))

    def _held_out_error(self, X: Array, y: Array, folds: Array) -> float:
        """`folds` has each row's number."""
        designs, run = self._bases(X)[0], make_run(self.n_jobs)
        return _core.cross_validate_additive(designs, y, folds, self.threshold, self.max_iter, run)

    def term(self, j: int, x: Array) -> Array:
        """Evaluate one column's function.

        Parameters
        ----------
        j : int
            The column.
        x : ndarray
            Its values, in any shape.

        Returns
        -------
        ndarray
            Of the same shape.
        """
        if j not in self._curves:
            return np.zeros(np.shape(x))
        (low, high), spline = self._curves[j]
        return np.asarray(spline(np.clip((x - low) / (high - low), 0, 1)))

    def predict(self, X: Any) -> Array:
        """Sum the functions.

        Parameters
        ----------
        X : array-like of shape (n_samples, n_features)
            Numbers, with none missing.

        Returns
        -------
        ndarray of shape (n_samples,)
            The predictions.
        """
        check_is_fitted(self)
        X = validate_data(self, X, dtype=np.float64, reset=False)
        return sum((self.term(j, X[:, j]) for j in self._curves), np.full(len(X), self.intercept_))
