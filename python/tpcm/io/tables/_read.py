"""Read a user's table into a frame of numbers and categories."""

from collections import defaultdict
from typing import NamedTuple

import numpy as np
import pandas as pd

from tpcm.io._cells import RawColumn
from tpcm.io._common import Note, PathLike, examples, existing
from tpcm.io._names import find_column, find_columns, tidy
from tpcm.io._numbers import note_missing_codes
from tpcm.io.tables._columns import ColumnParser, pointed_numbers
from tpcm.io.tables._identifiers import has_label_name, why_identifier
from tpcm.io.tables._load import RawTable, load
from tpcm.io.tables._options import ReadOptions

# A last row is a total if most of its numbers are sums. Fewer terms, or one such column, could be chance.
_LEAST_TERMS, _LEAST_SUMS, _SHARE_OF_SUMS = 4, 2, 0.75
_ROUNDING_OF_SUMS = 1e-4  # relative; a total is often printed with fewer digits


class LabelledTable(NamedTuple):
    frame: pd.DataFrame
    repeated_ids: dict[str, pd.Series]  # the columns that were left out as IDs, and in which some ID repeats
    header: list[str]  # the names of all columns


def read_table(path: PathLike, options: ReadOptions, note: Note) -> LabelledTable:
    """Read delimited text, an .xlsx workbook or a Parquet file, whatever its extension.

    Columns are float64 or category, and the index holds each row's line in the file. `note` is told of
    everything that is left out or interpreted; what cannot be decided raises ValueError.
    """
    table = load(existing(path, "table"), options, note)
    names = list(table.columns)
    kept = set(find_columns(options.keep, names, "--keep"))
    kept.update(find_columns(options.covariates, names, "--covariates"))
    for flag, given in (("--response", options.response), ("--weights", options.weights)):
        if given is not None:
            kept.add(find_column(given, names, flag))
    time = None if options.time is None else find_column(options.time, names, "--time")
    if time is not None:
        kept.add(time)
    dropped = set(find_columns(options.drop, names, "--drop"))
    if dropped & kept:
        raise ValueError(f"--drop names {examples(sorted(dropped & kept))}, which another option asks for.")
    categorical = table.categorical | set(find_columns(options.categorical, names, "--categorical"))
    orders = {
        find_column(name, names, "--ordered"): list(map(tidy, levels)) for name, *levels in options.ordered
    }
    categorical |= set(orders)
    orders = table.orders | orders
    if options.row_groups is not None:
        labels = find_column(options.row_groups, names, "--row-groups")
        kept.add(labels)
        categorical.add(labels)
    kept |= categorical - table.categorical

    names = [name for name in names if name not in dropped]
    columns = {name: _prepare(table, name, name in categorical, options) for name in names}
    measured = {name: column for name, column in columns.items() if name not in categorical}
    mark = options.decimal or _table_mark(measured, table, note)
    _note_missing([column for column in columns.values() if isinstance(column, ColumnParser)], note)

    index = pd.Index(table.lines, name="line")
    result, repeated_ids = {}, {}
    for name, column in columns.items():
        if name == time and isinstance(column, ColumnParser) and column.is_dates:
            raise ValueError(
                f"--time {name!r} holds dates. Give it each row's time since its follow-up began."
            )
        values = pd.Series(_convert(column, name in categorical, name in kept, mark, note), index, name=name)
        if name in orders:
            values = _in_order(values, orders[name])
        if values.dtype == float:
            values = _check_numbers(values, table, options, note)
        reason = None if name in kept else _why_left_out(values, column, note)
        if reason is None:
            result[name] = values
        else:
            note(f"Left out column {name!r}: {reason}")
            if has_label_name(name) and values.dropna().duplicated().any():
                repeated_ids[name] = values
    frame = pd.DataFrame(result, index=index)
    _refuse_totals_row(frame, table)
    return LabelledTable(frame, repeated_ids, list(table.columns))


def _in_order(values: pd.Series, levels: list[str]) -> pd.Series:
    if len(set(levels)) < len(levels):
        raise ValueError(f"--ordered {values.name!r} lists a level twice. Give each once, from the lowest.")
    if unlisted := [level for level in values.cat.categories if level not in levels]:
        raise ValueError(
            f"--ordered {values.name!r} lacks {examples(unlisted)}. List every level, from the lowest."
        )
    return values.cat.set_categories(levels, ordered=True)


def _prepare(
    table: RawTable, name: str, categorical: bool, options: ReadOptions
) -> ColumnParser | np.ndarray:
    """The numbers of a column that leaves no doubt, and otherwise its parser."""
    cells = table.columns[name]
    if isinstance(cells, np.ndarray):
        if not categorical:
            return cells
        cells = ["" if np.isnan(number) else number for number in cells.tolist()]
    may_be_plain = not categorical and options.decimal != "," and not options.not_na
    if may_be_plain and (numbers := pointed_numbers(cells)) is not None:
        return numbers
    return ColumnParser(RawColumn(table.path, name, cells, table.lines, table.line_word), options)


def _table_mark(columns: dict[str, ColumnParser | np.ndarray], table: RawTable, note: Note) -> str | None:
    """The decimal mark on which the columns that show one agree."""
    shown = defaultdict(list)
    for name, column in columns.items():
        if isinstance(column, ColumnParser):
            if not column.words and len(column.possible_marks) == 1:
                shown[column.possible_marks[0]].append(name)
        elif column is not table.columns[name]:  # numbers that were stored as such show no mark
            shown["."].append(name)
    if len(shown) == 2:
        note(
            f"Read decimal commas in {examples(shown[','])}, though other columns have decimal points. "
            "If those cells are lists or codes, give the columns to --categorical."
        )
        return None
    if shown:
        return next(iter(shown))
    has_commas = any(isinstance(column, ColumnParser) and column.has_commas for column in columns.values())
    return "." if table.delimiter == "," and not has_commas else None


def _note_missing(columns: list[ColumnParser], note: Note) -> None:
    having = [column for column in columns if column.missing_spellings]
    if having:
        spellings = sorted({text for column in having for text in column.missing_spellings})
        names = examples(column.name for column in having)
        note(f"Read {examples(spellings, 10)} as missing in {names}; --not-na keeps a spelling as a value.")


def _convert(
    column: ColumnParser | np.ndarray, categorical: bool, kept: bool, mark: str | None, note: Note
) -> np.ndarray | pd.Categorical:
    if isinstance(column, np.ndarray):
        return column
    if categorical:
        return column.to_categories(as_written=True)
    if column.is_dates:
        days = column.to_dates()
        note(f"Column {column.name!r} holds dates, which are read as days since 1970.")
        return days
    mixed_labels = column.words and column.all_distinct and has_label_name(column.name) and not kept
    if column.is_numeric and not mixed_labels:
        return column.to_numbers(mark, note)
    return column.to_categories(as_written=False)


def _check_numbers(values: pd.Series, table: RawTable, options: ReadOptions, note: Note) -> pd.Series:
    """Blank the numbers named in --na, refuse infinities, and point out likely codes for missing."""
    if options.na:
        codes = pd.to_numeric(pd.Series([text.replace(",", ".") for text in options.na]), errors="coerce")
        values = values.mask(values.isin(codes))
    numbers = values.to_numpy()
    if np.isinf(numbers).any():
        raise ValueError(
            f"{table.place(int(np.isinf(numbers).argmax()))}, column {values.name!r}: the value is infinite. "
            "Correct it, give --na inf --na=-inf, or --drop the column."
        )
    note_missing_codes(numbers, f"Column {values.name!r}", "give --na {code}", note)
    return values


def _why_left_out(values: pd.Series, column: ColumnParser | np.ndarray, note: Note) -> str | None:
    if values.isna().all():
        return "it has no values."
    zero_padded = isinstance(column, ColumnParser) and column.zero_padded
    reason = why_identifier(str(values.name), values, zero_padded, note)
    return reason and f"{reason}. If it is a predictor, give it to --keep."


def _refuse_totals_row(frame: pd.DataFrame, table: RawTable) -> None:
    """Stop at an unlabelled last row that sums the rows above it."""
    numbers = frame.select_dtypes(float).fillna(0)
    last, above = numbers.iloc[-1], numbers.iloc[:-1]
    telling = (last != 0) & (above.ne(0).sum() >= _LEAST_TERMS)
    is_sum = np.isclose(last[telling], above.sum()[telling], rtol=_ROUNDING_OF_SUMS, atol=0)
    if is_sum.sum() >= max(_LEAST_SUMS, _SHARE_OF_SUMS * is_sum.size):
        raise ValueError(
            f"{table.place(-1)}: this row is the sum of the rows above. "
            f"Remove it, or give --skip-lines {table.lines[-1]}."
        )
