"""The tower for any regressor, by batches of predictions. The other towers refine it."""

from collections.abc import Sequence

import numpy as np

from tpcm import _core
from tpcm.data._checks import Array
from tpcm.models._laws import Law
from tpcm.towers._regressor import Regressor

# Entries of the matrix in one call of predict.
BATCH_ENTRIES = 2**22
# A difference of two predictions below this share of their size is rounding.
ROUNDING = 1e-13


class Tower:
    """How m changes when columns of fixed rows take other values. A NaN in those rows never changes.

    If m has several outputs, they are one more axis, the last, of all that is returned.
    """

    name = "generic"
    # Whether E[m] needs only the law of each redrawn column, not their joint law.
    separable = False
    # Whether `residuals` is exact under a `NormalLaw`, as it always is under a `TableLaw`.
    integrates_normal = False

    def __init__(self, regressor: Regressor, values: Array, run: _core.Run) -> None:
        self.regressor, self.run = regressor, run
        self.missing = np.isnan(values)
        self.values = regressor.feed.filled(values)
        self.used = np.ones(values.shape[1], dtype=bool)
        self._noise = 0.0
        self.m = self._start()

    def _start(self) -> Array:
        raw = self.regressor.raw(self.values)
        m = self.regressor.checked(raw, len(self.values))
        # Predictions in batches of other sizes may round differently.
        self._noise = 16 * float(np.finfo(raw.dtype).eps) * np.abs(m).mean() if raw.dtype.kind == "f" else 0.0
        return m

    def predict(self, values: Array) -> Array:
        return self.regressor(values)

    def strength(self) -> Array | None:
        """How much m rests on each column, where its form says so."""
        return None

    def changes(self, columns: Array, points: Array) -> Array:
        """(n, L): m with `columns` set to each of `points`, (n, L, columns), less m."""
        observed = self.values[:, None, columns]
        fixed = self.missing[:, None, columns]
        rows, draws = np.nonzero(((points != observed) & ~fixed).any(axis=2))
        out = np.zeros((*points.shape[:2], *self.m.shape[1:]))
        step = max(1, BATCH_ENTRIES // self.values.shape[1])
        for first in range(0, len(rows), step):
            i, d = rows[first : first + step], draws[first : first + step]
            batch = self.values[i]
            batch[:, columns] = np.where(fixed[i, 0], observed[i, 0], points[i, d])
            out[i, d] = self.predict(batch) - self.m[i]
        return out if np.abs(out).max(initial=0) > self._noise else np.zeros_like(out)

    def column_changes(self, columns: Sequence[int], points: Sequence[Array]) -> list[Array]:
        """The same for each column alone, with points (n, L) for each."""
        return [self.changes(np.array([j]), at[:, :, None]) for j, at in zip(columns, points, strict=True)]

    def residuals(self, columns: Sequence[int], laws: Sequence[Law]) -> Array:
        """(n, columns): m less its mean when each column alone is redrawn from its law."""
        xi = np.empty((len(self.m), len(columns), *self.m.shape[1:]), order="F")
        for c, (j, law) in enumerate(zip(columns, laws, strict=True)):
            points, weights = law.quadrature()
            points = np.where(weights > 0, points, self.values[:, j, None])
            xi[:, c] = -np.einsum("il...,il->i...", self.column_changes([j], [points])[0], weights)
        return xi
