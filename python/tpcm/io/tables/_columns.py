"""Turn a column of cells into numbers or categories, or say why it is neither."""

import re
from collections import Counter
from collections.abc import Sequence
from contextlib import suppress
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from tpcm.io._cells import MISSING, Cell, RawColumn, as_text
from tpcm.io._common import Note, examples
from tpcm.io._names import tidy
from tpcm.io._numbers import MARKS, misfit, plain_numbers, split_unit, to_float
from tpcm.io.tables._dates import looks_like_date, to_days
from tpcm.io.tables._options import ReadOptions

_PLAIN = re.compile(r"[0-9.eE+\-]*")
_PLAIN_COLUMN = re.compile(r"[0-9.eE+\-\nNA]*")
_DECIMAL_POINT = re.compile(r"\.(?:\d{4}|\d\d?$)", re.MULTILINE)  # not a group of three
_NUMBERED_LABEL = re.compile(r"\d+\.\s+(\D.*)")  # "1. Low", whose word would pass for a unit
_TRUTH_WORDS = {"true", "false", "yes", "no"}
_FEW_LEVELS = 10  # this many values can be a factor's levels however short the table


def pointed_numbers(cells: Sequence[Cell]) -> np.ndarray | None:
    """Convert at once a column as programs write it, if its points can only be decimal points."""
    texts: Any = cells
    with suppress(TypeError):  # from joining stored numbers
        joined = "\n".join(texts)
        if _PLAIN_COLUMN.fullmatch(joined) and _DECIMAL_POINT.search(joined):
            return plain_numbers(texts)
    return None


class ColumnParser:
    """Reads one column. Each distinct cell is examined once."""

    def __init__(self, raw: RawColumn[Cell], options: ReadOptions) -> None:
        self.name, self._raw, self._options = raw.name, raw, options
        self._codes, distinct = pd.factorize(np.array(raw.cells, dtype=object))
        self._distinct: list[Cell] = distinct.tolist()
        self._stored = [cell for cell in self._distinct if not isinstance(cell, str)]
        texts = [cell for cell in self._distinct if isinstance(cell, str)]
        missing = MISSING | {text.lower() for text in options.na}
        missing -= {text.lower() for text in options.not_na}
        if "+" in texts:  # then "-" is the opposite level
            missing -= {"-", "--"}
        self.missing_spellings = [text for text in texts if text and text.lower() in missing]
        self._texts = [text for text in texts if text.lower() not in missing]
        self._numerals, self._units = _split_units(self._texts)
        self.words = [text for text in self._texts if text not in self._numerals]

    def _is_numbered(self) -> bool:
        """Whether all that could pass for numbers are numbered labels, which differ by more than a plural."""
        if self._stored or not all(map(_NUMBERED_LABEL.match, self._numerals)):
            return False
        matches = filter(None, map(_NUMBERED_LABEL.match, self._texts))
        return len({match[1].removesuffix("s") for match in matches}) > 1

    @property
    def is_numeric(self) -> bool:
        """Whether the column is meant as numbers, though stray text may keep it from being read."""
        if self._is_numbered():
            return False
        if not self.words and len(self._distinct) <= _FEW_LEVELS and len(set(self._units.values())) > 1:
            return not all(self._units.get(text, "").isalpha() for text in self._texts)  # "1 day", "2 weeks"
        return len(self._stored) + len(self._numerals) >= len(self.words) or self._mostly_numbers()

    @property
    def has_commas(self) -> bool:
        return any("," in text for text in self._numerals)

    @property
    def all_distinct(self) -> bool:
        return len(self._distinct) == len(self._codes)

    @property
    def is_dates(self) -> bool:
        return sum(map(looks_like_date, self.words)) > (len(self._texts) + len(self._stored)) / 2

    @property
    def zero_padded(self) -> bool:
        return any(text[0] == "0" and len(text) > 1 and text.isdigit() for text in self._numerals)

    @cached_property
    def possible_marks(self) -> list[str]:
        """The decimal marks with which every number of the column can be read."""
        plain = _PLAIN.fullmatch("".join(self._numerals.values())) and not any(
            numeral.count(".") > 1 for numeral in self._numerals.values()
        )
        return [m for m in MARKS if (plain and m == ".") or misfit(self._numerals.values(), m) is None]

    def to_categories(self, as_written: bool) -> pd.Categorical:
        levels: dict[Cell, str] = {cell: tidy(as_text(cell)) for cell in [*self._texts, *self._stored]}
        for cell in self._stored:
            if as_text(cell) in self._options.na:
                del levels[cell]
        spellings: dict[str, str] = {}
        for cell, level in levels.items():
            first = spellings.setdefault(level.casefold(), level)
            if first == level:
                continue
            if self._options.ignore_case or (level.lower() in _TRUTH_WORDS and not as_written):
                levels[cell] = first
            elif not as_written and len(levels) <= max(_FEW_LEVELS, len(self._codes) / 2):
                raise self._error(
                    cell,
                    f"differs from {first!r} only in case. Give --ignore-case if they are the same, "
                    "give the column to --categorical if they are not",
                )
        return pd.Categorical(np.array([levels.get(cell) for cell in self._distinct], object)[self._codes])

    def to_dates(self) -> np.ndarray:
        for cell in [*self._stored, *self._texts]:
            if not looks_like_date(as_text(cell)):
                raise self._error(cell, "is not a date, unlike the other cells. Correct it, give it to --na")
        days = to_days(self._texts, self._options.date_order, self._error)
        return self._spread(dict(zip(self._texts, days, strict=True)))

    def to_numbers(self, table_mark: str | None, note: Note) -> np.ndarray:
        """`table_mark` is the decimal mark that the other columns show, if they agree."""
        if self.words:
            raise self._error(
                self.words[0],
                f"is not a number, unlike other cells (all such text: {examples(self.words)}). Correct it, "
                f"give --na {self.words[0]!r} if it means missing, give the column to --categorical",
            )
        unit = self._common_unit()
        mark = self._decimal_mark(table_mark, note)
        scale = 100 if unit == "%" else 1
        values: dict[Cell, float] = {cell: cell for cell in self._stored}
        values.update((text, to_float(numeral, mark) / scale) for text, numeral in self._numerals.items())
        if unit:
            note(
                f"Column {self.name!r} is read as numbers "
                + ("(100% is 1)." if unit == "%" else f"in {unit}.")
            )
        return self._spread(values)

    def _common_unit(self) -> str:
        if not self._units:
            return ""
        units = {cell: self._units.get(cell, "") for cell in [*self._stored, *self._texts]}
        usual = Counter(units.values()).most_common(1)[0][0]
        for cell, unit in units.items():
            if unit.removesuffix("s") != usual.removesuffix("s") or bool(unit) != bool(usual):
                others = f"are in {usual}" if usual else "have no unit"
                raise self._error(
                    cell, f"is among numbers that {others}. Use one unit, give the column to --categorical"
                )
        return usual

    def _decimal_mark(self, table_mark: str | None, note: Note) -> str:
        given = self._options.decimal
        marks = [mark for mark in self.possible_marks if given in (None, mark)]
        text_of = {numeral: text for text, numeral in self._numerals.items()} if len(marks) != 1 else {}
        if not marks:
            mark = given or table_mark or "."
            odd = text_of[misfit(text_of, mark) or ""]
            raise self._error(odd, f"does not have the decimal mark {mark!r}. Use one mark in the column")
        if len(marks) == 1:
            return marks[0]
        doubtful = next((numeral for numeral in text_of if "." in numeral or "," in numeral), None)
        if doubtful is None:
            return "."
        if table_mark is not None:
            if table_mark not in doubtful:
                note(
                    f"Column {self.name!r}: {doubtful} is read as {to_float(doubtful, table_mark):g}, "
                    f"since other columns have the decimal mark {table_mark!r}."
                )
            return table_mark
        readings = " or ".join(as_text(to_float(doubtful, mark)) for mark in MARKS)
        raise self._error(text_of[doubtful], f"may be {readings}. Give --decimal point or --decimal comma")

    def _mostly_numbers(self) -> bool:
        if not self._stored and not self._numerals:
            return False
        counts = dict(zip(self._distinct, np.bincount(self._codes).tolist(), strict=True))
        n_numbers = sum(counts[cell] for cell in [*self._stored, *self._numerals])
        return n_numbers > sum(counts[word] for word in self.words)

    def _spread(self, values: dict[Cell, float]) -> np.ndarray:
        return np.array([values.get(cell, np.nan) for cell in self._distinct], dtype=float)[self._codes]

    def _error(self, cell: Cell, problem: str) -> ValueError:
        return self._raw.fault(cell, f"{problem}, or --drop the column.")


def _split_units(texts: list[str]) -> tuple[dict[str, str], dict[Cell, str]]:
    """Map the texts that are numbers to their digits, and those with a unit to it."""
    if _PLAIN.fullmatch("".join(texts)):  # the usual case, without a pattern match for each cell
        with suppress(ValueError):
            np.array(texts, dtype=float)
            return dict(zip(texts, texts, strict=True)), {}
    parts = {text: split for text in texts if (split := split_unit(text))}
    units: dict[Cell, str] = {text: unit for text, (_, unit) in parts.items() if unit}
    return {text: digits for text, (digits, _) in parts.items()}, units
