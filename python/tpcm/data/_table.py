"""Users' predictors and covariates, checked and in one form."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import narwhals as nw
import numpy as np
from scipy import sparse

from tpcm.data._checks import Array, listing, warn
from tpcm.data._columns import NUMBER_KINDS, ColumnType, read_column, to_days
from tpcm.data._frames import FrameType
from tpcm.data._spellings import doubtful_spellings

Levels = list[list[Any] | None]

# A sparse matrix is made dense, and with more entries its copies would fill 64 GB.
_MAX_SPARSE_ENTRIES = 2**31
_MAX_LEVELS = 1000
# The core's kMaxShared.
_MAX_COVARIATES = 4000
# Tree models hold X in single precision.
_LARGEST = 1e38
# A product of two columns must not underflow when it is squared.
_LEAST_RANGE = 1e-70
# Columns that are orthogonalised together.
_BLOCK = 64


@dataclass(frozen=True)
class Table:
    """Numbers, with a categorical column as the codes of its `levels` and NaN for missing."""

    values: Array
    labels: list[Any] | None  # a frame's column labels
    levels: Levels
    prefix: str = "x"
    frame: FrameType | None = None  # if it came as a frame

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
        if self.values.flags.f_contiguous and not isinstance(rows, slice) and rows.dtype != bool:
            taken = self.values.T.take(rows, axis=1).T
        else:
            taken = self.values[rows]
        return replace(self, values=np.asfortranarray(taken, dtype=np.float64))

    def columns(self, columns: Sequence[int] | Array) -> "Table":
        labels = self.names if self.labels is None else self.labels
        keep_labels = self.labels is not None
        return Table(
            self.values[:, columns],
            [labels[j] for j in columns] if keep_labels else None,
            [self.levels[j] for j in columns],
            self.prefix,
            self.frame and self.frame.take(columns),
        )

    def beside(self, other: "Table") -> "Table":
        if not other.levels:
            return self
        labels = None if self.labels is None else [*self.labels, *(other.labels or other.names)]
        values = np.asfortranarray(np.concatenate([self.values.T, other.values.T]).T)
        frame = self.frame and self.frame.beside(other.frame or FrameType.plain(len(other.levels)))
        return Table(values, labels, self.levels + other.levels, frame=frame)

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


def _from_columns(columns: list[Any], labels: list[Any] | None, what: str, known: Levels | None) -> Table:
    if known is None or len(known) != len(columns):
        known = [None] * len(columns)
    names = [f"column {labels[j] if labels else j!r} of {what}" for j in range(len(columns))]
    for name, column in zip(names, columns, strict=True):
        if len(column.shape) != 1 or len(column) != len(columns[0]):
            raise ValueError(f"{name} has shape {column.shape}; give it one value for each row")
    values, levels, types = zip(*map(read_column, columns, names, known), strict=True)
    return Table(np.array(values).T, labels, list(levels), frame=FrameType(list(types)))


def check_finite(table: Table, what: str) -> Table:
    values = table.values
    if values.dtype.kind != "f":
        return table
    largest = max(np.fmax.reduce(values, None, initial=0), -np.fmin.reduce(values, None, initial=0))
    if float(largest) > _LARGEST:
        row, column = np.argwhere(np.abs(values) > np.float64(_LARGEST))[0]
        raise ValueError(
            f"{what} is infinite or too large ({table.values[row, column]}) at row {row}, column "
            f"{table.names[column]}; write NaN for a missing value"
        )
    return table


def check_levels(table: Table) -> Table:
    """For all that gives each level a column."""
    for j in table.categorical:
        if len(levels := table.levels[j] or []) > _MAX_LEVELS:
            raise ValueError(
                f"{table.names[j]} is categorical with {len(levels)} levels ({listing(levels, 3)}). Merge its rare "
                f"levels, or use TowerOmnibus with its default x_model, which alone takes more than {_MAX_LEVELS}"
            )
    return table


def check_not_tiny(table: Table, what: str) -> Table:
    if table.values.dtype == np.float64 and table.values.size:
        ranges = np.fmax.reduce(table.values) - np.fmin.reduce(table.values)
        if len(tiny := np.flatnonzero((ranges > 0) & (ranges < _LEAST_RANGE))):
            raise ValueError(
                f"column {table.names[tiny[0]]} of {what} spans only {ranges[tiny[0]]:.3g}, so its squares underflow; "
                "rescale it"
            )
    return table


def _dense(matrix: Any, what: str) -> Array:
    if np.prod(matrix.shape, dtype=float) > _MAX_SPARSE_ENTRIES:
        raise ValueError(
            f"{what} is a sparse matrix of shape {matrix.shape}, too large to make dense; drop its rarest columns"
        )
    return np.asarray(matrix.toarray())


def _from_array(data: Any, what: str, known: Levels | None) -> Table:
    from sklearn.utils import (
        check_array,  # A genome-wide run needs no scikit-learn, which takes a second to load.
    )

    if isinstance(data, np.ma.MaskedArray):
        data = np.ma.filled(data.astype(np.float64), np.nan)
    elif sparse.issparse(data):
        data = _dense(data, what)
    elif isinstance(data, np.matrix):
        data = np.asarray(data)
    elif isinstance(data, np.ndarray) and data.dtype.kind in "mM":
        data = to_days(data)
    try:
        values = check_array(data, dtype="numeric", ensure_all_finite=False, input_name=what)
        values = values.astype(np.float64) if values.dtype.kind == "O" else values
    except TypeError as error:
        raise TypeError(
            f"{what} must be an array of numbers ({error}); pass a data frame if its columns have other types"
        ) from None
    width = values.shape[1]
    return Table(values, None, known if known and len(known) == width else [None] * width)


def _from_frame(data: Any, what: str, known: Levels | None) -> Table:
    """`data` is pandas' or narwhals'."""
    labels = list(data.columns)
    if not labels or len(data) == 0:
        raise ValueError(f"{what} is empty: it has {len(data)} rows and {len(labels)} columns")
    if len(set(labels)) < len(labels):
        repeated = sorted({str(label) for label in labels if labels.count(label) > 1})
        raise ValueError(f"{what} has several columns named {listing(repeated)}; give each its own name")
    if isinstance(data, nw.DataFrame):
        table = _from_columns(list(data.iter_columns()), labels, what, known)
        return replace(table, frame=table.frame and replace(table.frame, backend=data.implementation))
    dtypes = list(data.dtypes)
    if any(known or ()) or not all(isinstance(t, np.dtype) and t.kind in NUMBER_KINDS for t in dtypes):
        return _from_columns([column for _, column in data.items()], labels, what, known)
    values = data.to_numpy() if len(set(dtypes)) == 1 else data.to_numpy(np.float64)
    frame = FrameType([ColumnType(NUMBER_KINDS[t.kind], t) for t in dtypes])
    return Table(values, labels, [None] * len(labels), frame=frame)


def _as_frame(data: Any, what: str) -> Any:
    """A pandas frame as it is, another library's in narwhals, and None for all else."""
    if hasattr(data, "iloc"):
        return data if hasattr(data, "columns") else None
    frame = nw.from_native(data, pass_through=True)
    if isinstance(frame, nw.LazyFrame):
        raise ValueError(f"{what} is a lazy frame; collect or compute it first")
    return frame if isinstance(frame, nw.DataFrame) else None


def as_table(data: Any, what: str = "X", known: Levels | None = None) -> Table:
    """`known` gives the levels of a fitted model, which a frame's labels are then matched against."""
    if isinstance(data, Table):
        return data
    frame = _as_frame(data, what)
    return _from_array(data, what, known) if frame is None else _from_frame(frame, what, known)


def as_covariates(data: Any, n: int) -> Table:
    """Also takes None, one column, a mapping of columns, and arrays of text."""
    if data is None:
        return Table(np.empty((n, 0)), None, [], "covariate")
    if hasattr(data, "to_frame") and not hasattr(data, "columns"):
        data = data.to_frame(name="covariate0" if data.name in (None, "") else data.name)
    if _as_frame(data, "covariates") is not None:
        table = as_table(data, "covariates")
    else:
        labels = list(data) if isinstance(data, dict) else None
        if labels is None:
            data = _dense(data, "covariates") if sparse.issparse(data) else data
            array = np.asarray(data) if isinstance(data, np.ndarray) else np.array(data, dtype=object)
            if array.ndim not in (1, 2):
                raise ValueError(f"covariates must have one or two dimensions, not shape {array.shape}")
            columns = list(np.atleast_2d(array.T))
        else:
            columns = [column if hasattr(column, "iloc") else np.asarray(column) for column in data.values()]
        if not columns:
            return as_covariates(None, n)
        table = replace(_from_columns(columns, labels, "covariates", None), prefix="covariate")
    if (width := len(one_hot_sources(table.levels))) > _MAX_COVARIATES:
        raise ValueError(
            f"covariates have {width} columns, with one for each level, and at most {_MAX_COVARIATES} can be adjusted "
            "for; drop some, merge levels, or pass their principal components"
        )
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
    centred = np.asfortranarray(values - values.mean(axis=0))
    least = np.where(np.ptp(values, axis=0) > 0, 1e-7 * np.linalg.norm(centred, axis=0), np.inf)
    # Gram-Schmidt, twice over. A block of columns loses the earlier blocks' span in one matrix product.
    basis, rank, useful = np.empty((len(values), min(values.shape)), order="F"), 0, set()
    for first in range(0, len(source), _BLOCK):
        block, earlier = centred[:, first : first + _BLOCK], rank
        for _ in range(2):
            block -= basis[:, :earlier] @ (basis[:, :earlier].T @ block)
        for c, left in enumerate(block.T, first):
            for _ in range(2):
                left = left - basis[:, earlier:rank] @ (basis[:, earlier:rank].T @ left)
            if np.linalg.norm(left) > least[c] and rank < basis.shape[1]:
                basis[:, rank], rank = left / np.linalg.norm(left), rank + 1
                useful.add(source[c])
    return [j for j in range(len(table.levels)) if j not in useful]


def warn_of_spellings(table: Table) -> None:
    for j in table.categorical:
        codes, levels = table.values[:, j], table.levels[j] or []
        counts = np.bincount(codes[~np.isnan(codes)].astype(int), minlength=len(levels))
        if doubt := doubtful_spellings(dict(zip(levels, counts, strict=False))):
            warn(f"{table.names[j]} {doubt}; merge them if they mean the same")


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
