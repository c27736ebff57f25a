"""The public methods that all models of X share."""

from abc import ABC, abstractmethod
from typing import Any, Self

import numpy as np
from sklearn.base import BaseEstimator, clone
from sklearn.exceptions import NotFittedError

from tpcm import _core
from tpcm.data._checks import Array, check_count, listing
from tpcm.data._groups import as_groups
from tpcm.data._table import Levels, Table, as_table
from tpcm.models._laws import Conditionals, Query
from tpcm.options._docstrings import fill_doc
from tpcm.runtime._threads import Seed, make_rng, make_run, next_seed


class Model(BaseEstimator, ABC):
    n_jobs: int | None
    _levels: Levels | None = None

    @abstractmethod
    def _fit(self, table: Table) -> None: ...

    @abstractmethod
    def _condition(self, values: Array, run: _core.Run) -> Conditionals: ...

    @abstractmethod
    def _sample(self, n: int, rng: np.random.Generator) -> Array: ...

    @abstractmethod
    def _knockoffs(self, values: Array, rng: np.random.Generator) -> Array: ...

    @abstractmethod
    def _state(self) -> dict[str, Array]:
        """The arrays of a saved model, by name."""

    @abstractmethod
    def _restore(self, *args: Any, **kwargs: Any) -> None:
        """Checks and takes the arrays of `_state`, as keywords. They may come from a damaged file."""

    @fill_doc
    def fit(self, X: Any, y: Any = None) -> Self:
        """Fit the distribution of the rows of X.

        Parameters
        ----------
        $model_X
        y : None, default=None
            Ignored.

        Returns
        -------
        self
            The fitted model.
        """
        table = as_table(X)
        if len(table.values) < 2:
            raise ValueError(f"{type(self).__name__} needs at least 2 rows, but X has 1 sample")
        self._fit(table)
        self._levels = table.levels if table.categorical else None
        self.n_features_in_: int | None = table.values.shape[1]
        self.__dict__.pop("feature_names_in_", None)
        if table.labels is not None:
            self.feature_names_in_ = np.array(table.names, dtype=object)
        return self

    def _refitted(self, table: Table) -> "Model":
        """A model like this one, of other rows."""
        return clone(self).fit(table)

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, "n_features_in_")

    def _check_fitted(self) -> None:
        if not self.__sklearn_is_fitted__():
            raise NotFittedError(
                f"this {type(self).__name__} is not fitted; call fit, or use from_parameters"
            )

    def _table(self, X: Any) -> Table:
        self._check_fitted()
        table = as_table(X, known=self._levels)
        p = table.values.shape[1]
        if self.n_features_in_ not in (None, p):
            raise ValueError(f"X has {p} columns, but this {type(self).__name__} has {self.n_features_in_}")
        known = getattr(self, "feature_names_in_", None)
        if known is not None and table.labels is not None and table.names != list(known):
            raise ValueError(
                f"X must have the columns that the model was fitted on, in order: {listing(known)}"
            )
        return table

    @fill_doc
    def score_samples(self, X: Any) -> Array:
        """The log-likelihood of each row's observed values.

        Parameters
        ----------
        $model_X

        Returns
        -------
        ndarray of shape (n_samples,)
            Natural logarithms.
        """
        density = self._condition(self._table(X).values, make_run(self.n_jobs)).log_density()
        assert density is not None
        return density

    @fill_doc
    def score(self, X: Any, y: Any = None) -> float:
        """The mean log-likelihood of a row.

        Parameters
        ----------
        $model_X
        y : None, default=None
            Ignored.

        Returns
        -------
        float
            The mean of `score_samples`.
        """
        return float(self.score_samples(X).mean())

    @fill_doc
    def sample(self, n: int, random_state: Seed = None) -> Array:
        """Draw new rows.

        Parameters
        ----------
        n : int
            How many.
        $random_state

        Returns
        -------
        ndarray of shape (n, n_features)
            The rows.
        """
        self._check_fitted()
        return self._sample(check_count("n", n, 0), make_rng(random_state))

    @fill_doc
    def conditional_means(self, X: Any, groups: Any = None) -> Array:
        """Predict each column from all columns outside its group.

        Parameters
        ----------
        $model_X
        $groups

        Returns
        -------
        ndarray of shape (n_samples, n_features)
            The conditional means.
        """
        table = self._table(X)
        members = as_groups(groups, table).members
        means = self._condition(table.values, make_run(self.n_jobs)).means([Query(g, g) for g in members])
        return means if groups is None else means[:, np.argsort(np.concatenate(members))]

    @fill_doc
    def resample(self, X: Any, columns: Any, n_draws: int, random_state: Seed = None) -> Array:
        """Draw some columns anew, jointly, given all the others.

        Parameters
        ----------
        $model_X
        columns : array-like of shape (n_columns,)
            Their numbers or names.
        n_draws : int
            The draws for each row.
        $random_state

        Returns
        -------
        ndarray of shape (n_draws, n_samples, n_columns)
            The draws.
        """
        table = self._table(X)
        names, p = table.names, table.values.shape[1]
        asked = np.array([names.index(c) if c in names else c for c in np.atleast_1d(columns).tolist()])
        if asked.ndim != 1 or asked.dtype.kind not in "iu" or not ((asked >= -p) & (asked < p)).all():
            raise ValueError(f"columns must be numbers or names of X's {p} columns, not {columns!r}")
        group, order = np.unique(asked % p, return_inverse=True)
        if len(group) < len(asked):
            raise ValueError(f"columns must not repeat, but is {columns!r}")
        conditionals = self._condition(table.values, make_run(self.n_jobs))
        seed = next_seed(make_rng(random_state))
        return conditionals.draws(Query(group, group), check_count("n_draws", n_draws), seed)[:, :, order]

    @fill_doc
    def knockoffs(self, X: Any, random_state: Seed = None) -> Array:
        """Draw model-X knockoffs.

        Parameters
        ----------
        $model_X
        $random_state

        Returns
        -------
        ndarray of shape (n_samples, n_features)
            A copy of X that is exchangeable with it, column by column, under this model.
        """
        # A generator of its own, since X may have been drawn with the same seed.
        rng = np.random.default_rng(next_seed(make_rng(random_state)))
        return self._knockoffs(self._table(X).values, rng)


def parameter(name: str, value: Any, *dimensions: int) -> Array:
    """A finite float64 copy with one of the given numbers of dimensions."""
    try:
        array = np.array(value, dtype=np.float64, order="C")
    except (TypeError, ValueError) as error:
        raise ValueError(f"{name} must be a rectangular array of numbers") from error
    if array.ndim not in dimensions:
        raise ValueError(
            f"{name} must have {' or '.join(map(str, dimensions))} dimensions, not shape {array.shape}"
        )
    if not np.isfinite(array).all():
        raise ValueError(f"{name} holds NaN or infinite values")
    return array
