"""The exact tower for tree ensembles."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from sklearn.preprocessing import StandardScaler

from tpcm import _core
from tpcm.data._checks import Array
from tpcm.data._table import Levels, one_hot_sources
from tpcm.models._laws import Law, TableLaw
from tpcm.towers._generic import Tower
from tpcm.towers._nodes import Ensemble
from tpcm.towers._regressor import Regressor


def onto_codes(ensemble: Ensemble, levels: Levels) -> Ensemble:
    """Rewrites splits on indicator columns as splits on the codes of their categorical columns."""
    source = one_hot_sources(levels)
    split = ensemble.feature >= 0
    column = np.where(split, source[ensemble.feature], -1)
    nodes = np.flatnonzero(split & np.array([entry is not None for entry in levels])[column])
    cuts = np.split(ensemble.cuts, ensemble.cut_start[1:-1])
    low, high, missing_high = ensemble.low.copy(), ensemble.high.copy(), ensemble.missing_high.copy()
    for i in nodes:
        code = ensemble.feature[i] - np.searchsorted(source, column[i])
        off, on = np.searchsorted(cuts[i], [0.0, 1.0]) % 2
        cuts[i] = np.array([code - 0.5, code + 0.5] if on != off else [])
        if off:
            low[i], high[i], missing_high[i] = high[i], low[i], not missing_high[i]
    return replace(
        ensemble,
        n_features=len(levels),
        feature=column.astype(np.int32),
        low=low,
        high=high,
        missing_high=missing_high,
        cut_start=np.cumsum([0, *map(len, cuts)]),
        cuts=np.concatenate(cuts),
    )


def unscaled(ensemble: Ensemble, scaler: StandardScaler) -> Ensemble:
    """Rewrites splits on the scaler's output as splits on its input."""
    features, cuts = np.repeat(ensemble.feature, np.diff(ensemble.cut_start)), ensemble.cuts
    if scaler.with_std:
        cuts = cuts * scaler.scale_[features]
    return replace(ensemble, cuts=cuts + scaler.mean_[features] if scaler.with_mean else cuts)


class TreeTower(Tower):
    name = "trees"
    integrates_normal = True

    def __init__(self, regressor: Regressor, values: Array, run: _core.Run, ensemble: Ensemble) -> None:
        self.forest = _core.Forest(ensemble, run)
        super().__init__(regressor, values, run)
        self.used = np.array([len(self.forest.cuts(j)) > 0 for j in range(values.shape[1])])
        self._features = ensemble.feature

    def _start(self) -> Array:
        return self.predict(self.values)

    def predict(self, values: Array) -> Array:
        return self.forest.predict(values, self.run)

    def strength(self) -> Array:
        return np.bincount(self._features + 1, minlength=len(self.used) + 1)[1:]

    def column_changes(self, columns: Sequence[int], points: Sequence[Array]) -> list[Array]:
        changes = self.forest.changes(self.values, columns, points, self.run)
        return [
            np.where(self.missing[:, j, None], 0, change) for j, change in zip(columns, changes, strict=True)
        ]

    def _feature_law(self, column: int, law: Law) -> _core.FeatureLaw:
        if isinstance(law, TableLaw):
            return _core.FeatureLaw.table(column, law.values, law.masses)
        return _core.FeatureLaw.normal(column, law.mean, law.sd, law.latent(self.forest.cuts(column)))

    def residuals(self, columns: Sequence[int], laws: Sequence[Law]) -> Array:
        described = [self._feature_law(j, law) for j, law in zip(columns, laws, strict=True)]
        xi = self.forest.tower(self.values, described, self.run)
        xi[self.missing[:, columns]] = 0
        return xi


class ClassTreesTower(Tower):
    """A forest's probabilities of several classes, each a sum of the same trees with other leaves."""

    name = "trees"
    integrates_normal = True

    def __init__(
        self, regressor: Regressor, values: Array, run: _core.Run, ensembles: list[Ensemble]
    ) -> None:
        self.parts = [TreeTower(regressor, values, run, ensemble) for ensemble in ensembles]
        super().__init__(regressor, values, run)
        self.used = np.any([part.used for part in self.parts], axis=0)

    def _start(self) -> Array:
        return np.column_stack([part.m for part in self.parts])

    def predict(self, values: Array) -> Array:
        return np.column_stack([part.predict(values) for part in self.parts])

    def strength(self) -> Array:
        return self.parts[0].strength()

    def residuals(self, columns: Sequence[int], laws: Sequence[Law]) -> Array:
        return np.stack([part.residuals(columns, laws) for part in self.parts], axis=2)
