"""Split delimited text into cells."""

import csv
import re
from collections import Counter
from collections.abc import Iterator
from itertools import islice

from tpcm.io.tables._grid import Grid, Row
from tpcm.io.tables._options import ReadOptions, fold

# In order of preference: commas and spaces also occur inside the cells of the other kinds.
DELIMITERS = {"tab": "\t", "semicolon": ";", "pipe": "|", "comma": ",", "space": " "}
_SAMPLE_ROWS = 200


def split_text(text: str, source: str, options: ReadOptions) -> Grid:
    lines = text.split("\n")
    declared = re.fullmatch(r'"?sep=(.)"?[,;\t]*', lines[0], re.IGNORECASE)  # Excel's convention
    if declared:
        lines[0] = ""
    for span in options.skip_lines:
        for line in range(span.start, min(span.stop, len(lines) + 1)):
            lines[line - 1] = ""
    delimiter = options.delimiter or (declared[1] if declared else _guess_delimiter(lines, source, options))
    return Grid(source, list(_rows(lines, delimiter, source)), delimiter)


def _guess_delimiter(lines: list[str], source: str, options: ReadOptions) -> str:
    response = fold(options.response or "")

    def merit(delimiter: str) -> tuple[bool, float]:
        rows = []
        try:
            for row in islice(_rows(lines, delimiter, source), _SAMPLE_ROWS):
                rows.append(row)
        except ValueError:
            pass  # a wrong delimiter can unbalance the quotes; with the right one, this is raised again
        split = [row.cells for row in rows if len(row.cells) > 1]
        if not split:
            return False, 0
        regular = max(Counter(map(len, split)).values()) / len(rows)
        named = bool(response) and any(fold(str(cell)) == response for cells in split[:50] for cell in cells)
        return named and len(split) > len(rows) / 2, regular / 2 if delimiter == " " else regular

    return max(DELIMITERS.values(), key=merit)


def _rows(lines: list[str], delimiter: str, source: str) -> Iterator[Row]:
    def ended(line: str) -> str:
        return (line.replace("\t", " ").strip() if delimiter == " " else line) + "\n"

    reader = csv.reader(map(ended, lines), delimiter=delimiter, skipinitialspace=True)
    start, width = 1, 0
    try:
        for cells in reader:
            if reader.line_num > start and _swallows_rows(
                cells, delimiter, width, reader.line_num == len(lines)
            ):
                raise csv.Error
            row = Row(start, [cell.strip() for cell in cells])
            if any(row.cells):
                width = len(cells)
                yield row
            start = reader.line_num + 1
    except csv.Error:
        raise ValueError(
            f'{source}, line {start}: a quotation mark (") opens a cell that runs on over the next rows. '
            f"Close or remove it, or leave the line out with --skip-lines {start}."
        ) from None


def _swallows_rows(cells: list[str], delimiter: str, width: int, at_end: bool) -> bool:
    """Tell a stray quotation mark from a cell that was typed on several lines."""
    if at_end and cells[-1].endswith("\n"):
        return True
    return width > 2 and any("\n" in cell and cell.count(delimiter) >= width - 1 for cell in cells)
