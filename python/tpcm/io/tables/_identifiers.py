"""Tell columns that label rows from columns that measure something."""

import re

import numpy as np
import pandas as pd

from tpcm.io._common import Note

_ID_WORDS = {"id", "iid", "fid", "eid", "uid", "uuid", "guid", "identifier", "mrn", "seqn", "barcode"}
_ROW_NAME = re.compile(
    r"((sample|subject|patient|participant|person|individual|respondent|record|case|row|obs|observation|serial"
    r"|animal|mouse|customer|user) ?(id|no|nr|num|number|name|names|code)?|index|idx|no|nr|key|unnamed \d+"
    r"|column \d+|)"
)
_MEASURE_WORDS = {"age", "day", "week", "month", "year", "hour", "time", "t", "dose", "rank"}
_MOST_GROUPS = 50  # a `site_id` with up to this many values is a factor
_FEW_VALUES = 10  # this many labels, or consecutive numbers, can be a factor's levels however short the table


def _words(name: str) -> list[str]:
    return re.findall(r"[^\W_]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name).lower())


def has_id_name(name: str) -> bool:
    words = _words(name)
    return bool(words) and (words[0] in _ID_WORDS or words[-1] in _ID_WORDS)


def has_label_name(name: str) -> bool:
    return has_id_name(name) or _ROW_NAME.fullmatch(" ".join(_words(name))) is not None


def why_identifier(name: str, values: pd.Series, zero_padded: bool, note: Note) -> str | None:
    """Return the reason to take a column for an identifier, or None if it is a predictor."""
    is_text = isinstance(values.dtype, pd.CategoricalDtype)
    if not is_text and (values.to_numpy() % 1 > 0).any():
        return None
    present = values.dropna()
    n, distinct = len(present), present.nunique()
    if distinct < 3:
        return None
    if is_text and distinct > n / 2 and (distinct == len(values) or distinct > _FEW_VALUES):
        return f"it is text with {distinct} different values in {n} rows, such as {present.iloc[0]!r}"
    if has_id_name(name) and distinct > min(_MOST_GROUPS, n / 2):
        return "it is named like an ID"
    if is_text:
        return None
    if distinct == n and (has_label_name(name) or zero_padded):
        return "it is a different whole number in each row, named or zero-padded like an ID"
    if distinct == n >= _FEW_VALUES and np.ptp(present.to_numpy()) == n - 1:
        if present.is_monotonic_increasing and _MEASURE_WORDS.isdisjoint(_words(name)):
            return "it numbers the rows"
        note(f"Column {name!r} holds consecutive numbers and is tested. If it is an ID, give it to --drop.")
    elif has_label_name(name) and distinct < n:
        note(
            f"Warning: column {name!r} is read as numbers. If they are codes, give it to --categorical or --drop; and "
            "if rows with one code are dependent, to --row-groups."
        )
    elif has_label_name(name) or zero_padded:
        note(f"Column {name!r} is read as numbers. If they are codes, give it to --categorical or --drop.")
    return None
