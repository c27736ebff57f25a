"""Users' predictors and covariates, checked and in one form."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from sklearn.utils import check_array

from tpcm._checks import Array, listing, warn

Levels = list[list[Any] | None]

_MAX_LEVELS = 1000
# Tree models hold X in single precision.
_LARGEST = 1e38


@dataclass(frozen=True)
class Table:
    """Numbers, with a categorical column as the codes of its `levels` and NaN for missing."""

    values: Array
    labels: list[Any] | None  # a frame's column labels
    levels: Levels
    prefix: str = "x"

    @classmethod
    def of_numbers(cls, values: Array) -> "Table":
        return cls(values, None, [None] * values.shape[1])

    @property
    def names(self) -> list[str]:
        if self.labels is None:
            return [f"{self.prefix}{j}" for j in range(self.values.shape[1])]
        return [str(label) for label in self.labels]

    @property
    def categorical(self) -> list[int]:
        return [j for j, levels in enumerate(self.levels) if levels is not None]

    def rows(self, rows: Array | slice = slice(None)) -> "Table":
        """Some rows, as float64. Compact types are kept until here."""
        return replace(self, values=np.asfortranarray(self.values[rows], dtype=np.float64))

    def columns(self, columns: Sequence[int] | Array) -> "Table":
        labels = self.names if self.labels is None else self.labels
        keep_labels = self.labels is not None
        return Table(
            self.values[:, columns],
            [labels[j] for j in columns] if keep_labels else None,
            [self.levels[j] for j in columns],
            self.prefix,
        )

    def beside(self, other: "Table") -> "Table":
        if not other.levels:
            return self
        labels = None if self.labels is None else [*self.labels, *(other.labels or other.names)]
        values = np.asfortranarray(np.concatenate([self.values.T, other.values.T]).T)
        return Table(values, labels, self.levels + other.levels)

    def fill_values(self) -> Array:
        """Each column's mean, or its commonest code if categorical."""
        seen = ~np.isnan(self.values)
        fill = np.where(seen, self.values, 0).sum(axis=0) / np.maximum(seen.sum(axis=0), 1)
        for j in self.categorical:
            fill[j] = np.bincount(self.values[seen[:, j], j].astype(int), minlength=1).argmax()
        return fill


def one_hot_sources(levels: Levels) -> Array:
    """The column that each of `one_hot`'s columns comes from."""
    return np.repeat(np.arange(len(levels)), [1 if column is None else len(column) for column in levels])


def one_hot(values: Array, levels: Levels) -> tuple[Array, Array]:
    """Each categorical column as one indicator a level, and the source column of each new column."""
    source = one_hot_sources(levels)
    if all(column is None for column in levels):
        return values, source
    out = np.asfortranarray(values[:, source], dtype=np.float64)
    for j, (column, first) in enumerate(
        zip(levels, np.searchsorted(source, range(len(levels))), strict=True)
    ):
        if column is not None:
            codes = values[:, j, None]
            out[:, first : first + len(column)] = np.where(
                np.isnan(codes), np.nan, codes == np.arange(len(column))
            )
    return out, source


def mean_filled(values: Array) -> Array:
    missing = np.isnan(values)
    if not missing.any():
        return values
    means = np.where(missing, 0, values).sum(axis=0) / np.maximum((~missing).sum(axis=0), 1)
    return np.where(missing, means, values)


def _is_missing(value: Any) -> bool:
    return value is None or type(value).__name__ in ("NAType", "NaTType") or value != value


def encode(column: Any, name: str, known: list[Any] | None) -> tuple[Array, list[Any] | None]:
    kind = getattr(column.dtype, "kind", "O")
    if kind in "biuf" and known is None:
        numeric = column.to_numpy(np.float64, na_value=np.nan) if hasattr(column, "iloc") else column
        return np.asarray(numeric, dtype=np.float64), None
    if kind in "mMc":
        raise ValueError(f"{name} has type {column.dtype}; convert it to real numbers, or drop it")
    cells = list(column)
    present = {cell for cell in cells if not _is_missing(cell)}
    declared = hasattr(column, "cat")
    if known is None and not declared:
        text = {cell for cell in present if isinstance(cell, str | bytes)}
        if not text:
            return np.array([np.nan if _is_missing(cell) else float(cell) for cell in cells]), None
        if text != present:
            raise ValueError(f"{name} mixes numbers with text such as {min(text)!r}; write NaN for missing")
    levels = known or (list(column.cat.categories) if declared else sorted(present)) or [""]
    if known is None and (len(levels) > _MAX_LEVELS or len(present) > max(20, len(cells) / 2)):
        raise ValueError(
            f"{name} is categorical with {len(levels)} levels in {len(cells)} rows ({listing(levels, 3)}). "
            "Drop it if it is an ID, convert it if it holds numbers, or merge its rare levels"
        )
    if known is not None and (unseen := present - set(known)):
        warn(
            f"{name} has levels unknown to the model ({listing(sorted(map(str, unseen)))}); they count as missing"
        )
    code = {level: float(i) for i, level in enumerate(levels)}
    return np.array([np.nan if _is_missing(cell) else code.get(cell, np.nan) for cell in cells]), levels


def _from_columns(
    columns: list[Any], labels: list[Any] | None, what: str, known: Levels | None
) -> tuple[Array, Levels]:
    if known is None or len(known) != len(columns):
        known = [None] * len(columns)
    encoded = [
        encode(column, f"column {labels[j] if labels else j!r} of {what}", known[j])
        for j, column in enumerate(columns)
    ]
    return np.array([values for values, _ in encoded]).T, [levels for _, levels in encoded]


def check_finite(table: Table, what: str) -> Table:
    if table.values.dtype.kind == "f" and (bad := np.abs(table.values) > np.float64(_LARGEST)).any():
        row, column = np.argwhere(bad)[0]
        raise ValueError(
            f"{what} is infinite or too large ({table.values[row, column]}) at row {row}, column "
            f"{table.names[column]}; write NaN for a missing value"
        )
    return table


def as_table(data: Any, what: str = "X", known: Levels | None = None) -> Table:
    """`known` gives the levels of a fitted model, which a frame's labels are then matched against."""
    if isinstance(data, Table):
        return data
    if isinstance(data, np.ma.MaskedArray):
        data = np.ma.filled(data.astype(np.float64), np.nan)
    if not hasattr(data, "columns"):
        values = check_array(data, dtype="numeric", ensure_all_finite=False, input_name=what)
        if values.dtype.kind == "O":
            values = values.astype(np.float64)
        return Table(
            values, None, known if known and len(known) == values.shape[1] else [None] * values.shape[1]
        )
    labels = list(getattr(data, "column_names", data.columns))
    if not labels or len(data) == 0:
        raise ValueError(f"{what} is empty: it has {len(data)} rows and {len(labels)} columns")
    if len(set(labels)) < len(labels):
        repeated = sorted({str(label) for label in labels if labels.count(label) > 1})
        raise ValueError(f"{what} has several columns named {listing(repeated)}; give each its own name")
    if not hasattr(data, "iloc"):
        columns = [np.asarray(data[label]) for label in labels]
    elif not any(known or ()) and all(isinstance(t, np.dtype) and t.kind in "biuf" for t in data.dtypes):
        values = data.to_numpy() if len(set(data.dtypes)) == 1 else data.to_numpy(np.float64)
        return Table(values, labels, [None] * len(labels))
    else:
        columns = [column for _, column in data.items()]
    values, levels = _from_columns(columns, labels, what, known)
    return Table(values, labels, levels)


def as_covariates(data: Any, n: int) -> Table:
    """Also takes None, one column, a mapping of columns, and arrays of text."""
    if data is None:
        return Table(np.empty((n, 0)), None, [], "covariate")
    if hasattr(data, "to_frame"):
        data = data.to_frame("covariate0" if data.name is None else data.name)
    if hasattr(data, "columns"):
        table = as_table(data, "covariates")
    else:
        labels = list(data) if isinstance(data, dict) else None
        if labels is None:
            array = data if isinstance(data, np.ndarray) else np.array(data, dtype=object)
            if array.ndim not in (1, 2):
                raise ValueError(f"covariates must have one or two dimensions, not shape {array.shape}")
            columns = list(np.atleast_2d(array.T))
        else:
            columns = [np.asarray(column) for column in data.values()]
        if not columns:
            return as_covariates(None, n)
        values, levels = _from_columns(columns, labels, "covariates", None)
        table = Table(values, labels, levels, "covariate")
    if len(table.values) != n:
        raise ValueError(
            f"covariates have {len(table.values)} rows, but X has {n}; pass their values, not their names"
        )
    table = check_finite(table.rows(), "covariates")
    if (missing := np.isnan(table.values)).any():
        row, column = np.argwhere(missing)[0]
        raise ValueError(
            f"covariate {table.names[column]} is missing at row {row}, so it cannot be conditioned on there; "
            "drop such rows, or fill them in"
        )
    return table


def redundant_covariates(table: Table) -> list[int]:
    """The covariates that are constant, or linear in the ones before them."""
    values, source = one_hot(table.values, table.levels)
    basis = np.empty((len(values), 0))
    useful = set()
    for column, j in zip(values.T, source, strict=True):
        left = centred = column - column.mean()
        for _ in range(2):
            left = left - basis @ (basis.T @ left)
        if np.ptp(column) > 0 and np.linalg.norm(left) > 1e-7 * np.linalg.norm(centred):
            basis = np.column_stack([basis, left / np.linalg.norm(left)])
            useful.add(j)
    return [j for j in range(len(table.levels)) if j not in useful]


def check_aligned(**arguments: Any) -> None:
    """Rows are paired by position, so pandas objects with the same index in another order are a mistake."""
    indices = [(name, data.index) for name, data in arguments.items() if hasattr(data, "iloc")]
    for name, index in indices[1:]:
        first, reference = indices[0]
        if len(index) == len(reference) and not index.equals(reference) and index.isin(reference).all():
            raise ValueError(
                f"{first} and {name} have the same index in different orders, but rows are paired by position; "
                f"pass {name}.loc[{first}.index], or arrays"
            )
