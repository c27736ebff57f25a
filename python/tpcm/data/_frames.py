"""Turns numbers back into a frame like the user's: of the same library, with the same names and types."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import narwhals as nw
import numpy as np

from tpcm.data._checks import Array
from tpcm.data._columns import ColumnType, Kind, to_ticks, to_times
from tpcm.runtime._extras import require


def _codes(x: Array, n_levels: int) -> Array:
    """-1 for missing."""
    return np.nan_to_num(x, nan=-1).clip(-1, n_levels - 1).astype(int)


def nearest_held(x: Array, column: ColumnType) -> Array:
    """The nearest numbers that the column's type can hold. A model of X may draw others."""
    if column.kind is Kind.truth:
        return np.rint(x).clip(0, 1)
    if column.kind not in (Kind.whole, Kind.period):
        return x
    try:
        limits = np.iinfo(str(column.dtype).lower().partition("[")[0])
    except (TypeError, ValueError):
        limits = np.iinfo(np.int64)
    return np.rint(x).clip(limits.min, limits.max)


def _pandas_column(pandas: Any, x: Array, levels: list[Any] | None, column: ColumnType) -> Any:
    kind, dtype = column
    if levels is not None:
        is_declared = isinstance(dtype, pandas.CategoricalDtype)
        if not is_declared or list(dtype.categories) != levels:
            labels = pandas.Index(levels, tupleize_cols=False)
            coded = pandas.Series(pandas.Categorical.from_codes(_codes(x, len(levels)), labels))
            return coded if dtype is None or is_declared else coded.astype(dtype)
        return pandas.Series(pandas.Categorical.from_codes(_codes(x, len(levels)), dtype=dtype))
    if dtype is None:
        return pandas.Series(x)
    if kind is Kind.period:
        return pandas.Series(pandas.arrays.PeriodArray(to_ticks(x), dtype=dtype))
    if kind in (Kind.date, Kind.duration):
        times = pandas.Series(to_times(x, kind))
        return (times.dt.tz_localize("UTC") if getattr(dtype, "tz", None) else times).astype(dtype)
    numbers = pandas.Series(nearest_held(x, column))
    if kind is not Kind.real and getattr(dtype, "kind", "O") == "O":
        numbers = numbers.astype("Int64" if kind is Kind.whole else "boolean")
    return numbers.astype(dtype)


def _narwhals_column(backend: Any, x: Array, levels: list[Any] | None, column: ColumnType) -> Any:
    kind, dtype = column
    if levels is not None:
        labels = nw.new_series("", [*levels, None], backend=backend)
        series = labels[_codes(x, len(levels)) % len(labels)]
    elif kind in (Kind.date, Kind.duration) and dtype is not None:
        series = nw.new_series("", to_times(x, kind), backend=backend)
    else:
        series = nw.new_series("", nearest_held(x, column), backend=backend).fill_nan(None)
    return (series if dtype is None else series.cast(dtype)).to_native()


@dataclass(frozen=True)
class FrameType:
    """The library of a frame, and the type of each column."""

    columns: list[ColumnType]
    backend: Any = nw.Implementation.PANDAS

    @classmethod
    def plain(cls, width: int) -> "FrameType":
        """pandas, with floats and categories alone."""
        return cls([ColumnType(Kind.real)] * width)

    @property
    def is_pandas(self) -> bool:
        return self.backend is nw.Implementation.PANDAS

    def take(self, columns: Sequence[int] | Array) -> "FrameType":
        return replace(self, columns=[self.columns[j] for j in columns])

    def beside(self, other: "FrameType") -> "FrameType":
        """One library's types mean nothing to another."""
        alike = other if other.backend is self.backend else self.plain(len(other.columns))
        return replace(self, columns=self.columns + alike.columns)

    def build(self, values: Array, labels: list[Any], levels: list[list[Any] | None]) -> Any:
        parts = dict(zip(labels, zip(values.T, levels, self.columns, strict=True), strict=True))
        if not self.is_pandas:
            series = {str(label): _narwhals_column(self.backend, *part) for label, part in parts.items()}
            return nw.from_dict(series, backend=self.backend).to_native()
        pandas, first = require("pandas", "tables", "A regressor that takes data frames"), self.columns[0]
        is_numpy = first.dtype is None or (isinstance(first.dtype, np.dtype) and first.dtype.kind in "biuf")
        if is_numpy and len(set(self.columns)) == 1 and not any(levels):
            numbers = nearest_held(values, first).astype(first.dtype, copy=False)
            return pandas.DataFrame(numbers, columns=labels)
        return pandas.DataFrame({label: _pandas_column(pandas, *part) for label, part in parts.items()})
