"""A file as rows of cells, before anything is known of its header."""

from dataclasses import dataclass
from typing import NamedTuple

Cell = str | float
"""Stripped text, or a number that the file stores as a number."""


class Row(NamedTuple):
    line: int
    cells: list[Cell]

    @property
    def filled(self) -> list[Cell]:
        return [cell for cell in self.cells if cell != ""]

    def preview(self) -> str:
        text = " | ".join(map(as_text, self.filled[:8]))
        return repr(text if len(text) <= 60 else text[:57] + "...")


@dataclass
class Grid:
    source: str  # names the file in messages
    rows: list[Row]  # those that are not empty
    delimiter: str | None = None


def as_text(cell: Cell) -> str:
    return cell if isinstance(cell, str) else repr(cell).removesuffix(".0")
