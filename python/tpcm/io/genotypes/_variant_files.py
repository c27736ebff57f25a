"""Parsing of .bim and .pvar files, a block of lines at a time."""

import io
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import chain
from pathlib import Path

import numpy as np

from tpcm.io._common import Note, n_columns
from tpcm.io._text import MISSING, read_text
from tpcm.io.genotypes._variants import Variants, concatenate, make_variants

_BLOCK = 2**20  # characters
_STREAM_ABOVE = 2**26  # bytes; the INFO column can make a .pvar far larger than what is kept of it
_PVAR_COLUMNS = ("CHROM", "POS", "ID", "ALT", "REF")
_BIM_COLUMNS = {6: (0, 3, 1, 4, 5), 5: (0, 2, 1, 3, 4)}  # the same five, with and without centimorgans
# R writes 100000 as 1e+05, exactly. A spreadsheet's 1.23E+08 has lost digits and does not match.
_WHOLE_NUMBER = re.compile(r"[+-]?\d{1,15}(\.0*)?|\d(\.\d{1,12})?e\+?(0?\d|1[0-4])", re.ASCII)
_BIM_MEND = (
    "A .bim line holds chromosome, ID, centimorgans, position and two alleles, between tabs or spaces."
)


@dataclass(frozen=True)
class _Layout:
    width: int
    columns: Sequence[int]  # in the order of _PVAR_COLUMNS
    has_header: bool


def read_variants(path: Path, note: Note) -> Variants:
    """Read a .bim, or a .pvar with or without its #CHROM line."""
    try:
        with _open(path, note) as file:
            number, first, layout = _find_layout(path, file)
            parts = []
            for block in _blocks(first, file):
                cells, lines = _split(path, block, number, layout)
                if len(lines):
                    chromosome, position, ids, effect, other = cells
                    parts.append(
                        make_variants(chromosome, _positions(path, position, lines), ids, effect, other)
                    )
                number += block.count("\n")
    except UnicodeDecodeError:
        raise ValueError(f"{path} is not UTF-8 text. Decompress it, or save it as UTF-8.") from None
    if not parts:
        raise _empty(path)
    return concatenate(parts)


def _empty(path: Path) -> ValueError:
    return ValueError(f"{path} lists no variants. Copy it again, or leave this file set out.")


def _open(path: Path, note: Note) -> io.TextIOBase:
    if path.stat().st_size > _STREAM_ABOVE:
        return open(path, encoding="utf-8-sig")
    data = read_text(path, note=note).encode() if path.stat().st_size else b""
    return io.TextIOWrapper(io.BytesIO(data), encoding="utf-8")  # a quarter of StringIO's memory


def _find_layout(path: Path, file: io.TextIOBase) -> tuple[int, str, _Layout]:
    """The number of the first line of data, that line if it has been consumed, and the columns."""
    for number, line in enumerate(iter(file.readline, ""), 1):
        cells = line.split()
        if cells and cells[0].upper() == "#CHROM":
            names = [cell.upper().lstrip("#") for cell in cells]
            if absent := [name for name in _PVAR_COLUMNS if name not in names]:
                raise ValueError(f"{path}, line {number}: the header lacks {', '.join(absent)}. Add it.")
            return number + 1, "", _Layout(len(names), [names.index(name) for name in _PVAR_COLUMNS], True)
        if cells and not cells[0].startswith("#"):
            if len(between_tabs := line.strip().split("\t")) == 6:
                cells = between_tabs
            # Five columns with a position in the fourth have lost an allele, not the centimorgans.
            if len(cells) not in _BIM_COLUMNS or (len(cells) == 5 and re.fullmatch(r"-?\d\d+", cells[3])):
                raise ValueError(f"{path}, line {number}: {n_columns(len(cells))}, not 6. {_BIM_MEND}")
            return number, line, _Layout(len(cells), _BIM_COLUMNS[len(cells)], False)
    raise _empty(path)


def _blocks(first: str, file: io.TextIOBase) -> Iterator[str]:
    while block := first + file.read(_BLOCK) + file.readline():
        yield block if block.endswith("\n") else block + "\n"
        first = ""


def _split(path: Path, block: str, number: int, layout: _Layout) -> tuple[list[list[str]], Sequence[int]]:
    """The five columns of a block, and the line number of each row."""
    width, n_lines = layout.width, block.count("\n")
    # One split for the whole block; a marker for each line end shows whether every line is `width` wide.
    cells = block.replace("\n", " \0 ").split()
    regular = len(cells) == n_lines * (width + 1) and cells[width :: width + 1].count("\0") == n_lines
    if regular and '"' not in block and "#" not in block:
        return [cells[column :: width + 1] for column in layout.columns], range(number, number + n_lines)

    rows, lines = [], []
    for at, line in enumerate(block.split("\n"), number):
        row = line.split()
        if not row or row[0].startswith("#"):
            continue
        if len(row) != width:  # an empty ID, or spaces within a cell
            row = [cell.strip() for cell in line.split("\t")]
        if len(row) != width or not all(row[layout.columns[k]] for k in (0, 3, 4)):
            mend = "Restore the file that was written with the .pgen." if layout.has_header else _BIM_MEND
            raise ValueError(f"{path}, line {at}: {n_columns(len(line.split()))}, not {width}. {mend}")
        rows.append(row)
        lines.append(at)
    cells = list(chain.from_iterable(rows))
    return [[cell.strip('"') for cell in cells[column::width]] for column in layout.columns], lines


def _positions(path: Path, cells: list[str], lines: Sequence[int]) -> np.ndarray:
    if "_" not in "".join(cells):  # int() takes 1_000
        try:
            return np.fromiter(map(int, cells), np.int64, len(cells))
        except (ValueError, OverflowError):
            pass
    positions = np.zeros(len(cells), np.int64)
    for row, cell in enumerate(cells):
        if _WHOLE_NUMBER.fullmatch(cell) and float(cell).is_integer():
            positions[row] = float(cell)
        elif cell.lower() not in MISSING:
            raise ValueError(
                f"{path}, line {lines[row]}: the position {cell[:40]!r} is not a whole number of base pairs. "
                "Write it in plain digits, or 0 if it is unknown. A .bim has no header line."
            )
    return positions
