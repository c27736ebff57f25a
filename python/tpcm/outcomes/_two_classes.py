"""A y of two classes, of which the later counts as 1."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from tpcm import _core
from tpcm.data._checks import Array
from tpcm.outcomes._base import Outcome, Scale, rows_by_class


@dataclass(frozen=True)
class TwoClasses(Outcome):
    labels: list[Any]  # of the two classes, as they were given
    codes: Scale  # and as `values` has them

    name = "two classes"
    null_law = _core.OutcomeKind.two_classes
    has_classes = True

    @classmethod
    def read(cls, values: Array, labels: Array, is_text: bool) -> Self | None:
        codes, first = np.unique(values, return_index=True)
        return cls(values, labels[first].tolist(), Scale(*codes)) if len(codes) == 2 else None

    @property
    def scale(self) -> Scale:
        return self.codes

    def scale_of(self, estimator: Any, predict: Callable[[], Array]) -> Scale:
        if known := np.asarray(getattr(estimator, "classes_", [])).tolist():
            if known == self.labels[::-1]:
                return Scale(1.0, 0.0)
            if known != self.labels and (known != [0, 1] or isinstance(self.labels[0], str)):
                raise ValueError(
                    f"the classifier was fitted on the classes {known}, but y has {self.labels}; code y alike"
                )
        if hasattr(estimator, "predict_proba") or self.codes == Scale():
            return Scale()
        # A function may predict y as it is coded, or its probability. The one with the right mean is meant.
        m = predict()
        is_nearer = abs(m.mean() - self.numbers.mean()) < abs(m.mean() - self.values.mean())
        return Scale() if is_nearer and m.min() >= 0 and m.max() <= 1 else self.codes

    def describe_effect(self, contrast: str) -> str:
        return (
            f"Change in the chance of {self.labels[1]}"
            if self.codes.unit == 1
            else super().describe_effect(contrast)
        )

    def strata(self, rows: Array) -> list[Array]:
        return rows_by_class(rows, self.values, dict(zip(self.codes, self.labels, strict=True)))
