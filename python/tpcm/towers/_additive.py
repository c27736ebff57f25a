"""Towers for a link of a sum of one term a column: linear, logistic and additive models."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np
from scipy.special import expit, softmax
from sklearn.pipeline import Pipeline
from sklearn.preprocessing import MaxAbsScaler, MinMaxScaler, RobustScaler, StandardScaler

from tpcm import _core
from tpcm.data._checks import Array
from tpcm.learners._additive import AdditiveSplines
from tpcm.models._laws import Law, NormalLaw
from tpcm.towers._estimators import unwrap
from tpcm.towers._generic import Tower
from tpcm.towers._regressor import Regressor

LINKS: dict[str, Callable[[Array], Array]] = {
    "identity": lambda raw: raw,
    "logistic": expit,
    "exp": np.exp,
    "softmax": partial(softmax, axis=-1),
}


@dataclass(frozen=True)
class Terms:
    """m = link(offset + the sum of each input's term). Input c's term is `term(c, x)`."""

    offset: float
    link: str
    used: Array
    term: Callable[[int, Array], Array]
    slopes: Array | None = None  # if every term is linear


def _affine(step: Any) -> tuple[Any, Any] | None:
    """(factor, shift) of a scaler."""
    if step is None or step == "passthrough":
        return 1.0, 0.0
    if type(step) is MinMaxScaler and not step.clip:
        return step.scale_, step.min_
    if type(step) not in (StandardScaler, RobustScaler, MaxAbsScaler) or getattr(step, "clip", False):
        return None
    centre = (
        (step.mean_ if step.with_mean else None)
        if type(step) is StandardScaler
        else getattr(step, "center_", None)
    )
    factor = 1.0 if step.scale_ is None else 1 / np.asarray(step.scale_, dtype=np.float64)
    return factor, 0.0 if centre is None else -centre * factor


class LinearModel(NamedTuple):
    """link(offsets + x @ slopes), with a column of slopes for each output."""

    slopes: Array
    offsets: Array
    link: str


def read_linear_model(model: Any) -> LinearModel | None:
    model = unwrap(model)
    if type(model).__module__ == "sksurv.linear_model.coxph":
        return LinearModel(model.coef_[:, None], np.zeros(1), "identity")
    if type(model).__module__ == "sksurv.linear_model.coxnet":
        # It predicts with the last penalty of its path.
        return LinearModel(model.coef_[:, -1:], -model.offset_[-1:], "identity")
    # A subclass or a stranger may have `coef_` and still bend its predictions where no check looks.
    owners = {
        getattr(getattr(type(model), name, None), "__module__", "sklearn")
        for name in ("predict", "predict_proba")
    }
    if not hasattr(model, "coef_") or not all(owner.startswith("sklearn") for owner in owners):
        return None
    coef = model.coef_.toarray() if hasattr(model.coef_, "toarray") else model.coef_
    slopes, offsets = np.atleast_2d(coef).T.astype(np.float64), np.ravel(getattr(model, "intercept_", 0.0))
    if hasattr(model, "predict_proba"):
        return LinearModel(slopes, offsets, "logistic" if slopes.shape[1] == 1 else "softmax")
    logarithmic = type(getattr(getattr(model, "_base_loss", None), "link", None)).__name__ == "LogLink"
    return LinearModel(slopes, offsets, "exp" if logarithmic else "identity")


def read_terms(model: Any) -> Terms | None:
    """A guess at the model's form, which the caller checks against its predictions."""
    if isinstance(model, AdditiveSplines) and type(model).predict is AdditiveSplines.predict:
        return Terms(model.intercept_, "identity", np.asarray(model.support_), model.term)
    steps = [step for _, step in model.steps] if type(model) is Pipeline else [model]
    if (linear := read_linear_model(steps[-1])) is None or linear.slopes.shape[1] > 1:
        return None
    slopes, offset, link = linear.slopes[:, 0], float(linear.offsets[0]), linear.link
    for step in reversed(steps[:-1]):
        if (scaler := _affine(step)) is None:
            return None
        slopes, offset = slopes * scaler[0], offset + float(np.sum(slopes * scaler[1]))
    return Terms(offset, link, np.abs(slopes) > 0, lambda c, x: slopes[c] * x, slopes)


class AdditiveTower(Tower):
    integrates_normal = True

    def __init__(self, regressor: Regressor, values: Array, run: _core.Run, terms: Terms) -> None:
        self.terms, self._link = terms, LINKS[terms.link]
        self.name = "additive" if terms.slopes is None else "linear"
        self.separable = terms.link == "identity"
        super().__init__(regressor, values, run)

    def _start(self) -> Array:
        feed, p = self.regressor.feed, self.values.shape[1]
        source = feed.sources
        if len(source) != len(self.terms.used):
            raise ValueError("the model's terms are not one for each column")
        self._first = np.searchsorted(source, np.arange(p))
        self.used = np.bincount(source, self.terms.used, p) > 0
        # A categorical column's term is a table over its levels.
        self._tables = {}
        for j, levels in enumerate(feed.levels):
            if feed.indicators and levels is not None:
                inputs = range(self._first[j], self._first[j] + len(levels))
                off, on = np.array([self.terms.term(c, np.array([0.0, 1.0])) for c in inputs]).T
                self._tables[j] = off.sum() + on - off
        self._raw = np.full(len(self.values), self.terms.offset)
        for j in np.flatnonzero(self.used).tolist():
            self._raw += self.term(j, self.values[:, j])
        return self._link(self._raw)

    def term(self, j: int, x: Array) -> Array:
        if j in self._tables:
            return self._tables[j].take(x.astype(int), mode="clip")
        return self.terms.term(self._first[j], x)

    def slopes(self) -> Array | None:
        """Of each column, if m is linear in all of them."""
        return self.terms.slopes if self.separable and not self._tables else None

    def strength(self) -> Array:
        return self._variances

    @cached_property
    def _variances(self) -> Array:
        out = np.zeros(len(self.used))
        for j in np.flatnonzero(self.used).tolist():
            out[j] = self.term(j, self.values[:, j]).var()
        return out

    def residuals(self, columns: Sequence[int], laws: Sequence[Law]) -> Array:
        xi = np.empty((len(self.m), len(columns)), order="F")
        for c, (j, law) in enumerate(zip(columns, laws, strict=True)):
            if self.separable and isinstance(law, NormalLaw):
                change = self.term(j, self.values[:, j]) - law.means_of(partial(self.term, j))
                xi[:, c] = np.where(self.missing[:, j], 0, change)
            else:
                xi[:, c] = super().residuals([j], [law])[:, 0]
        return xi

    def changes(self, columns: Array, points: Array) -> Array:
        shift = np.zeros(points.shape[:2])
        for c, j in enumerate(columns):
            change = (
                self.term(j, points[:, :, c].astype(np.float64)) - self.term(j, self.values[:, j])[:, None]
            )
            shift += np.where(self.missing[:, j, None], 0, change)
        return shift if self.separable else self._link(self._raw[:, None] + shift) - self.m[:, None]
