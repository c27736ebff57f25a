"""The forms in which a table can reach an estimator. It gets the first one that it takes."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, TypeVar

import numpy as np

from tpcm.data._checks import Array
from tpcm.data._columns import NUMBER_KINDS
from tpcm.data._frames import FrameType, nearest_held
from tpcm.data._table import Levels, Table, one_hot, one_hot_sources
from tpcm.towers._estimators import libraries_in, picks_columns

Made = TypeVar("Made")


@dataclass(frozen=True)
class InputEncoder:
    """How a matrix of numbers and category codes becomes what the estimator takes."""

    levels: Levels
    fill: Array | None = None  # what stands in for NaN; None passes NaN on
    labels: list[Any] | None = None  # a frame's column labels; None passes an array
    indicators: bool = False  # categorical columns become one indicator a level
    frame: FrameType | None = None  # None is pandas, with floats and categories

    @property
    def description(self) -> str:
        if self.labels is None:
            return "numbers with one indicator a level" if self.indicators else "an array of numbers"
        return "a frame of floats and categories" if self.frame is None else "the frame as it was given"

    @property
    def sources(self) -> Array:
        """The table's column behind each one that the estimator gets."""
        return one_hot_sources(self.levels) if self.indicators else np.arange(len(self.levels))

    def filled(self, values: Array) -> Array:
        if self.fill is None or not (missing := np.isnan(values)).any():
            return values
        return np.where(missing, self.fill, values)

    def filling_from(self, table: Table) -> "InputEncoder":
        fill = table.fill_values()[: len(self.levels)]
        if self.frame is not None:
            fill = np.array([nearest_held(*each) for each in zip(fill, self.frame.columns, strict=True)])
        return replace(self, fill=fill)

    def __call__(self, values: Array) -> Any:
        if self.indicators:
            return one_hot(values, self.levels)[0]
        if self.labels is None:
            return values
        return (self.frame or FrameType.plain(len(self.levels))).build(values, self.labels, self.levels)


def as_numbers(table: Table) -> InputEncoder:
    return InputEncoder(table.levels, indicators=bool(table.categorical))


def _could_crash(estimator: Any, frame: FrameType) -> bool:
    """LightGBM and CatBoost end the whole process on an Arrow column of categories, text or dates."""
    if frame.is_pandas or all(column.kind in NUMBER_KINDS.values() for column in frame.columns):
        return False
    return not picks_columns(estimator) and not libraries_in(estimator).isdisjoint({"lightgbm", "catboost"})


def as_frames(table: Table, estimator: Any, names: list[str] | None = None) -> list[InputEncoder]:
    """The user's own frame, and then one with plain types. `names` take the place of its labels."""
    labels = names or table.labels
    if labels is None:
        return []
    if len({isinstance(label, str) for label in labels}) > 1:
        # Covariates were joined to a frame whose labels are numbers, and scikit-learn refuses such a mix.
        labels = table.names
    plain = InputEncoder(table.levels, labels=labels)
    if table.frame is None or _could_crash(estimator, table.frame):
        return [plain]
    return [replace(plain, frame=table.frame), plain]


def first_taken(feeds: Sequence[InputEncoder], attempt: Callable[[InputEncoder], Made], failure: str) -> Made:
    """What `attempt` makes of the first feed on which it does not raise."""
    errors: dict[str, tuple[InputEncoder, Exception]] = {}
    for feed in feeds:
        try:
            return attempt(feed)
        except MemoryError:
            raise
        # Each library has an error class of its own.
        except Exception as error:
            errors.setdefault(f"{type(error).__name__}: {error}", (feed, error))
    first = next(iter(errors.values()))[1]
    if len(errors) == 1 and isinstance(first, ValueError):
        raise first
    reasons = "".join(f"\n  given {feed.description}, it raised {text}" for text, (feed, _) in errors.items())
    raise ValueError(f"{failure}; mend it so that it runs on X alone:{reasons}") from first
