"""A y of numbers."""

from typing import Self

import numpy as np

from tpcm._checks import Array
from tpcm.inference._policy import policy
from tpcm.outcomes._base import Outcome


class Quantitative(Outcome):
    name = "numbers"

    @classmethod
    def read(cls, values: Array, labels: Array, is_text: bool) -> Self | None:
        return None if is_text else cls(values)

    def advice(self) -> str | None:
        squares = ((self.values - self.values.mean()) / np.ptp(self.values)) ** 2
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
