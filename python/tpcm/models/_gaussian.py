"""A multivariate normal law of X."""

import copy
from collections.abc import Sequence
from typing import Any, Self

import numpy as np
from scipy import linalg, sparse

from tpcm import _core
from tpcm.data._checks import Array, check_choice, check_count, listing
from tpcm.data._table import Table, check_finite, mean_filled
from tpcm.models import _precision
from tpcm.models._base import Model, parameter
from tpcm.models._laws import Conditionals, Law, NormalLaw, Query
from tpcm.models._precision import Precision
from tpcm.options._docstrings import fill_doc
from tpcm.runtime._threads import make_run

_IMPUTATION_ROUNDS = 5


class GaussianConditionals(Conditionals):
    """The kernels work on standardised columns. A column that was constant has scale 0, and stays constant."""

    def __init__(self, model: "Gaussian", values: Array, run: _core.Run) -> None:
        self._model, self._run, self._kernel = model, run, model._standard.kernel()
        self.z = check_finite(Table(values, None, []), "X").values - model.mean_
        self.z /= model._unit

    def on_rows(self, rows: Array) -> "GaussianConditionals":
        part = copy.copy(self)
        part.z = Table.of_numbers(self.z).rows(rows).values
        return part

    def moments(self, queries: Sequence[Query]) -> tuple[Array, Array]:
        """Means and standard deviations."""
        means, variances = self._kernel.moments(self.z, [query.as_lists() for query in queries], self._run)
        wanted = np.concatenate([query.wanted for query in queries])
        scale = self._model.scale_[wanted]
        means *= scale
        means += self._model.mean_[wanted]
        return means, np.multiply(np.sqrt(variances, out=variances), scale, out=variances)

    def block(self, query: Query) -> tuple[Array, Array]:
        """Of g wanted columns: means, (n, g), and covariances, (n, g, g) or (1, g, g) if all rows share them."""
        group, wanted = query
        shared = not np.delete(np.isnan(self.z).any(axis=0), group).any()
        means, covariances = self._kernel.block(self.z, group.tolist(), shared, self._run)
        scale, kept = self._model.scale_[wanted], np.searchsorted(group, wanted)
        covariances = covariances.reshape(-1, len(group), len(group))[:, kept][:, :, kept]
        return self._model.mean_[wanted] + scale * means[:, kept], covariances * np.outer(scale, scale)

    def means(self, queries: Sequence[Query]) -> Array:
        return self.moments(queries)[0]

    def laws(self, queries: Sequence[Query]) -> list[Law]:
        means, sds = self.moments(queries)
        return [NormalLaw(mean, sd) for mean, sd in zip(means.T, sds.T, strict=True)]

    def draws(self, query: Query, n_draws: int, seed: int) -> Array:
        z = self._kernel.resample(self.z, query.group.tolist(), n_draws, seed, self._run)
        z = z.reshape(n_draws, len(self.z), -1)[:, :, np.searchsorted(query.group, query.wanted)]
        return self._model.mean_[query.wanted] + self._model.scale_[query.wanted] * z

    def log_density(self) -> Array:
        return self._model._standard.log_density(self.z) - ~np.isnan(self.z) @ np.log(self._model._unit)

    def completed(self, rng: np.random.Generator) -> Array:
        """z, with each row's missing entries drawn given its observed ones."""
        missing = np.isnan(self.z)
        if not missing.any():
            return self.z
        # A draw from the model, moved by the conditional mean of its own error, is a conditional draw.
        fresh = self._model._standard.sample(len(self.z), rng)
        gaps = np.flatnonzero(missing.any(axis=0))
        fresh[:, gaps] += self._kernel.moments(
            self.z - fresh, [([j], [j]) for j in gaps.tolist()], self._run
        ).means
        return np.where(missing, fresh, self.z)


@fill_doc
class Gaussian(Model):
    """A multivariate normal law. NaN is missing.

    Parameters
    ----------
    precision : {"shrinkage", "glasso", "banded", "auto"}, default="shrinkage"
        "shrinkage" pulls the correlations towards zero, and "glasso" is the graphical lasso; both cross-validate their
        strength and allow more columns than rows. "banded" ties each column to its neighbours alone, in time and memory
        linear in the columns. "auto" takes "shrinkage" or "banded" by held-out likelihood.
    bandwidth : int, default=None
        The neighbours on each side for "banded". None chooses from 0 to 20.
    $n_jobs

    Attributes
    ----------
    mean_, scale_ : ndarray of shape (n_features,)
        Each column's mean and standard deviation.
    bandwidth_, penalty_ : int and float
        What the fit chose; None where one does not apply.
    """

    _method = ""  # what `precision` came to, if the model was fitted here

    def __init__(
        self, precision: str = "shrinkage", bandwidth: int | None = None, *, n_jobs: int | None = None
    ) -> None:
        self.precision = precision
        self.bandwidth = bandwidth
        self.n_jobs = n_jobs

    @classmethod
    def from_parameters(cls, mean: Any, covariance: Any) -> Self:
        """Make a fitted model from its parameters.

        Parameters
        ----------
        mean : array-like of shape (n_features,)
            Each column's.
        covariance : array-like of shape (n_features, n_features)
            It must be positive definite.

        Returns
        -------
        self
            The fitted model.
        """
        mean, covariance = parameter("mean", mean, 1), parameter("covariance", covariance, 2)
        if covariance.shape != (len(mean), len(mean)) or not len(mean):
            raise ValueError(f"mean has {len(mean)} entries, but covariance has shape {covariance.shape}")
        scale = np.sqrt(np.maximum(np.diag(covariance), 1e-300))
        correlation = covariance / scale / scale[:, None]
        if not np.allclose(correlation, correlation.T, atol=1e-6):
            raise ValueError("covariance must be symmetric")
        try:
            entries = linalg.cho_solve(linalg.cho_factor(correlation), np.eye(len(mean)))
        except ValueError:
            raise ValueError(
                "covariance must be positive definite; drop redundant columns, or add a little to its diagonal"
            ) from None
        model = cls()
        model._restore(mean, scale, precision=(entries + entries.T) / 2)
        return model

    @property
    def _unit(self) -> Array:
        """What standardises each column."""
        return np.where(self.scale_ > 0, self.scale_, 1.0)

    @property
    def precision_(self) -> Any:
        """ndarray of shape (n_features, n_features): the precision matrix; a SciPy sparse array if banded."""
        inverse = sparse.diags_array(1 / self._unit)
        return inverse @ self._standard.matrix @ inverse

    def _state(self) -> dict[str, Array]:
        key = "bands" if self._standard.banded else "precision"
        return {"mean": self.mean_, "scale": self.scale_, key: self._standard.entries}

    def _restore(self, mean: Any, scale: Any, precision: Any = None, bands: Any = None, **_: Any) -> None:
        self.mean_, self.scale_ = parameter("mean", mean, 1), parameter("scale", scale, 1)
        is_banded, p = bands is not None, len(self.mean_)
        entries = parameter("precision", bands if is_banded else precision, 2)
        fits = 1 <= entries.shape[1] <= p if is_banded else np.array_equal(entries, entries.T)
        if len(self.scale_) != p or len(entries) != p or not p or not fits or (self.scale_ < 0).any():
            raise ValueError("the mean, scale and precision do not describe one Gaussian model")
        self._standard = Precision(entries, is_banded)
        _root = self._standard.root  # raises unless the precision is positive definite
        self.bandwidth_ = entries.shape[1] - 1 if is_banded else None
        self.penalty_: float | None = None
        self.n_features_in_ = p

    def _estimate(self, z: Array, method: str) -> None:
        self.bandwidth_ = self.penalty_ = None
        self._method = method
        if method == "banded":
            width = _precision.choose_bandwidth(z) if self.bandwidth is None else self.bandwidth
            if check_count("bandwidth", width, 0) > len(z) - 2 and width < z.shape[1]:
                raise ValueError(f"bandwidth={width} needs more than {len(z)} rows; choose a smaller one")
            self._standard = _precision.banded(z, width)
            self.bandwidth_ = self._standard.entries.shape[1] - 1
        elif method == "glasso":
            self._standard, self.penalty_ = _precision.glasso(z)
        else:
            self._standard, self.penalty_ = _precision.shrunk(z, make_run(self.n_jobs))

    def _fit(self, table: Table) -> None:
        check_choice("precision", self.precision, ("shrinkage", "glasso", "banded", "auto"))
        if table.categorical:
            names = listing(table.names[j] for j in table.categorical)
            raise ValueError(f"Gaussian cannot model the categorical columns {names}; use GaussianCopula")
        values = check_finite(table.rows(), "X").values
        filled, seen = mean_filled(values), np.maximum(np.count_nonzero(~np.isnan(values), axis=0), 1)
        self.mean_ = filled.mean(axis=0)
        z = filled - self.mean_
        self.scale_ = np.sqrt(np.einsum("ij,ij->j", z, z) / seen)
        self.scale_[self.scale_ <= 1e-14 * np.abs(self.mean_)] = 0
        varying = self.scale_ > 0
        z /= np.where(varying, self.scale_, np.inf)
        method = self.precision
        if method == "auto":
            method = "banded" if _precision.prefers_band(z, make_run(self.n_jobs)) else "shrinkage"
        # Stochastic EM: filling in means alone would weaken every correlation.
        rng = np.random.default_rng(0)
        for _ in range(_IMPUTATION_ROUNDS if filled is not values else 0):
            self._estimate(z, "shrinkage" if method == "glasso" else method)
            z = self._condition(values, make_run(self.n_jobs)).completed(rng) * varying
        self._estimate(z, method)

    def _refitted(self, table: Table) -> "Gaussian":
        return Gaussian(self._method, self.bandwidth_, n_jobs=self.n_jobs).fit(table)

    def _condition(self, values: Array, run: _core.Run) -> GaussianConditionals:
        return GaussianConditionals(self, values, run)

    def _sample(self, n: int, rng: np.random.Generator) -> Array:
        return self.mean_ + self.scale_ * self._standard.sample(n, rng)

    def _knockoff_law(self, values: Array, rng: np.random.Generator) -> tuple[Array, Array]:
        z = self._condition(values, make_run(self.n_jobs)).completed(rng)
        mean, covariance = _precision.knockoff_law(self._standard, z)
        return self.mean_ + self.scale_ * mean, covariance * np.outer(self.scale_, self.scale_)

    def _knockoffs(self, values: Array, rng: np.random.Generator) -> Array:
        mean, covariance = self._knockoff_law(values, rng)
        spread, axes = np.linalg.eigh(covariance / np.outer(self._unit, self._unit))
        noise = rng.standard_normal(mean.shape) * np.sqrt(np.maximum(spread, 0))
        return mean + noise @ axes.T * self.scale_
