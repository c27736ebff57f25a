"""Read one sheet of an Excel workbook into cells."""

import datetime
import io
import warnings
from typing import Any

from tpcm._extras import require
from tpcm.io._text import Note
from tpcm.io.tables._grid import Cell, Grid, Row, as_text
from tpcm.io.tables._options import ReadOptions, fold, listing


def read_sheet(data: bytes, source: str, options: ReadOptions, note: Note) -> Grid:
    book = _load(data, source, values=False)
    sheet = _choose_sheet(book.worksheets, source, options)
    if len(book.worksheets) > 1:
        note(f"Reading sheet {sheet.title!r} of {source}; --sheet chooses another.")
    formulas = [cell.coordinate for row in sheet.iter_rows() for cell in row if cell.data_type == "f"]
    if formulas:
        sheet = _load(data, source, values=True)[sheet.title]
        for address in formulas:
            if sheet[address].value is None and sheet[address].data_type == "n":
                raise ValueError(
                    f"{source}, cell {address}: the formula has no stored value. "
                    "Open the workbook in a spreadsheet program and save it again."
                )
    cells = [[_cell(value) for value in row] for row in sheet.iter_rows(min_row=1, values_only=True)]
    for merged in sheet.merged_cells.ranges:  # a cell merged downwards holds for each of its rows
        for row in cells[merged.min_row : merged.max_row]:
            row[merged.min_col - 1] = cells[merged.min_row - 1][merged.min_col - 1]
    lines = [*sheet.row_dimensions.values(), *sheet.column_dimensions.values()]
    if any(line.hidden for line in lines):
        note(f"{source} has hidden or filtered rows or columns. They are read like the others.")
    rows = [Row(line, row) for line, row in enumerate(cells, 1)]
    wanted = [row for row in rows if row.filled and not any(row.line in span for span in options.skip_lines)]
    return Grid(source, wanted)


def _load(data: bytes, source: str, values: bool) -> Any:
    openpyxl = require("openpyxl", "tables", "Reading an Excel workbook")
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", UserWarning)  # styles and extensions that openpyxl lacks
            return openpyxl.load_workbook(io.BytesIO(data), data_only=values)
    except Exception as error:  # the zip, XML and workbook layers share no narrower base class
        raise ValueError(
            f"{source}: a zip archive, but not a readable .xlsx workbook ({error}). "
            "Unzip it, or save the table as .xlsx or CSV."
        ) from error


def _choose_sheet(sheets: list[Any], source: str, options: ReadOptions) -> Any:
    titles = [sheet.title for sheet in sheets]
    if options.sheet is not None:
        for sheet in sheets:
            if fold(sheet.title) == fold(options.sheet):
                return sheet
        raise ValueError(
            f"{source}: no sheet is named {options.sheet!r}. Give --sheet one of {listing(titles)}."
        )
    used = [sheet for sheet in sheets if sheet.max_row > 1] or sheets[:1]
    fitting = [sheet for sheet in used if _mentions(sheet, options.response)] or used
    if len(fitting) != 1:
        names = listing(sheet.title for sheet in fitting)
        raise ValueError(f"{source}: the table could be on any of the sheets {names}. Choose with --sheet.")
    return fitting[0]


def _mentions(sheet: Any, name: str | None) -> bool:
    rows = sheet.iter_rows(max_row=min(sheet.max_row, 100), values_only=True)
    return name is not None and any(
        fold(as_text(_cell(value))) == fold(name) for row in rows for value in row
    )


def _cell(value: object) -> Cell:
    if value is None:
        return ""
    if isinstance(value, bool):
        return str(value).upper()
    if isinstance(value, int | float):
        return float(value)
    if isinstance(value, datetime.timedelta):
        return value / datetime.timedelta(days=1)
    return str(value).strip().removesuffix(" 00:00:00")
