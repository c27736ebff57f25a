"""A text file, a workbook or a Parquet file as named columns of cells."""

import decimal
import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

from tpcm.io._cells import Cell, Row, as_text
from tpcm.io._common import Note, examples
from tpcm.io._layout import sniff
from tpcm.io._names import tidy
from tpcm.io._split import split_rows
from tpcm.io._text import ZIP_MAGIC, read_text
from tpcm.io.tables._body import find_body
from tpcm.io.tables._excel import read_sheet
from tpcm.io.tables._options import ReadOptions
from tpcm.runtime._extras import require


@dataclass(frozen=True)
class RawTable:
    path: Path
    line_word: str  # "line" or "row"
    lines: Sequence[int]
    columns: dict[str, np.ndarray | Sequence[Cell]]  # an array if the file types the column as numbers
    delimiter: str | None = None
    categorical: set[str] = field(default_factory=set)  # by the file's own types
    orders: dict[str, list[str]] = field(default_factory=dict)  # likewise: the levels of ordered categories

    def place(self, row: int) -> str:
        return f"{self.path}, {self.line_word} {self.lines[row]}"


def load(path: Path, options: ReadOptions, note: Note) -> RawTable:
    magic = b""
    if path.is_file():  # a pipe can be read only once, and is taken for text
        with path.open("rb") as stream:
            magic = stream.read(5)
    if magic.startswith(ZIP_MAGIC):
        return _from_rows(path, read_sheet(path, options, note), None, options, note)
    if options.sheet is not None:
        raise ValueError(f"--sheet does not apply: {path} is not an .xlsx workbook.")
    if magic.startswith(b"PAR1") and not magic[4:].decode("latin-1").isprintable():
        return _load_parquet(path, options, note)
    return _load_text(path, options, note)


def _load_text(path: Path, options: ReadOptions, note: Note) -> RawTable:
    lines = read_text(path, options.encoding, note).split("\n")
    delimiter = options.delimiter
    if declared := re.fullmatch(r'"?sep=(.)"?[,;\t]*', lines[0], re.IGNORECASE):  # Excel's convention
        delimiter = delimiter or declared[1]
        lines[0] = ""
    lines = ["" if options.skips(line) else text for line, text in enumerate(lines, 1)]
    if delimiter is None:
        layouts = sniff(partial(split_rows, lines, path), lambda rows, at: options.names_response(rows[at]))
        delimiter = layouts[0].delimiter
    return _from_rows(path, list(split_rows(lines, path, delimiter)), delimiter, options, note)


def _from_rows(
    path: Path, rows: list[Row], delimiter: str | None, options: ReadOptions, note: Note
) -> RawTable:
    header, body = find_body(rows, path, delimiter, options, note)
    transposed = zip(*(row.cells for row in body), strict=True)
    columns: dict[str, np.ndarray | Sequence[Cell]] = {
        name: cells
        for name, given, cells in zip(_unique_names(header, note), header, transposed, strict=True)
        if given or any(cell != "" for cell in cells)
    }
    return RawTable(path, "line" if delimiter else "row", [row.line for row in body], columns, delimiter)


def _load_parquet(path: Path, options: ReadOptions, note: Note) -> RawTable:
    if options.skip_lines or options.header_line:
        raise ValueError(f"--skip-lines and --header-line do not apply: {path} is a Parquet file.")
    arrow = require("pyarrow", "tables", "Reading a Parquet file")
    try:
        stored = require("pyarrow.parquet", "tables", "Reading a Parquet file").read_table(path)
        frame = stored.to_pandas()
    except arrow.ArrowException as error:
        raise ValueError(f"{path}: not a readable Parquet file ({error}). Copy or write it again.") from error
    frame = frame.reset_index(drop=frame.index.names == [None], allow_duplicates=True)
    if frame.empty:
        raise ValueError(f"{path}: the table is empty.")
    # Categories that are numbers come back as plain numbers; only pandas' metadata remembers them.
    described = (stored.schema.pandas_metadata or {}).get("columns", [])
    coded = {entry["name"] for entry in described if entry["pandas_type"] == "categorical"}
    names = _unique_names([tidy(str(name)) for name in frame.columns], note)
    table = RawTable(path, "row", range(1, len(frame) + 1), {})
    for name, (stored_name, column) in zip(names, frame.items(), strict=True):
        table.columns[name] = _parquet_cells(column)
        if column.dtype == "category" or stored_name in coded:
            table.categorical.add(name)
        if column.dtype == "category" and column.cat.ordered:
            table.orders[name] = [
                tidy(as_text(cell)) for cell in _parquet_cells(column.cat.categories.to_series())
            ]
    return table


def _parquet_cells(column: pd.Series) -> np.ndarray | list[Cell]:
    def cell(value: object) -> Cell:
        if isinstance(value, decimal.Decimal | float):
            return float(value)
        return (value.decode(errors="backslashreplace") if isinstance(value, bytes) else str(value)).strip()

    if column.dtype.kind == "m":
        column = column / pd.Timedelta(days=1)
    if column.dtype.kind in "iuf":
        return column.to_numpy(dtype=float, na_value=np.nan, copy=True)
    return ["" if absent else cell(value) for value, absent in zip(column, column.isna(), strict=True)]


def _unique_names(names: list[str], note: Note) -> list[str]:
    """Tell apart columns with no name, or the same name, by their position."""
    counts = Counter(names)
    unique = [
        f"column {i}" if not name else name if counts[name] == 1 else f"{name} (column {i})"
        for i, name in enumerate(names, 1)
    ]
    renamed = [new for new, old in zip(unique, names, strict=True) if old and new != old]
    if renamed:
        note(f"Some columns share a name, so they are called {examples(renamed)}.")
    return unique if len(set(unique)) == len(unique) else _unique_names(unique, note)
