"""A y of numbers."""

from dataclasses import dataclass, field
from typing import Self

import numpy as np

from tpcm.data._checks import Array
from tpcm.data._scaling import is_badly_scaled
from tpcm.options._policy import policy
from tpcm.outcomes._base import Outcome, Scale, TestScale

_GROSS_SHARE = 0.5  # a row with more of y's variance can wreck the fitted models


@dataclass(frozen=True)
class Quantitative(Outcome):
    # Standard units, if y's own are too large, too small or too far from zero for the default learners.
    units: Scale = field(default=Scale(), kw_only=True)

    name = "numbers"

    @classmethod
    def read(cls, values: Array, labels: Array, is_text: bool) -> Self | None:
        if is_text:
            return None
        if not is_badly_scaled(values):
            return cls(values)
        middle = float(np.quantile(values, 0.5, method="lower"))
        return cls(values, units=Scale(middle, middle + float(values.max() / 8 - values.min() / 8)))

    @property
    def scale(self) -> Scale:
        return self.units

    def gain_unit(self, of_regressor: TestScale) -> float:
        return self.units.unit

    def advice(self) -> str | None:
        squares = ((self.numbers - self.numbers.mean()) / np.ptp(self.numbers)) ** 2
        row = squares.argmax()
        if len(squares) < policy.few_values or squares[row] <= _GROSS_SHARE * squares.sum():
            return None
        return (
            f"row {row} of y ({self.values[row]:g}) holds most of its variance, which can distort the p-values; "
            "mend or drop that row, or transform y"
        )
