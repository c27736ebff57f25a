"""A y of numbers."""

from dataclasses import dataclass, field
from typing import Self

import numpy as np

from tpcm._checks import Array
from tpcm._units import has_awkward_units
from tpcm.inference._policy import policy
from tpcm.outcomes._base import Outcome, Scale, TestScale


@dataclass(frozen=True)
class Quantitative(Outcome):
    # Standard units, if y's own are too large, too small or too far from zero for the default learners.
    units: Scale = field(default=Scale(), kw_only=True)

    name = "numbers"

    @classmethod
    def read(cls, values: Array, labels: Array, is_text: bool) -> Self | None:
        if is_text:
            return None
        if not has_awkward_units(values):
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
        if (
            len(squares) < policy.advice.gross_rows
            or squares[row] <= policy.advice.gross_share * squares.sum()
        ):
            return None
        return (
            f"row {row} of y ({self.values[row]:g}) holds most of its variance, which can distort the p-values; "
            "mend or drop that row, or transform y"
        )
