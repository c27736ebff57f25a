"""The tower for a linear model behind transforms that treat each column by itself, such as splines."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse
from scipy.special import ndtr
from sklearn.pipeline import Pipeline

from tpcm import _core
from tpcm.data._checks import Array
from tpcm.models._laws import Law, NormalLaw, TableLaw
from tpcm.towers._additive import LINKS, LinearModel, read_linear_model
from tpcm.towers._generic import BATCH_ENTRIES, Tower
from tpcm.towers._readers import Unsupported
from tpcm.towers._readers._pipelines import Source, trace
from tpcm.towers._regressor import Regressor

# The most points that a law's quadrature has for each row, which sizes the batches.
_POINTS_A_ROW = 65


@dataclass(frozen=True)
class Columnwise:
    """m = link(offset + the sum of the weighted features that `transformer` gives), each a function of one column."""

    transformer: Any  # None is the identity
    sources: list[Source]
    linear: LinearModel


def read_columnwise(model: Any, regressor: Regressor) -> Columnwise | None:
    """A guess at the model's form, which the caller checks against its predictions."""
    transformer, last = (model[:-1], model[-1]) if type(model) is Pipeline else (None, model)
    feed, linear = regressor.feed, read_linear_model(last)
    if linear is None or (linear.slopes.shape[1] > 1) != regressor.has_many_outputs:
        return None
    try:
        sources = trace(transformer, [Source(j, feed.levels[j] is None) for j in feed.sources.tolist()])
    except Unsupported:
        return None
    return Columnwise(transformer, sources, linear) if len(sources) == len(linear.slopes) else None


def _on_steps(law: NormalLaw, steps: Array) -> TableLaw:
    """One value from each interval between the steps."""
    below = ndtr((law.latent(steps) - law.mean[:, None]) / np.maximum(law.sd[:, None], 1e-200))
    values = [np.nextafter(steps[0], -np.inf), *(steps[1:] + steps[:-1]) / 2, np.nextafter(steps[-1], np.inf)]
    return TableLaw(np.array(values), np.diff(below, axis=1, prepend=0, append=1))


class ColumnwiseTower(Tower):
    """One call of the transformer moves all columns at once, since no feature depends on two."""

    integrates_normal = True

    def __init__(self, regressor: Regressor, values: Array, run: _core.Run, form: Columnwise) -> None:
        self.form, self._link = form, LINKS[form.linear.link]
        self.name = "linear" if form.transformer is None else "additive"
        self.separable = form.linear.link == "identity"
        owners, slopes = np.array([source.column for source in form.sources], dtype=int), form.linear.slopes
        # (features, columns x outputs): adds each feature, times its slopes, to its column's terms.
        features, outputs = np.nonzero(slopes)
        self._weights = sparse.csr_array(
            (slopes[features, outputs], (features, owners[features] * slopes.shape[1] + outputs)),
            shape=(len(owners), values.shape[1] * slopes.shape[1]),
        )
        super().__init__(regressor, values, run)
        self.used = np.isin(np.arange(values.shape[1]), owners[features])

    def _start(self) -> Array:
        self._observed_terms = self._terms(self.values)
        self._raw = self.form.linear.offsets + self._observed_terms.sum(axis=1)
        return self._squeezed(self._link(self._raw))

    def _squeezed(self, outputs: Array) -> Array:
        return outputs if self.regressor.has_many_outputs else outputs[..., 0]

    def _terms(self, rows: Array) -> Array:
        """(rows, columns, outputs): what each column adds to the linear predictor."""
        features = self.regressor.feed(rows)
        if self.form.transformer is not None:
            features = self.form.transformer.transform(features)
        if sparse.issparse(features):
            terms = (features @ self._weights).toarray()
        else:
            terms = np.asarray(features, dtype=np.float64) @ self._weights
        return np.asarray(terms).reshape(*rows.shape, -1)

    def _terms_at(self, columns: Sequence[int] | Array, points: Sequence[Array]) -> list[Array]:
        """Each column's term at its own points, of any shape."""
        flat = [np.ravel(at) for at in points]
        out = np.empty((max(map(len, flat)), len(flat), self._observed_terms.shape[2]))
        step = max(1, BATCH_ENTRIES // max(self._weights.shape))
        for first in range(0, len(out), step):
            rows = np.empty((min(step, len(out) - first), self.values.shape[1]), order="F")
            rows[:] = self.values[0]
            for j, at in zip(columns, flat, strict=True):
                rows[: len(at[first : first + step]), j] = at[first : first + step]
            out[first : first + step] = self._terms(rows)[:, columns]
        return [out[: at.size, c].reshape(*at.shape, -1) for c, at in enumerate(points)]

    def _shift(self, j: int, terms: Array, rows: slice) -> Array:
        return np.where(self.missing[rows, j, None, None], 0, terms - self._observed_terms[rows, j, None])

    def _change(self, shift: Array, rows: slice) -> Array:
        if self.separable:
            return self._squeezed(shift)
        return self._squeezed(self._link(self._raw[rows, None] + shift)) - self.m[rows, None]

    def strength(self) -> Array:
        return self._observed_terms.var(axis=0).sum(axis=1)

    def changes(self, columns: Array, points: Array) -> Array:
        terms, rows = self._terms_at(columns, list(np.moveaxis(points, 2, 0))), slice(None)
        return self._change(
            np.sum([self._shift(j, t, rows) for j, t in zip(columns, terms, strict=True)], 0), rows
        )

    def _changes(self, columns: Sequence[int], points: Sequence[Array], rows: slice) -> Iterator[Array]:
        # A table has the same values in every row.
        distinct = [at[:1] if at.strides[0] == 0 else at for at in points]
        for j, terms in zip(columns, self._terms_at(columns, distinct), strict=True):
            yield self._change(self._shift(j, terms, rows), rows)

    def column_changes(self, columns: Sequence[int], points: Sequence[Array]) -> list[Array]:
        return list(self._changes(columns, points, slice(None)))

    @cached_property
    def _steps(self) -> dict[int, Array]:
        """For each column whose term is a step function, where it jumps."""
        steps: dict[int, list[Any]] = {}
        for source in self.form.sources:
            steps.setdefault(source.column, []).append(source.steps)
        return {
            j: np.unique(np.concatenate(edges))
            for j, edges in steps.items()
            if all(part is not None and len(part) for part in edges)
        }

    def _quadrature(self, j: int, law: Law, rows: slice) -> tuple[Array, Array]:
        if isinstance(law, TableLaw):
            return replace(law, masses=law.masses[rows]).quadrature()
        law = replace(law, mean=law.mean[rows], sd=law.sd[rows])
        return (_on_steps(law, self._steps[j]) if j in self._steps else law).quadrature()

    def residuals(self, columns: Sequence[int], laws: Sequence[Law]) -> Array:
        xi = np.empty((len(self.m), len(columns), *self.m.shape[1:]), order="F")
        step = max(1, BATCH_ENTRIES // (len(columns) * self._observed_terms.shape[2] * _POINTS_A_ROW))
        for first in range(0, len(xi), step):
            rows = slice(first, first + step)
            rules = [self._quadrature(j, law, rows) for j, law in zip(columns, laws, strict=True)]
            for c, changes in enumerate(self._changes(columns, [points for points, _ in rules], rows)):
                xi[rows, c] = -np.einsum("il...,il->i...", changes, rules[c][1])
        return xi
