"""Numbers as people write them: decimal marks, thousands separators, signs, units and codes for missing."""

import re
import unicodedata
from collections.abc import Iterable, Sequence

import numpy as np

from tpcm.io._cells import Cell
from tpcm.io._common import Note

MARKS = (".", ",")

_SIGNS = str.maketrans({"\N{MINUS SIGN}": "-", "\N{EN DASH}": "-", "\N{RIGHT SINGLE QUOTATION MARK}": "'"})
_CURRENCY = r"(?:[A-Z]{0,2}\$|[€£¥₹]|(?:USD|EUR|GBP|CHF) )"
_QUANTITY = re.compile(
    rf"(?P<sign>[+-]?) ?(?P<before>{_CURRENCY}?) ?"
    r"(?P<digits>[+-]?[.,]?\d(?:[\d.,' ]*\d)?\.?(?:[eE][+-]?\d+)?)"
    r"(?P<minus>-?)(?P<after> ?[%€£$¥‰]| ?°[CF]?| [^\W\d][^\s\d]{0,7}|[kmcµ]?[gml])?"
)


def _notation(mark: str, group: str) -> re.Pattern[str]:
    whole = rf"\d+|[1-9]\d{{0,2}}([{group}' ])\d{{3}}(?:\1\d{{3}})*"
    if group == ",":
        whole += r"|[1-9]\d?(?:,\d\d)+,\d{3}"  # lakhs and crores
    return re.compile(rf"[+-]?(?:(?:{whole})(?:[{mark}]\d*)?|[{mark}]\d+)(?:[eE][+-]?\d+)?")


_NOTATIONS = {".": _notation(".", ","), ",": _notation(",", ".")}
_MISSING_CODES = (-9, -99, -999, -9999, -99999, 99, 999, 9999, 99999)
_TO_PYTHON = {".": str.maketrans("", "", ",' "), ",": str.maketrans(",", ".", ".' ")}


def split_unit(text: str) -> tuple[str, str] | None:
    """Return the signed digits and the unit (often "") of a number in either notation, else None."""
    if _NOTATIONS["."].fullmatch(text) or _NOTATIONS[","].fullmatch(text):
        return text, ""
    text = " ".join(_narrow(text).translate(_SIGNS).split()).removeprefix("'")
    if text.startswith("(") and text.endswith(")"):  # an accountant's minus
        text = "-" + text[1:-1]
    match = _QUANTITY.fullmatch(text)
    if match is None:
        return None
    digits = match["sign"] + match["minus"] + match["digits"]
    if not any(notation.fullmatch(digits) for notation in _NOTATIONS.values()):
        return None
    return digits, match["before"].strip() + (match["after"] or "").strip()


def _narrow(text: str) -> str:
    """Replace full-width forms only: NFKC on the whole text would turn 10² into 102."""
    return re.sub("[\uff01-\uff5e]+", lambda match: unicodedata.normalize("NFKC", match[0]), text)


def looks_numeric(cell: Cell) -> bool:
    if not isinstance(cell, str):
        return True
    parts = split_unit(cell)
    return parts is not None and not parts[1].isalpha()


def plain_numbers(cells: Sequence[str]) -> np.ndarray | None:
    """Convert at once a column as programs write it, with NaN for "" and NA. None if it is anything else."""
    joined = "".join(cells)
    if "_" in joined or not joined.isascii():  # float() takes 1_000 and the digits of any script
        return None
    try:
        return np.array([np.nan if cell in ("NA", "") else float(cell) for cell in cells])
    except ValueError:
        return None


def misfit(numerals: Iterable[str], mark: str) -> str | None:
    """Return the first numeral that cannot be read with `mark` as its decimal mark."""
    fits = _NOTATIONS[mark].fullmatch
    return next((numeral for numeral in numerals if not fits(numeral)), None)


def to_float(numeral: str, mark: str) -> float:
    return float(numeral.translate(_TO_PYTHON[mark]))


def note_missing_codes(numbers: np.ndarray, title: str, mend: str, note: Note) -> None:
    """Point out a run of nines at either end of a column, far from its other values. `mend` may hold {code}."""
    numbers = numbers[~np.isnan(numbers)]
    for code in (numbers.min(), numbers.max()) if numbers.size else ():
        if code not in _MISSING_CODES or not (rest := numbers[numbers != code]).size:
            continue
        is_far = np.abs(rest - code).min() > np.ptp(rest) / 2 > 0
        if is_far or code < 0 <= rest.min():
            note(
                f"{title} holds {code:.0f}, far from its other values. It is read as a number; "
                f"if it means missing, {mend.format(code=int(code))}."
            )
