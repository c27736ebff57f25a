"""Reading a column of text as numbers or as labels."""

import re

import numpy as np

from tpcm.io._cells import MISSING, RawColumn, as_text
from tpcm.io._common import Note
from tpcm.io._numbers import note_missing_codes, plain_numbers

MISSING_NUMBER, MISSING_CATEGORY = -9, "NONE"  # PLINK's; "None" and "none" are labels

_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?", re.ASCII)
_DECIMAL_COMMA = re.compile(r"[+-]?\d*,\d+([eE][+-]?\d+)?", re.ASCII)
_THOUSANDS = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}", re.ASCII)
# 12%, $5, <0.1, (3), 1 234, 1,234.5, inf: numbers to their writer, so never labels.
_DRESSED_NUMBER = re.compile(r"[-+<>~=($€£'\s]*(\d[\d.,'\u2019\s]*|inf|infinity)[-%)$€£\s]*", re.IGNORECASE)


def parse(column: RawColumn[str], note: Note) -> np.ndarray:
    """float64 with NaN where missing or, for a column of text, an object array of str with None."""
    values = plain_numbers(column.cells)
    if values is None:
        values = _numbers_or_labels(column, note)
    if values.dtype == object:
        return values
    if len(infinite := np.flatnonzero(np.isinf(values))):
        raise column.fault(column.cells[infinite[0]], "is not finite. Correct it, or write NA.")
    _check_points(column, values)
    coded = values == MISSING_NUMBER
    values[coded] = np.nan
    note_missing_codes(values, f"{column.path}: {column.name}", "write NA", note)
    if coded.any() and (values < MISSING_NUMBER / 2).any():
        note(
            f"{column.path}: {column.name} has negative values, and {np.count_nonzero(coded):,} of -9, which "
            "count as missing. If they are measurements, write them as -9.000001."
        )
    return values


def parse_labels(column: RawColumn[str]) -> np.ndarray:
    """An object array of str with None, in which 1, 01 and 1.0 are one label."""
    labels = {cell: as_text(float(cell)) if _NUMBER.fullmatch(cell) else cell for cell in _spellings(column)}
    labels = {cell: label for cell, label in labels.items() if label != str(MISSING_NUMBER)}
    return np.array([labels.get(cell) for cell in column.cells], object)


def _spellings(column: RawColumn[str]) -> list[str]:
    """The distinct cells that are no word for missing."""
    return [
        cell
        for cell in dict.fromkeys(column.cells)
        if cell.lower() not in MISSING and cell != MISSING_CATEGORY
    ]


def _check_points(column: RawColumn[str], values: np.ndarray) -> None:
    """Refuse 1.200 beside 300: a writer of decimals would have put 1.2 or 300.000."""
    if not all(_THOUSANDS.fullmatch(cell) for cell in column.cells if "." in cell and cell != "."):
        return
    padded = [cell for cell in column.cells if "." in cell and cell.endswith("0")]
    if padded and any(cell.isdecimal() for cell, x in zip(column.cells, values > 0, strict=True) if x):
        raise column.fault(
            padded[0],
            "has a point that may mark decimals or thousands. Write numbers without thousands "
            "separators or, if these are decimals, without trailing zeros.",
        )


def _numbers_or_labels(column: RawColumn[str], note: Note) -> np.ndarray:
    spelled = {cell: cell.replace("\u2212", "-") for cell in _spellings(column)}
    commas = [cell for cell, text in spelled.items() if _DECIMAL_COMMA.fullmatch(text)]
    if commas:
        if all(_THOUSANDS.fullmatch(spelled[cell]) for cell in commas) or "." in "".join(spelled):
            raise column.fault(
                commas[0],
                "has a comma that may mark decimals or thousands. Write numbers with a decimal point and "
                "no separators.",
            )
        spelled.update({cell: spelled[cell].replace(",", ".") for cell in commas})
    numbers = {cell: float(text) for cell, text in spelled.items() if _NUMBER.fullmatch(text)}
    words = [cell for cell in spelled if cell not in numbers]
    if not words:
        if commas:
            note(f"{column.path}: the commas in {column.name} are read as decimal points.")
        return np.array([numbers.get(cell, np.nan) for cell in column.cells])

    present = {cell for cell in spelled if numbers.get(cell) != MISSING_NUMBER}
    # Counting distinct values too catches a measurement that most samples lack, written as "not done".
    n_numbers = sum(cell in numbers for cell in column.cells if cell in present)
    n_words = sum(cell not in numbers for cell in column.cells if cell in present)
    dressed = [cell for cell in words if _DRESSED_NUMBER.fullmatch(spelled[cell])]
    mostly_numbers = n_numbers >= n_words or len(words) < len(present) / 2
    if mostly_numbers or len(dressed) >= len(words) / 2:
        raise column.fault(
            (dressed or words)[0],
            "is not a plain number, in a column of numbers. Correct it, or write NA if it is missing. "
            "If the column holds categories, start every label with a letter.",
        )
    return np.array([cell if cell in present else None for cell in column.cells], object)
