"""Cells, rows and columns as a file has them, before anything is known of their values."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Generic, NamedTuple, Self, TypeVar

from tpcm.io._common import quote

Cell = str | float
"""Stripped text, or a number that the file stores as a number."""
CellType = TypeVar("CellType", bound=Cell)

MISSING = frozenset(
    {"", ".", "?", "-", "--", "\N{EN DASH}", "\N{EM DASH}", "na", "n/a", "n.a.", "n.a", "<na>", "nan", "-nan"}
    | {"null", "(null)", "\\n", "#n/a", "#na", "#nv", "#n/d", "#null!"}
)
"""Lower-case spellings of a missing value. "none" is absent, since it is often a level of a factor."""

CONTROL_AND_CASE = (("control", "case"), ("unaffected", "affected"), ("no", "yes"), ("false", "true"))


def as_text(cell: Cell) -> str:
    return cell if isinstance(cell, str) else repr(cell).removesuffix(".0")


def is_missing(cell: Cell) -> bool:
    return isinstance(cell, str) and cell.lower() in MISSING


class Row(NamedTuple):
    line: int
    cells: list[Cell]

    @property
    def filled(self) -> list[Cell]:
        return [cell for cell in self.cells if cell != ""]

    def preview(self) -> str:
        return quote(" | ".join(map(as_text, self.filled)))


@dataclass(frozen=True)
class RawColumn(Generic[CellType]):
    path: Path
    name: str
    cells: Sequence[CellType]
    lines: Sequence[int]  # of each cell
    line_word: str = "line"  # "row" in a workbook or a Parquet file
    is_declared_continuous: bool = False  # by the types of a .sample file

    def take(self, rows: list[int]) -> Self:
        return replace(self, cells=[self.cells[i] for i in rows], lines=[self.lines[i] for i in rows])

    def fault(self, cell: CellType, cause: str) -> ValueError:
        line = min(line for line, other in zip(self.lines, self.cells, strict=True) if other == cell)
        place = f"{self.path}, {self.line_word} {line}"
        return ValueError(f"{place}: {quote(as_text(cell))} in column {self.name} {cause}")
