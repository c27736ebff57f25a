"""A y of more than two classes, in no order."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple, Self

import numpy as np

from tpcm.data._checks import Array, listing
from tpcm.outcomes._base import Outcome, rows_by_class


class ClassColumns(NamedTuple):
    """Which class each column of a classifier's probabilities is of. Its training rows may have lacked some."""

    classes: list[int]
    n_classes: int
    unit: float = 1.0

    def convert(self, predictions: Array) -> Array:
        if predictions.shape[-1] != len(self.classes):
            raise ValueError(
                f"the estimator must give a probability for each of y's {len(self.classes)} classes, but gave "
                f"{predictions.shape[-1]} numbers a row"
            )
        out = np.zeros((*predictions.shape[:-1], self.n_classes))
        out[..., self.classes] = predictions
        return out

    def convert_changes(self, changes: Array, means: Array) -> Array:
        return self.convert(changes)


@dataclass(frozen=True)
class ManyClasses(Outcome):
    """`values` numbers the classes. m gives the probability of each."""

    labels: list[Any]

    name = "several classes"
    has_classes = True
    has_mean = False
    has_many_outputs = True

    @classmethod
    def read(cls, values: Array, labels: Array, is_text: bool) -> Self | None:
        if not is_text:
            return None
        classes = labels[np.unique(values, return_index=True)[1]].tolist()
        if 2 * len(classes) > len(values):
            raise ValueError(
                f"y has {len(classes)} classes in {len(values)} rows ({listing(classes, 3)}); give numbers, two "
                "classes, or more with several rows in each"
            )
        return cls(values, classes)

    @property
    def default_target(self) -> Array:
        """XGBoost wants no gap in the classes' numbers."""
        return np.unique(self.values, return_inverse=True)[1]

    def targets(self, estimator: Any) -> list[Array]:
        return [self.default_target]

    def fitted_scale(self, predict: Callable[[], Array]) -> ClassColumns:
        return ClassColumns(np.unique(self.values).astype(int).tolist(), len(self.labels))

    def scale_of(self, estimator: Any, predict: Callable[[], Array]) -> ClassColumns:
        codes = list(range(len(self.labels)))
        known = np.asarray(getattr(estimator, "classes_", self.labels)).tolist()
        if set(known) == set(self.labels):
            return ClassColumns([self.labels.index(label) for label in known], len(codes))
        if known != codes:
            raise ValueError(
                f"the classifier was fitted on the classes {listing(known)}, but y has {listing(self.labels)}; "
                "code y alike"
            )
        return ClassColumns(codes, len(codes))

    def r_squared(self, m: Array) -> float:
        """Of the classes' indicators together."""
        indicators = self.values[:, None] == np.arange(len(self.labels))
        return float(1 - np.sum((indicators - m) ** 2) / (len(m) * indicators.var(axis=0).sum()))

    @property
    def variance(self) -> float:
        shares = np.bincount(self.values.astype(int)) / len(self.values)
        return float(1 - shares @ shares)

    def describe_effect(self, contrast: str) -> str:
        return f"Change in the chance of {contrast}, against commoner classes"

    def strata(self, rows: Array) -> list[Array]:
        return rows_by_class(rows, self.values, dict(enumerate(self.labels)))
