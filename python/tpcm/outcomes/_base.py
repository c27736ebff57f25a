"""All that the engine asks of y."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar, NamedTuple, Protocol, Self, final

import numpy as np

from tpcm import _core
from tpcm.data._checks import Array
from tpcm.inference._diagnostics import r_squared


class TestScale(Protocol):
    """Takes a regressor's predictions to the scale of the test."""

    @property
    def unit(self) -> float: ...

    def convert(self, predictions: Array) -> Array: ...

    def convert_changes(self, changes: Array, means: Array) -> Array:
        """Differences of predictions from their `means`. The map is linear in them, so their mean stays zero."""


class Scale(NamedTuple):
    """The predictions that stand for 0 and for 1 on the scale of the test."""

    zero: float = 0.0
    one: float = 1.0

    @property
    def unit(self) -> float:
        return self.one - self.zero

    def convert(self, predictions: Array) -> Array:
        return predictions if self == (0, 1) else (predictions - self.zero) / self.unit

    def convert_changes(self, changes: Array, means: Array) -> Array:
        return changes / self.unit


def rows_by_class(rows: Array, codes: Array, labels: dict[Any, Any]) -> list[Array]:
    """`labels` gives each code's name."""
    classes = [rows[codes[rows] == code] for code in labels]
    for label, members in zip(labels.values(), classes, strict=True):
        if len(members) == 1:
            raise ValueError(
                f"only one row has y = {label}; each class needs rows to train on and to test, so drop or merge it"
            )
    return classes


@dataclass(frozen=True)
class Outcome(ABC):
    """A kind of y: its coding, its residuals and its null law.

    A regressor is fitted to `values`, so any transform of y belongs in `read`. `scale` maps both `values` and the
    predictions, affinely, to the `numbers` that are tested. The residuals are those less the tower mean.
    """

    # Finite numbers, as a regressor is fitted to them. Text became 0, 1, ... in the order of its levels.
    values: Array
    # Rows with one number are dependent. None if all are independent.
    row_groups: Array | None = field(default=None, kw_only=True)
    # Positive sampling weights. None if all are equal.
    weights: Array | None = field(default=None, kw_only=True)

    # For the summary; it should name any transform, in whose units the effects then are.
    name: ClassVar[str]
    # Which of the core's laws the residuals follow under the null; cpp/src/stats/tails.cpp has them.
    null_law: ClassVar[_core.OutcomeKind] = _core.OutcomeKind.quantitative
    # Whether a classifier can be fitted to `numbers`.
    has_classes: ClassVar[bool] = False
    # Whether m is the mean of `numbers`. Other kinds are tested through their contrasts, which few methods form.
    has_mean: ClassVar[bool] = True
    # Whether m gives several numbers a row.
    has_many_outputs: ClassVar[bool] = False
    # Whether its residuals stay valid under sampling weights.
    takes_weights: ClassVar[bool] = True
    # Whether the tower means are functions of X alone, and so may be adjusted for.
    regresses_on_tower: ClassVar[bool] = True

    @classmethod
    @abstractmethod
    def read(cls, values: Array, labels: Array, is_text: bool) -> Self | None:
        """The outcome, if y is of this kind. `labels` holds y as it was given, and `values` its coding."""

    def rows(self, rows: Array) -> Self:
        groups = None if self.row_groups is None else self.row_groups[rows]
        weights = None if self.weights is None else self.weights[rows]
        return replace(self, values=self.values[rows], row_groups=groups, weights=weights)

    @final
    @property
    def row_group_numbers(self) -> Array:
        """As the core takes them: each below the number of rows, and none if all rows are independent."""
        groups = np.empty(0, dtype=int) if self.row_groups is None else self.row_groups
        return groups if groups.max(initial=-1) < len(groups) else np.unique(groups, return_inverse=True)[1]

    @property
    def scale(self) -> Scale:
        """Of a regressor that was fitted to `values`."""
        return Scale()

    @final
    @property
    def numbers(self) -> Array:
        """y on the scale of the test."""
        return self.scale.convert(self.values)

    @property
    def default_target(self) -> Array:
        """What the default learners are fitted to."""
        return self.numbers

    @property
    def variance(self) -> float:
        """Their error if they predict nothing."""
        return float(self.numbers.var())

    def r_squared(self, m: Array) -> float:
        return r_squared(self.numbers, m, self.weights)

    def targets(self, estimator: Any) -> list[Array]:
        """What a user's regressor may be fitted to. It gets the first that it takes."""
        return [self.values]

    def fitted_scale(self, predict: Callable[[], Array]) -> TestScale:
        """Of a regressor that was fitted to one of those. `predict` gives its predictions on these rows."""
        return self.scale

    def scale_of(self, estimator: Any, predict: Callable[[], Array]) -> TestScale:
        """Of an estimator that was fitted elsewhere. `predict` gives its predictions on these rows.

        It is taken to predict `values`. A kind that transforms y cannot know that, and should raise here.
        """
        return self.scale

    def gain_unit(self, of_regressor: TestScale) -> float:
        """The unit in whose square gains in squared error are given."""
        return of_regressor.unit

    def strata(self, rows: Array) -> list[Array]:
        """All of `rows`, in parts that each fold must hold in proportion. Each part keeps their shuffled order."""
        return [rows]

    def describe_effect(self, contrast: str) -> str:
        """For the axis of a plot."""
        return "Change in y"

    def advice(self) -> str | None:
        """A warning, if something about y bears on the p-values."""
        return None
