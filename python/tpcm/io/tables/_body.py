"""Find the header and the rows of data among a file's titles, comments and footers."""

import math
import re
import statistics
from pathlib import Path

from tpcm.data._checks import listing
from tpcm.io._cells import Row, as_text, is_missing
from tpcm.io._common import Note
from tpcm.io._layout import SNIFFED_ROWS, find_header
from tpcm.io._names import tidy
from tpcm.io._numbers import looks_numeric
from tpcm.io.tables._options import ReadOptions

_ROWS_BELOW_UNITS = 20  # enough to tell that the columns under a row of words are numbers
_SUMMARY = re.compile(
    r"((grand|sub)[ -]?)?(totals?|totale|totaal|sum|summe|somme|suma|gesamt|mean|average|avg|median"
    r"|mittelwert|moyenne|sd|std|stdev|min|max|count)\s*:?",
    re.IGNORECASE,
)


def find_body(
    rows: list[Row], path: Path, delimiter: str | None, options: ReadOptions, note: Note
) -> tuple[list[str], list[Row]]:
    """The header's names and the rows of data, all of one length."""
    if not rows:
        raise ValueError(f"{path}: the file is empty. It needs a header and a row for each observation.")
    header = _header(rows, path, options)
    position = rows.index(header)
    _note_skipped(rows[:position], "above the header (--header-line moves the header)", note)
    body = _without_remarks(header, rows[position + 1 :], note)
    if not body:
        raise ValueError(f"{path}, line {header.line}: no rows of data follow the header.")
    names = [tidy(as_text(cell)) for cell in header.cells]
    names[0] = names[0].removeprefix("# ")  # as NumPy writes a header
    if len(names) == 1:
        raise ValueError(
            f"{path}, line {header.line}: found only one column, {header.preview()}. "
            "Name the separator with --delimiter, or the header with --header-line."
        )
    usual = statistics.mode(len(row.cells) for row in body)
    if usual == len(names) + 1 and delimiter != "," and _has_row_names(names, body):
        note("The header is one cell short, so the first column is taken for row names, as R writes them.")
        names = ["", *names]
    elif not any(names[usual:]):
        names = names[:usual]
    for row in body:
        if len(row.cells) != len(names):
            _fit(row, len(names), path, may_differ=options.ragged or len(row.cells) == usual > len(names))
    _refuse_second_header(body, path)
    return names, body


def _header(rows: list[Row], path: Path, options: ReadOptions) -> Row:
    """The row that names the response before the numbers start, or else the first of full width."""
    if options.header_line is not None:
        for row in rows:
            if row.line == options.header_line:
                return row
        raise ValueError(f"{path}: --header-line {options.header_line} is empty or past the end.")
    top = rows[:SNIFFED_ROWS]
    width = statistics.median_high(len(row.filled) for row in top)
    wide = [row for row in top if len(row.filled) > width / 2 or len(row.filled) == width - 1 > 1]
    numeric = (row for row in wide if _numbers_in(row) > len(row.filled) / 2)
    data_line = next((row.line for row in numeric), math.inf)
    named = find_header(top, lambda _, at: top[at].line <= data_line and options.names_response(top[at]))
    header = named or wide[0]
    if _numbers_in(header) == len(header.filled) or (header.line == data_line and not named):
        raise ValueError(
            f"{path}, line {header.line}: {header.preview()} looks like data, not column names. "
            f"Add a header, or give --header-line {header.line} if this is the header."
        )
    return header


def _without_remarks(header: Row, body: list[Row], note: Note) -> list[Row]:
    repeats, comments, rows = [], [], []
    for row in body:
        if row.cells == header.cells:
            repeats.append(row)
        elif _is_comment(row, len(header.cells)) or all(is_missing(cell) for cell in row.cells):
            comments.append(row)
        else:
            rows.append(row)
    end = len(rows)
    while end > 1 and _is_footer(rows, end - 1, len(header.cells)):
        end -= 1
    _note_skipped(repeats, "repeating the header", note)
    _note_skipped(comments, "holding a comment or no values", note)
    _note_skipped(rows[end:], "below the table", note)
    labels = [(row, _summary_label(row)) for row in rows[:end]]
    totals = [
        row.line for row, label in labels if label and ("total" in label[1].lower() or row is rows[end - 1])
    ]
    if totals:
        note(f"Lines {listing(totals)} are read as data. If they hold summaries, give them to --skip-lines.")
    return rows[:end]


def _is_comment(row: Row, width: int) -> bool:
    first = row.cells[0]
    if not isinstance(first, str) or not first.startswith(("#", "//", "---", "===")):
        return False
    if all(re.fullmatch(r"[-=+ ]{3,}", str(cell)) for cell in row.filled):
        return True
    remark = re.match(r"#[#\s]|#$|//", first) is not None
    return len(row.filled) == 1 or (remark and (len(row.cells) != width or not _numbers_in(row)))


def _is_footer(rows: list[Row], position: int, width: int) -> bool:
    row = rows[position]
    if not _numbers_in(row) and (len(row.filled) == 1 or len(row.cells) < width / 2):
        return True
    label = _summary_label(row)
    if label is None:
        return False
    column, word = label
    if word.lower() in ("max", "min", "sd"):  # also a person or a state, unless set apart or among summaries
        neighbours = [rows[position - 1], *rows[position + 1 : position + 2]]
        if row.line == neighbours[0].line + 1 and not any(map(_summary_label, neighbours)):
            return False
    # "average" may just as well be a level of a factor, but then it recurs.
    return not any(other.cells[column : column + 1] == [word] for other in rows[:position])


def _summary_label(row: Row) -> tuple[int, str] | None:
    column, cell = next((i, cell) for i, cell in enumerate(row.cells) if cell != "")
    return (column, cell) if isinstance(cell, str) and _SUMMARY.fullmatch(cell) else None


def _fit(row: Row, width: int, path: Path, may_differ: bool) -> None:
    """Pad or cut a row in place. It may have lost or gained its cell anywhere, so `may_differ` must allow it."""
    if any(cell != "" for cell in row.cells[width:]):
        mend = "Quote cells that hold the separator, add the missing name to the header"
    elif not may_differ:
        mend = "Give --ragged if only empty cells at the end differ"
    else:
        row.cells[:] = row.cells[:width] + [""] * (width - len(row.cells))
        return
    raise ValueError(
        f"{path}, line {row.line}: {len(row.cells)} cells where the header has {width} "
        f"({row.preview()}). {mend}, or leave the line out with --skip-lines {row.line}."
    )


def _has_row_names(names: list[str], body: list[Row]) -> bool:
    first = {as_text(row.cells[0]) for row in body}
    labels = len(first) == len(body) and all(cell.isdigit() or not looks_numeric(cell) for cell in first)
    already_named = re.search(r"^$|(\b|_)(id|name)$", names[0], re.IGNORECASE)
    return labels and not already_named and all(row.cells[-1] != "" for row in body)


def _refuse_second_header(body: list[Row], path: Path) -> None:
    first, rest = body[0], body[1:_ROWS_BELOW_UNITS]
    if _numbers_in(first) or not rest:
        return
    words = [i for i, cell in enumerate(first.cells) if not is_missing(cell)]
    above_numbers = [i for i in words if sum(looks_numeric(row.cells[i]) for row in rest) > len(rest) / 2]
    if len(above_numbers) > 1:
        raise ValueError(
            f"{path}, line {first.line}: {first.preview()} is text above columns of numbers. Give "
            f"--skip-lines {first.line} if it holds units, or --header-line {first.line} if it is the header."
        )


def _numbers_in(row: Row) -> int:
    return sum(map(looks_numeric, row.cells))


def _note_skipped(rows: list[Row], why: str, note: Note) -> None:
    if rows:
        lines = listing(row.line for row in rows)
        note(f"Skipped line{'s' * (len(rows) > 1)} {lines}, {why}: {rows[0].preview()}.")
