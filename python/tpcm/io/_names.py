"""How the column names on a command line are matched to a file's."""

import difflib
import unicodedata
from collections.abc import Iterable, Sequence
from contextlib import suppress

from tpcm.io._common import examples


def tidy(text: str) -> str:
    """Remove differences that cannot be seen: kinds and runs of space, and Unicode composition."""
    return " ".join(unicodedata.normalize("NFC", text).replace("\u200b", "").split())


def fold(name: str) -> str:
    return tidy(name).lstrip("# ").casefold()


def find_column(name: str, columns: Sequence[str], where: object) -> str:
    """The column called `name`, in another letter case if only one fits. `where` starts an error."""
    if (position := _position(name, columns, where)) is not None:
        return columns[position]
    twins = [column for column in columns if column.startswith(f"{name} (column ")]
    close = twins or difflib.get_close_matches(name, columns)
    hint = f" Did you mean {examples(close)}?" if close else ""
    raise ValueError(f"{where}: there is no column {name!r}.{hint} The columns are {examples(columns, 20)}.")


def find_columns(names: Iterable[str], columns: Sequence[str], where: object) -> list[str]:
    """Like `find_column` for several names, each of which may be a list or a range such as PC1-PC10."""
    return list(dict.fromkeys(column for name in names for column in _expand(name, columns, where)))


def _expand(name: str, columns: Sequence[str], where: object) -> Sequence[str]:
    if (position := _position(name, columns, where)) is not None:
        return [columns[position]]
    if "," in name or not name.strip():
        return find_columns(filter(str.strip, name.split(",")), columns, where)
    for dash in (at for at, character in enumerate(name) if character == "-"):
        first = _position(name[:dash], columns, where)
        last = _position(name[dash + 1 :], columns, where)
        if first is not None and last is not None:
            if first > last:
                raise ValueError(
                    f"{where}: the range {name!r} runs against the header's order. Swap its ends."
                )
            return columns[first : last + 1]
    if len(name.split()) > 1:
        with suppress(ValueError):  # it is then more likely one name, misspelled
            return find_columns(name.split(), columns, where)
    return [find_column(name, columns, where)]


def _position(name: str, columns: Sequence[str], where: object) -> int | None:
    for key in (str.strip, tidy, fold):
        wanted = key(name)
        hits = [position for position, column in enumerate(columns) if key(column) == wanted]
        if len(hits) > 1:
            raise ValueError(
                f"{where}: the header has {len(hits)} columns called {name!r} "
                f"({examples(columns[hit] for hit in hits)}). Give the exact name, or rename all but one."
            )
        if hits:
            return hits[0]
    return None
