"""Text tables with a row for each sample: finding the separator and the header, and splitting."""

import csv
import re
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from tpcm.io._common import Note, n_columns
from tpcm.io._text import read_text

# Names that mark the first column as the sample ID where there is no IID column.
ID_NAMES = frozenset({"ID", "EID", "SAMPLE", "SAMPLEID", "SAMPLENAME", "SUBJECTID", "INDIVIDUALID"})

_SEPARATOR_NAMES = {"\t": "tabs", ";": "semicolons", ",": "commas", "|": "bars", None: "spaces"}
_WORD = re.compile(r'"((?:[^"]|"")*)"(?!\S)|(\S+)')
_INVISIBLE = re.compile("[\ufeff\u200b\u200e\u200f\u2060\x1a]")
_BLANK = re.compile(r'[\s,;|"]*')
_LINES_ABOVE_HEADER = 20


@dataclass(frozen=True)
class Table:
    """Rows stay unsplit, so that the unwanted columns of a wide file cost little memory."""

    path: Path
    separator: str | None  # None: any run of white space
    header: list[str] | None
    width: int
    rows: list[str]
    lines: list[int]  # the line number of each row

    def columns(self, indices: Sequence[int]) -> list[list[str]]:
        columns: list[list[str]] = [[] for _ in indices]
        for row in self.rows:
            cells = split(row, self.separator)
            for column, index in zip(columns, indices, strict=True):
                column.append(cells[index].strip())
        return columns

    def find(self, name: str) -> int | None:
        keys = [header_key(cell) for cell in self.header or ()]
        if keys.count(name) > 1:
            raise ValueError(f"{self.path}: the header has {keys.count(name)} {name} columns. Keep one.")
        return keys.index(name) if name in keys else None

    def id_columns(self) -> tuple[int | None, int]:
        """Where the header has the FID, if anywhere, and the IID."""
        fid, iid = self.find("FID"), self.find("IID")
        if iid is None:
            iid = int(fid == 0)
        return fid, iid


def header_key(cell: str) -> str:
    key = re.sub(r"[#\s_.]", "", cell).upper()
    return "FID" if key in ("FAMID", "FAMILYID") else key


def split(line: str, separator: str | None) -> list[str]:
    if '"' not in line:
        return line.split(separator)
    if separator is None:
        return [quoted.replace('""', '"') or bare for quoted, bare in _WORD.findall(line)]
    try:
        return next(csv.reader([line], delimiter=separator, skipinitialspace=True))
    except csv.Error:  # a cell beyond the module's size limit
        return line.split(separator)


def read_clean_text(path: Path, note: Note) -> str:
    if path.is_file() and not path.stat().st_size:
        return ""
    return _INVISIBLE.sub("", read_text(path, note=note))


def read_table(path: Path, note: Note) -> Table:
    numbered = [
        (number, line)
        for number, line in enumerate(read_clean_text(path, note).split("\n"), 1)
        if not _BLANK.fullmatch(line) and not line.startswith("##")
    ]
    start, separators = _find_header(numbered)
    header_line = None
    if separators:
        if start:
            note(f"{path}: the header is on line {numbered[start][0]}; the lines above it are skipped.")
        header_line, numbered = numbered[start][1], numbered[start + 1 :]
    numbered = [(number, line) for number, line in numbered if not line.lstrip().startswith("#")]
    lines, rows = [number for number, _ in numbered], [line for _, line in numbered]
    if header_line is None and not rows:
        return Table(path, None, None, 0, [], [])

    faults = []
    for separator in separators or _likely_separators(rows):
        header = None if header_line is None else _trim(split(header_line, separator))
        width = len(header) if header else max(len(_trim(split(row, separator))) for row in rows[:1000])
        for number, row in numbered:
            cells = split(row, separator)
            if len(cells) < width or (len(cells) > width and "".join(cells[width:]).strip()):
                faults.append(
                    f"{path}, line {number}: {n_columns(len(cells))} between {_SEPARATOR_NAMES[separator]}, "
                    f"but {'the header has' if header else 'other lines have'} {width}. Write NA for a "
                    "missing value, quote a value that holds the separator, and leave out row names."
                )
                break
        else:
            return Table(path, separator, header, width, rows, lines)
    raise ValueError(faults[0])


def _trim(cells: list[str]) -> list[str]:
    cells = [cell.strip() for cell in cells]
    while cells and not cells[-1]:
        cells.pop()
    return cells


def _find_header(numbered: list[tuple[int, str]]) -> tuple[int, list[str | None]]:
    """The first line that names the ID column, and the separators under which it does."""
    for start, (_, line) in enumerate(numbered[:_LINES_ABOVE_HEADER]):
        separators = []
        for separator in _SEPARATOR_NAMES:
            if separator is not None and separator not in line:
                continue
            keys = [header_key(cell) for cell in split(line, separator)] or [""]
            if "IID" in keys[:3] or ("IID" in keys and not line.startswith("#")):
                separators.append(separator)
            elif (keys[0] in ID_NAMES or keys[:2] == ["FID", "ID"]) and not line.startswith("# "):
                # A sample may be called ID too, so nothing that looks like data may come before.
                above = [_trim(split(text, separator)) for _, text in numbered[:start] if text[0] != "#"]
                if all(len(cells) < len(keys) for cells in above):
                    separators.append(separator)
        following = numbered[start + 1 : start + 2]
        # A title such as "Sample weights" is narrower than the header below it.
        if separators and not (following and _find_header(following)[1] and "IID" in following[0][1].upper()):
            if len(separators) > 1 and separators[0] != "\t" and None in separators:
                separators.remove(None)
            return start, separators
    return 0, []


def _likely_separators(rows: list[str]) -> list[str | None]:
    """The separators to try on a file without a known header."""
    first = rows[0].strip(" ")
    if "\t" in first:
        # Tabs and spaces may be mixed, but only tabs can keep an empty cell's place.
        has_gaps = any("" in map(str.strip, row.split("\t")) for row in rows)
        return ["\t", None] if has_gaps else [None, "\t"]
    for separator in ";,|":
        if separator in first and len(split(split(first, separator)[0], None)) == 1:
            return [separator] if separator != "|" or len(first.split()) == 1 else [None]
    return [None, ";", ","] if len(first.split()) > 1 else [None]
