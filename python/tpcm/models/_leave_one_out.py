"""The conditional laws of a shrunk normal model, each as if its own row had been left out of the fit."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from tpcm import _core
from tpcm._checks import Array
from tpcm.models._gaussian import Gaussian, GaussianConditionals
from tpcm.models._laws import Query


class _HeldOut(NamedTuple):
    """Of some wanted columns, in their own units."""

    residuals: Array  # (all rows, columns)
    means: Array  # (rows, columns), had nothing been missing
    shifts: Array  # (rows with gaps, columns): what leaving out the row adds to the model's mean


class LeaveOneOut:
    """`values` must be the rows that `model` was fitted to."""

    def __init__(self, model: Gaussian, values: Array, run: _core.Run) -> None:
        assert model.penalty_ is not None
        self.model, self.values, self.run = model, values, run
        self.z = model._condition(values, run).completed(np.random.default_rng(0)) * (model.scale_ > 0)
        self.law = _core.LeaveOneOutNormal(self.z, model.penalty_, run)

    def __call__(self, rows: Array) -> "LeaveOneOutConditionals":
        return LeaveOneOutConditionals(self, rows)


class LeaveOneOutConditionals(GaussianConditionals):
    """A row with gaps keeps the model's law, which integrates them out, and only its mean is moved."""

    def __init__(self, fit: LeaveOneOut, rows: Array) -> None:
        values = fit.values[rows]
        super().__init__(fit.model, values, fit.run)
        self._fit, self._rows, self._gappy = fit, rows, np.flatnonzero(np.isnan(values).any(axis=1))
        self._with_gaps = GaussianConditionals(fit.model, values[self._gappy], fit.run)

    def _held_out(self, queries: Sequence[Query]) -> _HeldOut:
        fit, wanted = self._fit, np.concatenate([query.wanted for query in queries])
        listed = [(query.group.tolist(), query.wanted.tolist()) for query in queries]
        residuals, in_sample = fit.law.residuals(len(fit.z), listed, fit.run)
        residuals *= fit.model.scale_[wanted]
        completed = fit.model.mean_[wanted] + fit.model.scale_[wanted] * fit.z[np.ix_(self._rows, wanted)]
        gappy = self._rows[self._gappy]
        shifts = residuals[gappy] * (in_sample[gappy] - 1) * ~np.isnan(fit.values[np.ix_(gappy, wanted)])
        return _HeldOut(residuals, completed - residuals[self._rows], shifts)

    def moments(self, queries: Sequence[Query]) -> tuple[Array, Array]:
        residuals, means, shifts = self._held_out(queries)
        sds = np.tile(np.sqrt(np.einsum("ij,ij->j", residuals, residuals) / len(residuals)), (len(means), 1))
        if len(self._gappy):
            means[self._gappy], sds[self._gappy] = self._with_gaps.moments(queries)
            means[self._gappy] += shifts
        return means, sds

    def block(self, query: Query) -> tuple[Array, Array]:
        residuals, means, shifts = self._held_out([query])
        covariances = (residuals.T @ residuals / len(residuals))[None]
        if len(self._gappy):
            covariances = covariances.repeat(len(means), axis=0)
            means[self._gappy], covariances[self._gappy] = self._with_gaps.block(query)
            means[self._gappy] += shifts
        return means, covariances

    def draws(self, query: Query, n_draws: int, seed: int) -> Array:
        residuals, means, shifts = self._held_out([query])
        root = np.linalg.qr(residuals, mode="r") / np.sqrt(len(residuals))
        draws = means + np.random.default_rng(seed).standard_normal((n_draws, len(means), len(root))) @ root
        if len(self._gappy):
            draws[:, self._gappy] = self._with_gaps.draws(query, n_draws, seed) + shifts
        return np.asarray(draws)
