"""The twin of the core's `Columns`: the variants around a locus, as plain numbers."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]


class PlainLocal:
    def __init__(self, values: Array) -> None:
        """NaN is missing."""
        self.is_missing, self.values = np.isnan(values), np.nan_to_num(values)

    def impute(self, weights: Array, centre: Array) -> None:
        centred = np.where(self.is_missing, 0, self.values - centre)
        predicted = centre + centred @ weights.T if len(weights) else centre
        self.values = np.where(self.is_missing, np.clip(predicted, 0, 2), self.values)

    def _bends(self, which: Array) -> Array:
        return np.asarray(self.values[:, which] * (2 - self.values[:, which]))

    def with_bends(self, which: Array) -> "PlainLocal":
        both = PlainLocal(np.hstack([self.values, self._bends(which)]))
        both.is_missing = np.hstack([self.is_missing, self.is_missing[:, which]])
        return both

    def gram(self, which: Array) -> Array:
        return self.scores(which, self.values)

    def scores(self, which: Array, vectors: Array) -> Array:
        return np.asarray(self.values[:, which].T @ vectors)

    def bend_sums(self, which: Array, vector: Array) -> Array:
        bends = self._bends(which)
        return np.column_stack([bends.sum(axis=0), np.sum(bends**2, axis=0), vector @ bends])

    def columns(self, which: Array, filled: bool) -> Array:
        return np.where(self.is_missing[:, which] & (not filled), np.nan, self.values[:, which])
