"""Lines of text into cells. The delimiter " " stands for any run of white space."""

import csv
import re
import warnings
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from tpcm.io._cells import Row

_WORD = re.compile(r'"((?:[^"]|"")*)"(?!\S)|(\S+)')


def split_line(line: str, delimiter: str) -> list[str]:
    """The cells of a line that stands alone, not yet stripped."""
    if '"' not in line:
        return line.split(None if delimiter == " " else delimiter)
    if delimiter == " ":  # unlike csv, this takes a stray quotation mark for part of its word
        return [quoted.replace('""', '"') or bare for quoted, bare in _WORD.findall(line)]
    try:
        return next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
    except csv.Error:  # a cell beyond the module's size limit
        return line.split(delimiter)


def split_columns(
    lines: list[str], delimiter: str, width: int, dtypes: dict[int, type]
) -> list[np.ndarray] | None:
    """The columns in `dtypes`, by NumPy's compiled reader, of lines without quotes.

    None if a line is not `width` wide or a cell is not of its type.
    """
    # The other columns are counted, but stored as strings of no length.
    fields = [(str(column), dtypes.get(column, "U0")) for column in range(width)]
    separator = None if delimiter == " " else delimiter
    try:
        with warnings.catch_warnings(action="error"):  # NumPy 2.0 only warns as it reads 1.5 as 1
            table = np.loadtxt(lines, fields, comments=None, delimiter=separator, ndmin=1)
    except (ValueError, Warning):
        return None
    return [table[str(column)] for column in dtypes]


def split_rows(lines: list[str], path: Path, delimiter: str) -> Iterator[Row]:
    """The rows that are not empty, where a quoted cell may span lines."""

    def ended(line: str) -> str:
        return (line.replace("\t", " ").strip() if delimiter == " " else line) + "\n"

    reader = csv.reader(map(ended, lines), delimiter=delimiter, skipinitialspace=True)
    start, width = 1, 0
    try:
        for cells in reader:
            at_end = reader.line_num == len(lines)
            if reader.line_num > start and _swallows_rows(cells, delimiter, width, at_end):
                raise csv.Error
            row = Row(start, [cell.strip() for cell in cells])
            if any(row.cells):
                width = len(cells)
                yield row
            start = reader.line_num + 1
    except csv.Error:
        raise ValueError(
            f'{path}, line {start}: a quotation mark (") opens a cell that runs on over the next rows. '
            f"Close or remove it, or leave the line out with --skip-lines {start}."
        ) from None


def _swallows_rows(cells: list[str], delimiter: str, width: int, at_end: bool) -> bool:
    """Tell a stray quotation mark from a cell that was typed on several lines."""
    if at_end and cells[-1].endswith("\n"):
        return True
    return width > 2 and any("\n" in cell and cell.count(delimiter) >= width - 1 for cell in cells)
