"""Text in PLINK's manner: a record on each line, all of one width, with # comments and perhaps a header."""

import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import compress
from operator import itemgetter
from pathlib import Path

from tpcm.io._cells import Row, as_text
from tpcm.io._layout import HeaderTest, sniff
from tpcm.io._split import split_columns, split_line
from tpcm.io._text import Block
from tpcm.options._choices import DELIMITERS

_NO_RECORD = re.compile(r'\s*#|[\s,;|"]*$')  # a comment, or no more than delimiters
_MEASURED_RECORDS = 1000  # enough for a last column that is mostly empty to show


@dataclass(frozen=True)
class RecordFormat:
    delimiter: str
    width: int
    names: list[str] | None = None  # from the header
    header_line: int = 0
    has_title: bool = False  # above the header
    or_tabs: bool = False  # a line that has another width may be split at its tabs instead


@dataclass(frozen=True)
class Records:
    """Lines stay unsplit, so that the unwanted columns of a wide file cost little memory."""

    path: Path
    format: RecordFormat
    texts: list[str]
    lines: Sequence[int]
    has_quotes: bool
    mend: str  # for a line of another width

    @cached_property
    def leading(self) -> list[list[str]]:
        """The first two columns, where IDs mostly are. Reading any column checks the width of every line."""
        return self.columns(range(min(2, self.format.width)))

    def columns(self, wanted: Sequence[int]) -> list[list[str]]:
        if not self.has_quotes:
            dtypes: dict[int, type] = dict.fromkeys(wanted, object)
            arrays = split_columns(self.texts, self.format.delimiter, self.format.width, dtypes)
            if arrays is not None:
                return [list(map(str.strip, array.tolist())) for array in arrays]
        columns: list[list[str]] = [[] for _ in wanted]
        for row in range(len(self.texts)):  # this fits the odd line, or names it
            cells = self._split(row)
            for column, index in zip(columns, wanted, strict=True):
                column.append(cells[index].strip())
        return columns

    def row(self, row: int) -> list[str]:
        return [cell.strip() for cell in self._split(row)[: self.format.width]]

    def _split(self, row: int) -> list[str]:
        """One record, perhaps with empty cells past its width."""
        delimiter, width = self.format.delimiter, self.format.width
        cells = split_line(self.texts[row], delimiter)
        if len(cells) == width or _fits(cells, width):
            return cells
        if self.format.or_tabs and _fits(between_tabs := split_line(self.texts[row], "\t"), width):
            return between_tabs
        name = next(name for name, character in DELIMITERS.items() if character == delimiter)
        raise ValueError(
            f"{self.path}, line {self.lines[row]}: {len(cells)} column{'s' * (len(cells) > 1)} "
            f"between {name}s, not {width}. {self.mend}"
        )


def find_records(block: Block, format: RecordFormat, mend: str) -> Records:
    """The lines below the header that are neither empty nor comments."""
    start = max(0, format.header_line + 1 - block.first_line)
    texts = block.texts[start:]
    lines: Sequence[int] = range(block.first_line + start, block.first_line + len(block.texts))
    all_start_with_names = all(texts) and "".join(map(itemgetter(0), texts)).isalnum()
    if not all_start_with_names:
        is_record = [not _NO_RECORD.match(text) for text in texts]
        texts, lines = list(compress(texts, is_record)), list(compress(lines, is_record))
    return Records(Path(block.path), format, texts, lines, '"' in block.text, mend)


def sniff_formats(block: Block, is_header: HeaderTest) -> list[RecordFormat]:
    """The formats to try, the likeliest first; none if there is neither a header nor a record."""

    def split(delimiter: str) -> Iterator[Row]:
        for line, text in enumerate(block.texts, block.first_line):
            row = Row(line, [cell.strip() for cell in split_line(text, delimiter)])
            if row.filled and not text.startswith("##"):
                yield row

    formats = []
    for layout in sniff(split, is_header):
        if layout.header is not None:
            names = _trim([as_text(cell) for cell in layout.header.cells])
            has_title = layout.header is not layout.rows[0]
            formats.append(RecordFormat(layout.delimiter, len(names), names, layout.header.line, has_title))
    if formats:
        return [format for format in formats if format.header_line == formats[0].header_line]

    records = find_records(block, RecordFormat(" ", 1), "").texts
    for delimiter in _delimiters_without_header(records) if records else ():
        width = max(len(_trim(split_line(text, delimiter))) for text in records[:_MEASURED_RECORDS])
        formats.append(RecordFormat(delimiter, width))
    return formats


def _delimiters_without_header(records: list[str]) -> list[str]:
    """A record starts with a name, which seldom has a space in it."""
    first = records[0].strip(" ")
    if "\t" in first:  # PLINK mixes tabs and spaces, but only tabs can keep an empty cell's place
        has_gaps = re.search(r"[\n\t][^\S\n\t]*[\n\t]", "\n".join(["", *records, ""]))
        return ["\t", " "] if has_gaps else [" ", "\t"]
    has_spaces = len(first.split()) > 1
    for delimiter in ";,|":
        if delimiter in first and len(split_line(split_line(first, delimiter)[0], " ")) == 1:
            return [" "] if delimiter == "|" and has_spaces else [delimiter]  # IDs may hold pipes
    return [" ", ";", ","] if has_spaces else [" "]


def _fits(cells: list[str], width: int) -> bool:
    return len(cells) >= width and not "".join(cells[width:]).strip()


def _trim(cells: list[str]) -> list[str]:
    while cells and not cells[-1].strip():
        cells.pop()
    return cells
