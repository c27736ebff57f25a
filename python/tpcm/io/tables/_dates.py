"""Dates, as days since 1970."""

import re
from collections.abc import Callable, Sequence

import numpy as np
import pandas as pd

_TIME = r"(?P<time>(?:T|,? )\d{1,2}:\d\d.*)?"
_YEAR_FIRST = re.compile(rf"(?P<year>\d{{4}})([-/.])(?P<a>\d\d?)\2(?P<b>\d\d?){_TIME}")
_YEAR_LAST = re.compile(rf"(?P<a>\d\d?)([-/.]) ?(?P<b>\d\d?)\2 ?(?P<year>\d{{4}}|\d\d){_TIME}")
_MONTH = r"(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*\.?"
_WORDED = re.compile(
    rf"(?:\d\d?[-. ]*{_MONTH}[-, ]*|{_MONTH} \d\d?,? )(?P<year>\d{{4}}|\d\d){_TIME}", re.IGNORECASE
)

_Fault = Callable[[str, str], ValueError]
"""Makes the error for a cell and its problem."""


def looks_like_date(text: str) -> bool:
    return any(pattern.fullmatch(text) for pattern in (_YEAR_FIRST, _YEAR_LAST, _WORDED))


def to_days(texts: Sequence[str], order: str | None, fault: _Fault) -> np.ndarray:
    """Convert one column's dates. `order` is "dmy" or "mdy", or None to tell from the days above 12."""
    year_last = [match for match in map(_YEAR_LAST.fullmatch, texts) if match]
    for match in [*year_last, *filter(None, map(_WORDED.fullmatch, texts))]:
        if len(match["year"]) == 2:
            raise fault(match[0], "is a date without its century. Write years with four digits")
    order = order or _infer_order(year_last, fault)
    standard = [_standard(text, order) for text in texts]
    moments = pd.to_datetime(standard, format="mixed", yearfirst=True, utc=True, errors="coerce")
    for text, written, moment in zip(texts, standard, moments, strict=True):
        month = _YEAR_FIRST.fullmatch(written)
        if pd.isna(moment) or (month and int(month["a"]) > 12):
            raise fault(text, "is not a valid date. Correct it, check --date-order, give it to --na")
    utc = moments.tz_localize(None).to_numpy("datetime64[us]")
    return (utc - np.datetime64(0, "us")) / np.timedelta64(1, "D")


def _infer_order(dates: list[re.Match[str]], fault: _Fault) -> str:
    if any(int(date["a"]) > 12 for date in dates):
        return "dmy"
    if any(int(date["b"]) > 12 for date in dates):
        return "mdy"
    for date in dates:
        if int(date["a"]) != int(date["b"]):
            raise fault(date[0], "may have the day or the month first. Give --date-order dmy or mdy")
    return "dmy"


def _standard(text: str, order: str) -> str:
    if match := _YEAR_FIRST.fullmatch(text):
        month, day = match["a"], match["b"]
    elif match := _YEAR_LAST.fullmatch(text):
        month, day = (match["b"], match["a"]) if order == "dmy" else (match["a"], match["b"])
    else:
        return text
    return f"{match['year']}-{int(month):02}-{int(day):02}{(match['time'] or '').lstrip(',')}"
