"""Read a user's table into a frame of numbers and categories."""

import os
import warnings
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
import pandas as pd

from tpcm.io._text import Note, read_text
from tpcm.io.tables._checks import mask_and_check, refuse_totals_row
from tpcm.io.tables._columns import Column
from tpcm.io.tables._delimited import split_text
from tpcm.io.tables._excel import read_sheet
from tpcm.io.tables._grid import Cell, as_text
from tpcm.io.tables._identifiers import has_label_name, why_identifier
from tpcm.io.tables._layout import find_table, unique_names
from tpcm.io.tables._numbers import plain_decimals
from tpcm.io.tables._options import ReadOptions, find_column, find_columns, listing, tidy
from tpcm.io.tables._parquet import read_parquet


@dataclass
class _Source:
    place: str  # "FILE, line" or "FILE, row", to be followed by a number
    lines: Sequence[int]
    columns: dict[str, np.ndarray | list[Cell]]
    delimiter: str | None = None
    categorical: set[str] = field(default_factory=set)


def read_table(
    path: str | os.PathLike[str], options: ReadOptions | None = None, note: Note = warnings.warn
) -> pd.DataFrame:
    """Read delimited text, an .xlsx workbook or a Parquet file, whatever its extension.

    Columns are float64 or category, and the index holds each row's line in the file. `note` is told of
    everything that is left out or interpreted; what cannot be decided raises ValueError.
    """
    options = options or ReadOptions()
    source = _load(Path(path), options, note)
    names = list(source.columns)
    categorical = source.categorical | set(find_columns(options.categorical, names, "--categorical"))
    kept = set(find_columns(options.keep, names, "--keep"))
    kept.update(find_columns(options.covariates, names, "--covariates"))
    if options.response is not None:
        kept.add(find_column(options.response, names, "--response"))
    dropped = set(find_columns(options.drop, names, "--drop"))
    if dropped & kept:
        raise ValueError(f"--drop names {listing(sorted(dropped & kept))}, which another option asks for.")
    kept |= categorical - source.categorical

    columns: dict[str, Column | np.ndarray] = {}
    pointed = []
    for name, cells in source.columns.items():
        if name in dropped:
            continue
        if isinstance(cells, np.ndarray) and name in categorical:
            cells = [x if x == x else "" for x in cells.tolist()]
        plain = name not in categorical and options.decimal != "," and not options.not_na
        if isinstance(cells, np.ndarray):
            columns[name] = cells
        elif plain and (numbers := plain_decimals(cells)) is not None:
            columns[name] = numbers
            pointed.append(name)
        else:
            columns[name] = Column(name, cells, source.lines, source.place, options)
    textual = [column for column in columns.values() if isinstance(column, Column)]
    undeclared = [column for column in textual if column.name not in categorical]
    mark = options.decimal or _table_mark(undeclared, pointed, source.delimiter, note)
    _note_missing(textual, note)

    index = pd.Index(source.lines, name="line")
    result = {}
    for name, column in columns.items():
        converted = _convert(column, name in categorical, name in kept, mark, note)
        values = pd.Series(converted, index=index, name=name)
        if values.dtype == float:
            values = mask_and_check(values, source.place, options.na, note)
        reason = None if name in kept else _why_left_out(values, column, note)
        if reason is None:
            result[name] = values
        else:
            note(f"Left out column {name!r}: {reason}")
    frame = pd.DataFrame(result, index=index)
    refuse_totals_row(frame, source.place)
    return frame


def _load(path: Path, options: ReadOptions, note: Note) -> _Source:
    if not path.exists():
        raise FileNotFoundError(f"{path}: no such file.")
    if path.is_dir():
        raise IsADirectoryError(f"{path} is a folder. Name a CSV, TSV, Excel or Parquet file.")
    magic = b""
    if path.is_file():  # a pipe can be read only once, and is taken for text
        with path.open("rb") as stream:
            magic = stream.read(8)
    if magic.startswith(b"\xd0\xcf\x11\xe0"):
        raise ValueError(f"{path}: an old (.xls) or encrypted workbook. Save it as plain .xlsx or as CSV.")
    is_parquet = magic.startswith(b"PAR1") and not magic[4:5].decode("latin-1").isprintable()
    is_workbook = magic.startswith(b"PK\x03\x04")
    if options.sheet is not None and not is_workbook:
        raise ValueError(f"--sheet does not apply: {path} is not an Excel workbook.")
    if is_parquet:
        return _load_parquet(path, options, note)
    if is_workbook:
        grid = read_sheet(path.read_bytes(), str(path), options, note)
    else:
        grid = split_text(read_text(path, options.encoding, note), str(path), options)
    header, rows = find_table(grid, options, note)
    cells = zip(*(row.cells for row in rows), strict=True)
    columns: dict[str, np.ndarray | list[Cell]] = {
        name: list(column)
        for name, given, column in zip(unique_names(header, note), header, cells, strict=True)
        if given or any(map(as_text, column))
    }
    place = f"{path}, {'row' if is_workbook else 'line'}"
    return _Source(place, [row.line for row in rows], columns, grid.delimiter)


def _load_parquet(path: Path, options: ReadOptions, note: Note) -> _Source:
    if options.skip_lines or options.header_line:
        raise ValueError(f"--skip-lines and --header-line do not apply: {path} is a Parquet file.")
    header, columns, declared = read_parquet(path)
    if not columns or len(columns[0]) == 0:
        raise ValueError(f"{path}: the table is empty.")
    names = unique_names([tidy(name) for name in header], note)
    lines = range(1, len(columns[0]) + 1)
    named = dict(zip(names, columns, strict=True))
    return _Source(f"{path}, row", lines, named, categorical={names[i] for i in declared})


def _table_mark(columns: list[Column], pointed: list[str], delimiter: str | None, note: Note) -> str | None:
    """Return the decimal mark on which the columns that show one agree; those in `pointed` show a point."""
    shown = {".": list(pointed)} if pointed else {}
    for column in columns:
        if not column.has_words and len(marks := column.possible_marks) == 1:
            shown.setdefault(marks[0], []).append(column.name)
    if len(shown) == 2:
        note(
            f"Read decimal commas in {listing(shown[','])}, though other columns have decimal points. "
            "If those cells are lists or codes, give the columns to --categorical."
        )
        return None
    if shown:
        return next(iter(shown))
    return "." if delimiter == "," and not any(column.has_commas for column in columns) else None


def _note_missing(columns: list[Column], note: Note) -> None:
    having = [column for column in columns if column.missing_spellings]
    if having:
        spellings = sorted({text for column in having for text in column.missing_spellings})
        names = listing(column.name for column in having)
        note(f"Read {listing(spellings, 10)} as missing in {names}; --not-na keeps a spelling as a value.")


def _convert(
    column: Column | np.ndarray, categorical: bool, kept: bool, mark: str | None, note: Note
) -> np.ndarray | pd.Categorical:
    if isinstance(column, np.ndarray):
        return column
    if categorical:
        return column.to_categories(as_written=True)
    if column.is_dates:
        days = column.to_dates()
        note(f"Column {column.name!r} holds dates, which are read as days since 1970.")
        return days
    mixed_labels = column.has_words and column.all_distinct and has_label_name(column.name) and not kept
    if column.is_numeric and not mixed_labels:
        return column.to_numbers(mark, note)
    return column.to_categories(as_written=False)


def _why_left_out(values: pd.Series, column: Column | np.ndarray, note: Note) -> str | None:
    if values.isna().all():
        return "it has no values."
    reason = why_identifier(str(values.name), values, isinstance(column, Column) and column.zero_padded, note)
    return reason and f"{reason}. If it is a predictor, give it to --keep."
