"""Read one sheet of an Excel workbook into rows."""

import datetime
import re
import zipfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

from tpcm.io._cells import Cell, Row
from tpcm.io._common import Note, examples
from tpcm.io._layout import SNIFFED_ROWS
from tpcm.io._names import fold
from tpcm.io.tables._options import ReadOptions
from tpcm.runtime._extras import require


def read_sheet(path: Path, options: ReadOptions, note: Note) -> list[Row]:
    calamine = require("python_calamine", "tables", "Reading an Excel workbook")
    try:
        with path.open("rb") as file, zipfile.ZipFile(path) as archive:
            book = calamine.load_workbook(file)
            worksheet = calamine.SheetTypeEnum.WorkSheet
            titles = [sheet.name for sheet in book.sheets_metadata if sheet.typ == worksheet]
            sheet = _choose_sheet(book, titles, path, options)
            if len(titles) > 1:
                note(f"Reading sheet {sheet.name!r} of {path}; --sheet chooses another.")
            values = sheet.to_python(skip_empty_area=False)
            _restore_lost_cells(values, archive, sheet.name, path, note)
    except (calamine.CalamineError, zipfile.BadZipFile, LookupError, ElementTree.ParseError) as error:
        raise ValueError(
            f"{path}: a zip archive, but not a readable .xlsx workbook ({error}). "
            "Unzip it, or save the table as .xlsx or CSV."
        ) from error
    for (top, left), (bottom, _) in sheet.merged_cell_ranges:  # merged downwards, it holds for each row
        for row in values[top + 1 : bottom + 1]:
            row[left : left + 1] = values[top][left : left + 1]
    return [row for row in _rows(values) if row.filled and not options.skips(row.line)]


def _choose_sheet(book: Any, titles: list[str], path: Path, options: ReadOptions) -> Any:
    if options.sheet is not None:
        for title in titles:
            if fold(title) == fold(options.sheet):
                return book.get_sheet_by_name(title, load_merged_cells=True)
        raise ValueError(
            f"{path}: no sheet is named {options.sheet!r}. Give --sheet one of {examples(titles)}."
        )
    sheets = [book.get_sheet_by_name(title, load_merged_cells=True) for title in titles]
    used = [sheet for sheet in sheets if sheet.height > 1] or sheets[:1]
    tops = {sheet: _rows(sheet.to_python(nrows=SNIFFED_ROWS)) for sheet in used}
    fitting = [sheet for sheet in used if any(map(options.names_response, tops[sheet]))] or used
    if len(fitting) != 1:
        names = examples(sheet.name for sheet in fitting)
        raise ValueError(f"{path}: the table could be on any of the sheets {names}. Choose with --sheet.")
    return fitting[0]


def _markup(archive: zipfile.ZipFile, title: str) -> Iterator[ElementTree.Element]:
    """The elements of a sheet's XML, each as it closes."""
    sheets = ElementTree.fromstring(archive.read("xl/workbook.xml")).iterfind(".//{*}sheet")
    sheet = {sheet.get("name"): sheet for sheet in sheets}[title]
    link = {key.rpartition("}")[2]: value for key, value in sheet.items()}["id"]  # in any namespace
    links = ElementTree.fromstring(archive.read("xl/_rels/workbook.xml.rels"))
    target = {entry.get("Id"): entry.get("Target", "") for entry in links}[link]
    with archive.open(target[1:] if target.startswith("/") else f"xl/{target}") as file:
        for _, element in ElementTree.iterparse(file):
            yield element


def _restore_lost_cells(
    values: list[list[Any]], archive: zipfile.ZipFile, title: str, path: Path, note: Note
) -> None:
    """calamine gives errors (#DIV/0!) and uncomputed formulas as empty, and dates before day 0 as times."""
    counts_from_1904 = re.search(rb'date1904="(1|true)"', archive.read("xl/workbook.xml"))
    day_zero = datetime.datetime(1904, 1, 1) if counts_from_1904 else datetime.datetime(1899, 12, 30)
    line, has_hidden = 0, False
    for element in _markup(archive, title):
        has_hidden |= element.get("hidden") in ("1", "true")
        if not element.tag.endswith("}row"):
            continue
        line = int(element.get("r", line + 1))
        row = values[line - 1] if line <= len(values) else []
        column = -1
        for cell in element:
            address, kind, stored = cell.get("r", ""), cell.get("t", "n"), cell.findtext("{*}v", "")
            column = _column_of(address) if address else column + 1
            if kind == "n" and not stored and cell.find("{*}f") is not None:
                raise ValueError(
                    f"{path}, cell {address}: the formula has no stored value. "
                    "Open the workbook in a spreadsheet program and save it again."
                )
            if kind == "e" and stored:
                row[column] = stored
            elif kind == "n" and stored.startswith("-") and isinstance(row[column], datetime.time):
                row[column] = day_zero + datetime.timedelta(days=float(stored))
        element.clear()
    if has_hidden:
        note(f"{path} has hidden or filtered rows or columns. They are read like the others.")


def _column_of(address: str) -> int:
    """0 for A1, 26 for AA1."""
    number = 0
    for letter in address.rstrip("0123456789"):
        number = 26 * number + ord(letter) - ord("A") + 1
    return number - 1


def _rows(values: list[list[Any]]) -> Iterator[Row]:
    return (Row(line, [_cell(value) for value in row]) for line, row in enumerate(values, 1))


def _cell(value: object) -> Cell:
    if isinstance(value, bool):
        return str(value).upper()
    if isinstance(value, int | float):
        return float(value)
    if isinstance(value, datetime.timedelta):
        return value / datetime.timedelta(days=1)
    return str(value).strip().removesuffix(" 00:00:00")
