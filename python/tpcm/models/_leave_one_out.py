"""The conditional laws of a shrunk normal model, each as if its own row had been left out of the fit."""

from collections.abc import Sequence

import numpy as np

from tpcm import _core
from tpcm.data._checks import Array
from tpcm.models._gaussian import Gaussian, GaussianConditionals
from tpcm.models._laws import Query

# Integrating out a row's gaps costs the cube of the group's width in each row. A wider group is conditioned on a draw
# of the gaps instead. Its residuals still have mean zero given all that is observed, and are a little smaller.
WIDEST_INTEGRATED = 8


class LeaveOneOut:
    """`values` must be the rows that `model` was fitted to."""

    def __init__(self, model: Gaussian, values: Array, run: _core.Run) -> None:
        assert model.penalty_ is not None
        self.model, self.missing, self.run = model, np.isnan(values), run
        self.z = model._condition(values, run).completed(np.random.default_rng(0))
        self.z *= model.scale_ > 0
        self.law = _core.LeaveOneOutNormal(self.z, model.penalty_, run)

    def __call__(self, rows: Array) -> "LeaveOneOutConditionals":
        return LeaveOneOutConditionals(self, rows)

    def condition(self, rows: Array) -> GaussianConditionals:
        """Under the fit to all rows."""
        values = np.where(self.missing[rows], np.nan, self.model.mean_ + self.model.scale_ * self.z[rows])
        return GaussianConditionals(self.model, values, self.run)

    def residuals(self, rows: Array, queries: Sequence[Query]) -> tuple[Array, Array, Array]:
        """As the core gives them, but in the columns' own units."""
        listed = [query.as_lists() for query in queries]
        residuals, in_sample, sds = self.law.residuals(len(self.z), rows, listed, self.run)
        scale = self.model.scale_[np.concatenate([query.wanted for query in queries])]
        residuals *= scale
        return residuals, in_sample, scale * sds


class LeaveOneOutConditionals(GaussianConditionals):
    """A row with gaps keeps the model's law, which integrates them out, and only its mean is moved."""

    def __init__(self, fit: LeaveOneOut, rows: Array) -> None:
        self._fit, self._rows, self._gappy = fit, rows, np.flatnonzero(fit.missing[rows].any(axis=1))
        self._with_gaps = fit.condition(rows[self._gappy])

    def on_rows(self, rows: Array) -> "LeaveOneOutConditionals":
        return self._fit(self._rows[rows])

    def _integrates_gaps(self, query: Query) -> bool:
        return len(self._gappy) > 0 and len(query.group) <= WIDEST_INTEGRATED

    def _held_out(self, queries: Sequence[Query], residuals: Array, in_sample: Array) -> tuple[Array, Array]:
        """The wanted columns' means, had nothing been missing; and for the rows with gaps, what leaving out the
        row adds to the model's mean."""
        fit, wanted = self._fit, np.concatenate([query.wanted for query in queries])
        is_seen = ~fit.missing[np.ix_(self._rows[self._gappy], wanted)]
        shifts = residuals[self._gappy] * (in_sample[self._gappy] - 1) * is_seen
        completed = fit.model.mean_[wanted] + fit.model.scale_[wanted] * fit.z.T[np.ix_(wanted, self._rows)].T
        return completed - residuals, shifts

    def _jointly(self, query: Query) -> tuple[Array, Array, Array]:
        """The same two, and the residuals of all rows, whose covariance is the law's."""
        residuals, in_sample, _ = self._fit.residuals(np.arange(len(self._fit.z)), [query])
        return *self._held_out([query], residuals[self._rows], in_sample[self._rows]), residuals

    def moments(self, queries: Sequence[Query]) -> tuple[Array, Array]:
        residuals, in_sample, shared_sds = self._fit.residuals(self._rows, queries)
        means, shifts = self._held_out(queries, residuals, in_sample)
        sds = np.broadcast_to(shared_sds, means.shape)
        if narrow := list(filter(self._integrates_gaps, queries)):
            counts, sds = [len(query.wanted) for query in queries], sds.copy()
            columns = np.flatnonzero(np.repeat(list(map(self._integrates_gaps, queries)), counts))
            entries = np.ix_(self._gappy, columns)
            means[entries], sds[entries] = self._with_gaps.moments(narrow)
            means[entries] += shifts[:, columns]
        return means, sds

    def block(self, query: Query) -> tuple[Array, Array]:
        means, shifts, residuals = self._jointly(query)
        covariances = (residuals.T @ residuals / len(residuals))[None]
        if self._integrates_gaps(query):
            covariances = covariances.repeat(len(means), axis=0)
            means[self._gappy], covariances[self._gappy] = self._with_gaps.block(query)
            means[self._gappy] += shifts
        return means, covariances

    def draws(self, query: Query, n_draws: int, seed: int) -> Array:
        means, shifts, residuals = self._jointly(query)
        root = np.linalg.qr(residuals, mode="r") / np.sqrt(len(residuals))
        draws = means + np.random.default_rng(seed).standard_normal((n_draws, len(means), len(root))) @ root
        if self._integrates_gaps(query):
            draws[:, self._gappy] = self._with_gaps.draws(query, n_draws, seed) + shifts
        return draws

    def log_density(self) -> Array:
        return self._fit.condition(self._rows).log_density()
