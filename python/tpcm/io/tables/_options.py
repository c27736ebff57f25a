"""What the user has settled about a table, and how their column names are matched."""

import difflib
import unicodedata
from collections.abc import Iterable, Sequence
from dataclasses import dataclass


@dataclass(frozen=True)
class ReadOptions:
    """Each field is the `tpcm select` flag of the same name; see docs/tables.md."""

    encoding: str | None = None
    delimiter: str | None = None
    decimal: str | None = None
    date_order: str | None = None
    sheet: str | None = None
    header_line: int | None = None
    skip_lines: Sequence[range] = ()
    ragged: bool = False
    ignore_case: bool = False
    na: Sequence[str] = ()
    not_na: Sequence[str] = ()
    response: str | None = None
    covariates: Sequence[str] = ()
    categorical: Sequence[str] = ()
    drop: Sequence[str] = ()
    keep: Sequence[str] = ()


def tidy(text: str) -> str:
    """Remove differences that cannot be seen: kinds and runs of space, and Unicode composition."""
    return " ".join(unicodedata.normalize("NFC", text).replace("\u200b", "").split())


def fold(name: str) -> str:
    return tidy(name).lstrip("# ").casefold()


def find_column(name: str, columns: Sequence[str], flag: str) -> str:
    """Return the column called `name`, in another letter case if only one column fits."""
    if tidy(name) in columns:
        return tidy(name)
    matches = [column for column in columns if fold(column) == fold(name)]
    if len(matches) == 1:
        return matches[0]
    twins = [column for column in columns if column.startswith(f"{name} (column ")]
    close = matches or twins or difflib.get_close_matches(name, columns)
    hint = f"Did you mean {listing(close)}?" if close else f"The columns are {listing(columns, 12)}."
    raise ValueError(f"{flag}: no column is named {name!r}. {hint}")


def find_columns(names: Iterable[str], columns: Sequence[str], flag: str) -> list[str]:
    """Like `find_column` for several names, each of which may be a comma-separated list."""
    parts = [part for name in names for part in ([name] if tidy(name) in columns else name.split(","))]
    return list(dict.fromkeys(find_column(part, columns, flag) for part in parts if part.strip()))


def listing(items: Iterable[object], limit: int = 5) -> str:
    shown = [repr(item) for item in items]
    return ", ".join(shown[:limit]) + (f" and {len(shown) - limit} more" if len(shown) > limit else "")
