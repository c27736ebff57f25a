"""Checks for numbers that are not measurements."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from tpcm.io._missing import likely_missing_codes
from tpcm.io._text import Note


def mask_and_check(values: pd.Series, place: str, na: Sequence[str], note: Note) -> pd.Series:
    """Blank the numbers named in `na`, refuse infinities, and point out likely codes for missing."""
    if na:
        codes = pd.to_numeric(pd.Series([text.replace(",", ".") for text in na]), errors="coerce")
        values = values.mask(values.isin(codes))
    numbers = values.to_numpy()
    if np.isinf(numbers).any():
        raise ValueError(
            f"{place} {values.index[np.isinf(numbers).argmax()]}, column {values.name!r}: the value is "
            "infinite. Correct it, give --na inf --na=-inf, or --drop the column."
        )
    for code in likely_missing_codes(numbers):
        note(
            f"Column {values.name!r} holds {code:.0f}, far from its other values. It is read as a "
            f"number; if it means missing, give --na {code:.0f}."
        )
    return values


def refuse_totals_row(frame: pd.DataFrame, place: str) -> None:
    """Stop at an unlabelled last row that sums the rows above it."""
    numbers = frame.select_dtypes(float)
    if len(numbers) < 5:
        return
    last, above = numbers.iloc[-1], numbers.iloc[:-1]
    telling = last.notna() & (last != 0) & (above.fillna(0).ne(0).sum() > 3)
    sums = np.isclose(last[telling], above.sum()[telling], rtol=1e-4, atol=0)
    if sums.sum() >= max(2, 0.75 * sums.size):
        line = frame.index[-1]
        raise ValueError(
            f"{place} {line}: this row is the sum of the rows above. Remove it, or give --skip-lines {line}."
        )
