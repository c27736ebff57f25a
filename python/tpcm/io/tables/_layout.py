"""Find the header and the rows of data among a file's titles, comments and footers."""

import re
import statistics
from collections import Counter

from tpcm.io._text import MISSING, Note
from tpcm.io.tables._grid import Cell, Grid, Row, as_text
from tpcm.io.tables._numbers import looks_numeric
from tpcm.io.tables._options import ReadOptions, fold, listing, tidy

_SEARCH_ROWS = 200
_SUMMARY = re.compile(
    r"((grand|sub)[ -]?)?(totals?|totale|totaal|sum|summe|somme|suma|gesamt|mean|average|avg|median"
    r"|mittelwert|moyenne|sd|std|stdev|min|max|count)\s*:?",
    re.IGNORECASE,
)


def find_table(grid: Grid, options: ReadOptions, note: Note) -> tuple[list[str], list[Row]]:
    """Return the header's cells and the rows of data, all of one length."""
    if not grid.rows:
        raise ValueError(
            f"{grid.source}: the file is empty. It needs a header and a row for each observation."
        )
    position = _find_header(grid, options)
    header = grid.rows[position]
    _note_skipped(grid.rows[:position], "above the header (--header-line moves the header)", note)
    body = _without_remarks(header, grid.rows[position + 1 :], note)
    if not body:
        raise ValueError(f"{grid.source}, line {header.line}: no rows of data follow the header.")
    names = [tidy(as_text(cell)) for cell in header.cells]
    names[0] = names[0].removeprefix("# ")  # as NumPy writes a header
    if len(names) == 1:
        raise ValueError(
            f"{grid.source}, line {header.line}: found only one column, {header.preview()}. "
            "Name the separator with --delimiter, or the header with --header-line."
        )
    names = _align(names, body, grid, options, note)
    _refuse_second_header(body, grid.source)
    return names, body


def unique_names(names: list[str], note: Note) -> list[str]:
    """Tell apart columns with no name, or the same name, by their position."""
    counts = Counter(names)
    unique = [
        f"column {i}" if not name else name if counts[name] == 1 else f"{name} (column {i})"
        for i, name in enumerate(names, 1)
    ]
    renamed = [new for new, old in zip(unique, names, strict=True) if old and new != old]
    if renamed:
        note(f"Some columns share a name, so they are called {listing(renamed)}.")
    return unique if len(set(unique)) == len(unique) else unique_names(unique, note)


def _find_header(grid: Grid, options: ReadOptions) -> int:
    if options.header_line is not None:
        for position, row in enumerate(grid.rows):
            if row.line == options.header_line:
                return position
        raise ValueError(f"{grid.source}: --header-line {options.header_line} is empty or past the end.")
    top = grid.rows[:_SEARCH_ROWS]
    width = statistics.median_high(len(row.filled) for row in top)
    wide = [i for i, row in enumerate(top) if len(row.filled) > width / 2 or len(row.filled) == width - 1 > 1]
    first_data = next((i for i in wide if _numbers_in(top[i]) > len(top[i].filled) / 2), len(top))
    response = fold(options.response or "")
    named = [
        i
        for i, row in enumerate(top[: first_data + 1])
        if response and any(fold(as_text(cell)) == response for cell in row.filled)
    ]
    position = max(named, key=lambda i: len(top[i].filled)) if named else wide[0]
    row = top[position]
    if _numbers_in(row) == len(row.filled) or (position == first_data and not named):
        raise ValueError(
            f"{grid.source}, line {row.line}: {row.preview()} looks like data, not column names. "
            f"Add a header, or give --header-line {row.line} if this is the header."
        )
    return position


def _without_remarks(header: Row, body: list[Row], note: Note) -> list[Row]:
    repeats, comments, rows = [], [], []
    for row in body:
        if row.cells == header.cells:
            repeats.append(row)
        elif _is_comment(row, len(header.cells)) or all(_is_missing(cell) for cell in row.cells):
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


def _align(names: list[str], body: list[Row], grid: Grid, options: ReadOptions, note: Note) -> list[str]:
    """Bring the header and the rows (in place) to one length, where that is beyond doubt."""
    usual = statistics.mode(len(row.cells) for row in body)
    if usual == len(names) + 1 and grid.delimiter != "," and _has_row_names(names, body):
        note("The header is one cell short, so the first column is taken for row names, as R writes them.")
        names = ["", *names]
    elif usual < len(names) and not any(names[usual:]):
        names = names[:usual]
    width = len(names)
    # A row of an odd length may have lost or gained its cell anywhere, not only at the end.
    for row in body:
        length = len(row.cells)
        if length == width:
            continue
        overflows = any(cell != "" for cell in row.cells[width:])
        if overflows or not (options.ragged or length == usual > width):
            mend = (
                "Quote cells that hold the separator, add the missing name to the header"
                if overflows
                else "Give --ragged if only empty cells at the end differ"
            )
            raise ValueError(
                f"{grid.source}, line {row.line}: {length} cells where the header has {width} "
                f"({row.preview()}). {mend}, or leave the line out with --skip-lines {row.line}."
            )
        row.cells[:] = [*row.cells[:width], *[""] * (width - length)]
    return names


def _has_row_names(names: list[str], body: list[Row]) -> bool:
    first = {as_text(row.cells[0]) for row in body}
    labels = len(first) == len(body) and all(cell.isdigit() or not looks_numeric(cell) for cell in first)
    already_named = re.search(r"^$|(\b|_)(id|name)$", names[0], re.IGNORECASE)
    return labels and not already_named and all(row.cells[-1] != "" for row in body)


def _refuse_second_header(body: list[Row], source: str) -> None:
    first, rest = body[0], body[1:20]
    if _numbers_in(first) or not rest:
        return
    words = [i for i, cell in enumerate(first.cells) if not _is_missing(cell)]
    if sum(sum(looks_numeric(row.cells[i]) for row in rest) > len(rest) / 2 for i in words) > 1:
        raise ValueError(
            f"{source}, line {first.line}: {first.preview()} is text above columns of numbers. Give "
            f"--skip-lines {first.line} if it holds units, or --header-line {first.line} if it is the header."
        )


def _is_missing(cell: Cell) -> bool:
    return isinstance(cell, str) and cell.lower() in MISSING


def _numbers_in(row: Row) -> int:
    return sum(map(looks_numeric, row.cells))


def _note_skipped(rows: list[Row], why: str, note: Note) -> None:
    if rows:
        lines = listing(row.line for row in rows)
        note(f"Skipped line{'s' * (len(rows) > 1)} {lines}, {why}: {rows[0].preview()}.")
