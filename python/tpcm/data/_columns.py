"""One column of any type as numbers: dates as days since 1970, labels as the codes of their levels."""

import datetime
from decimal import Decimal
from enum import Enum, auto
from numbers import Integral, Real
from typing import Any, NamedTuple

import narwhals as nw
import numpy as np

from tpcm.data._checks import Array, listing, warn

MICROSECONDS_A_DAY = 86_400e6
_NOT_A_TIME = np.iinfo(np.int64).min


class Kind(Enum):
    real = auto()
    whole = auto()
    truth = auto()
    date = auto()
    duration = auto()
    period = auto()
    label = auto()


class ColumnType(NamedTuple):
    """What it takes to turn the numbers back into the user's column."""

    kind: Kind
    dtype: Any = None  # pandas' or narwhals'; None for a column that came from no frame


class Column(NamedTuple):
    values: Array  # float64, with NaN for missing
    levels: list[Any] | None
    type: ColumnType


NUMBER_KINDS = {"f": Kind.real, "i": Kind.whole, "u": Kind.whole, "b": Kind.truth}


def to_days(times: Array) -> Array:
    """Of NumPy's dates or durations."""
    times = times.astype(f"{times.dtype.kind}8[us]")
    return np.where(np.isnat(times), np.nan, times.astype(np.int64) / MICROSECONDS_A_DAY)


def to_ticks(x: Array) -> Array:
    return np.where(np.isnan(x), _NOT_A_TIME, np.rint(np.nan_to_num(x)).astype(np.int64))


def to_times(days: Array, kind: Kind) -> Array:
    return to_ticks(days * MICROSECONDS_A_DAY).view("M8[us]" if kind is Kind.date else "m8[us]")


def is_missing(cell: Any) -> bool:
    return cell is None or type(cell).__name__ in ("NAType", "NaTType") or cell != cell


def _kind_of_cell(cell: Any) -> Kind:
    kinds = (
        (bool | np.bool_, Kind.truth),
        (datetime.timedelta | np.timedelta64, Kind.duration),
        (datetime.date | np.datetime64, Kind.date),
        (Integral, Kind.whole),
        (Real | Decimal, Kind.real),
    )
    other = Kind.period if type(cell).__name__ == "Period" else Kind.label
    return next((kind for types, kind in kinds if isinstance(cell, types)), other)


def _number_of_cell(cell: Any, kind: Kind) -> float:
    if kind is Kind.period:
        return float(cell.ordinal)
    if kind is Kind.duration:
        return float(to_days(np.array(cell, dtype="m8[us]")))
    if kind is not Kind.date:
        return float(cell)
    if getattr(cell, "tzinfo", None) is not None:
        cell = cell.astimezone(datetime.UTC).replace(tzinfo=None)
    return float(to_days(np.array(cell, dtype="M8[us]")))


def _in_order(labels: set[Any]) -> list[Any]:
    try:
        return sorted(labels)
    except TypeError:
        return sorted(labels, key=repr)


def _common_kind(present: set[Any], name: str) -> Kind:
    examples = {_kind_of_cell(cell): cell for cell in present}
    if examples.keys() <= {Kind.real, Kind.whole, Kind.truth} and len(examples) != 1:
        return Kind.real
    if len(examples) == 1:
        return next(iter(examples))
    if text := [cell for cell in present if isinstance(cell, str)]:
        raise ValueError(f"{name} mixes numbers with text such as {min(text)!r}; write NaN for missing")
    raise ValueError(f"{name} mixes {listing(sorted(map(repr, examples.values())))}; give it one type")


def _from_cells(cells: list[Any], name: str, known: list[Any] | None, declared: list[Any] | None) -> Column:
    try:
        present = {cell for cell in set(cells) if not is_missing(cell)}
    except TypeError as error:
        raise ValueError(
            f"{name} holds collections ({error}); give each row one number, date or label, or drop it"
        ) from None
    if known is None and declared is None and (kind := _common_kind(present, name)) is not Kind.label:
        number = {cell: _number_of_cell(cell, kind) for cell in present}
        return Column(np.array([number.get(cell, np.nan) for cell in cells]), None, ColumnType(kind))
    levels = known or declared or _in_order(present) or [""]
    if known is None and len(present) > max(20, len(cells) / 2):
        raise ValueError(
            f"{name} is categorical with {len(levels)} levels in {len(cells)} rows ({listing(levels, 3)}). "
            "Drop it if it is an ID, convert it if it holds numbers, or merge its rare levels"
        )
    if known is not None and (unseen := present - set(known)):
        warn(
            f"{name} has levels unknown to the model ({listing(sorted(map(str, unseen)))}); they count as missing"
        )
    code = {level: float(i) for i, level in enumerate(levels)}
    return Column(np.array([code.get(cell, np.nan) for cell in cells]), levels, ColumnType(Kind.label))


def _typed_numbers(column: Any) -> tuple[Array, Kind] | None:
    """Those of a column whose type says that it holds numbers or times."""
    dtype = column.dtype
    if isinstance(column, nw.Series):
        if dtype in (nw.Datetime, nw.Date):
            times, kind = column.dt.timestamp("us"), Kind.date
        elif dtype == nw.Duration:
            times, kind = column.dt.total_microseconds(), Kind.duration
        elif dtype.is_numeric() or dtype == nw.Boolean:
            kind = Kind.whole if dtype.is_integer() else Kind.truth if dtype == nw.Boolean else Kind.real
            return column.cast(nw.Float64).to_numpy(), kind
        else:
            return None
        return times.to_numpy() / MICROSECONDS_A_DAY, kind
    code, is_pandas = getattr(dtype, "kind", "O"), hasattr(column, "iloc")
    if code in NUMBER_KINDS:
        numbers = column.to_numpy(np.float64, na_value=np.nan) if is_pandas else column
        return np.asarray(numbers, dtype=np.float64), NUMBER_KINDS[code]
    if code in "mM" and (isinstance(dtype, np.dtype) or not is_pandas):
        return to_days(np.asarray(column)), Kind.date if code == "M" else Kind.duration
    return None


def as_series(data: Any) -> Any:
    """A pandas series as it is, another library's in narwhals, and all else as an array."""
    if hasattr(data, "iloc"):
        return data
    series = nw.from_native(data, series_only=True, pass_through=True)
    return series if isinstance(series, nw.Series) else np.asarray(data)


def declared_levels(column: Any) -> list[Any] | None:
    """Those that the column's type lists, in their order."""
    categories = getattr(getattr(column, "dtype", None), "categories", None)
    return None if categories is None else list(categories)


def read_column(column: Any, name: str, known: list[Any] | None = None) -> Column:
    """`column` is as `as_series` gives it. Its labels are matched against `known`, if that is given."""
    dtype = None if isinstance(column, np.ndarray) else column.dtype
    if getattr(column.dtype, "kind", "") == "c":
        raise ValueError(f"{name} has type {column.dtype}; convert it to real numbers, or drop it")
    if known is None and (numbers := _typed_numbers(column)) is not None:
        return Column(numbers[0], None, ColumnType(numbers[1], dtype))
    cells = column.to_list() if isinstance(column, nw.Series) else list(column)
    read = _from_cells(cells, name, known, declared_levels(column))
    return read._replace(type=ColumnType(read.type.kind, dtype))
