"""Atomic files and tab-separated results."""

import errno
import io
import re
import secrets
import sys
from collections.abc import Collection, Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any, TextIO

import numpy as np

from tpcm.io._common import PathLike

_BLOCK_ROWS = 50_000  # formatted at a time, which bounds the memory for a genome-wide table
_NO_ROOM = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)
_NEEDS_QUOTES = re.compile(r'[\t\n\r"]')
# What a spreadsheet would run. A lone sign and a signed number are harmless.
_FORMULA_STARTS = "=+-@\uff1d\uff0b\uff0d\uff20"
_FORMULA = re.compile(rf"\s*(?![+-](?:inf|\d*\.?\d*(?:e[+-]\d+)?)\Z)[{re.escape(_FORMULA_STARTS)}]")
_MONTH = (
    "(?:jan(?:uary)?|feb(?:ruary)?|mar(?:ch)?|apr(?:il)?|may|june?|july?|aug(?:ust)?"
    "|sep(?:t|tember)?|oct(?:ober)?|nov(?:ember)?|dec(?:ember)?)"
)
# What a spreadsheet runs as a formula, or turns into a number, a date, a time or a truth value.
_NOT_KEPT_AS_TEXT = re.compile(
    rf"""\s*(?: [=+\-@].*
              | (?=.*\d) [\d\s.,:/%$€£()\-]+ (?:e[+-]?\d+ | [ap]m)?
              | (?:\d{{1,2}}[-/ ]?)? {_MONTH} [-/ ]? \d{{1,4}}
              | \d{{1,2}} [-/ ]? {_MONTH}
              | true | false )\s*""",
    re.IGNORECASE | re.VERBOSE | re.DOTALL,
)


def _no_room(path: PathLike, target: Path, error: OSError) -> OSError:
    return OSError(
        f"cannot write {path}: {error.strerror}. Free some space in {target.parent}, or write to another disk."
    )


@contextmanager
def atomic_path(path: PathLike) -> Iterator[Path]:
    """Yield an empty sibling of `path`, with the same suffix, that replaces `path` on success."""
    given = Path(path)
    if given.is_dir():
        raise IsADirectoryError(f"cannot write {path}: it is a folder. Name a file.")
    if given.exists() and not given.is_file():  # a pipe or a device must not be replaced
        yield given
        return
    target = given.resolve()  # write through a symbolic link
    temporary = target.with_name(f".{target.stem[:40]}.{secrets.token_hex(4)}{given.suffix}")
    try:
        temporary.touch(exist_ok=False)  # unlike mkstemp, this leaves the mode to the umask
    except OSError as error:
        if error.errno in _NO_ROOM:
            raise _no_room(path, target, error) from error
        raise type(error)(f"cannot write {path}: {error.strerror} ({target.parent})") from error
    try:
        yield temporary
        temporary.replace(target)
    except OSError as error:
        if error.errno not in _NO_ROOM:
            raise
        raise _no_room(path, target, error) from error
    finally:
        temporary.unlink(missing_ok=True)


def write_tsv(
    columns: Mapping[str, Sequence[Any] | np.ndarray], path: PathLike | None, *, guard: Collection[str] = ()
) -> None:
    """Write equally long columns as UTF-8 to `path`, atomically, or to standard output if None.

    NaN and None become NA, truth values 1 and 0, and floats have 12 significant digits. Text that a
    spreadsheet would run gets a leading apostrophe. In the columns named by `guard`, so does all that it
    would convert.
    """
    arrays = {
        name: np.asarray(values) if hasattr(values, "dtype") else np.array(values, dtype=object)
        for name, values in columns.items()
    }
    lengths = {name: len(values) for name, values in arrays.items()}
    if len(set(lengths.values())) > 1:
        raise ValueError(f"columns differ in length: {lengths}")
    if path is None:
        if isinstance(sys.stdout, io.TextIOWrapper):  # the same bytes as in a file, whatever the locale
            sys.stdout.reconfigure(encoding="utf-8", newline="")
        _write_rows(sys.stdout, arrays, guard)
        sys.stdout.flush()
        return
    with atomic_path(path) as temporary, temporary.open("w", encoding="utf-8", newline="") as stream:
        _write_rows(stream, arrays, guard)


def _write_rows(stream: TextIO, arrays: Mapping[str, np.ndarray], guard: Collection[str]) -> None:
    stream.write("\t".join(_quoted(_without_formulas(list(arrays)))) + "\n")
    for start in range(0, max(map(len, arrays.values()), default=0), _BLOCK_ROWS):
        cells = [
            _cells(values[start : start + _BLOCK_ROWS], name in guard) for name, values in arrays.items()
        ]
        stream.write("\n".join(map("\t".join, zip(*cells, strict=True))) + "\n")


def _cells(values: np.ndarray, guarded: bool) -> list[str]:
    if values.dtype.kind in "biuf":
        # Most of a genome-wide table is a few values repeated, so format each value once.
        distinct, index = np.unique(values, return_inverse=True)
        if values.dtype.kind == "f":
            form = ".12g" if values.itemsize > 4 else ".7g"
            texts = [format(x + 0.0, form) if x == x else "NA" for x in distinct.tolist()]
        else:
            texts = [str(int(x)) for x in distinct.tolist()]
        return np.array(texts, dtype=object)[index].tolist()
    cells = ["NA" if x is None else x if type(x) is str else _cell(x) for x in values.tolist()]
    if guarded:
        cells = ["'" + cell if _NOT_KEPT_AS_TEXT.fullmatch(cell) else cell for cell in cells]
    return _quoted(_without_formulas(cells))


def _without_formulas(cells: list[str]) -> list[str]:
    joined = "".join(cells)
    if not any(start in joined for start in _FORMULA_STARTS):
        return cells
    return ["'" + cell if _FORMULA.match(cell) else cell for cell in cells]


def _cell(value: object) -> str:
    if isinstance(value, float | np.floating):
        return format(float(value) + 0.0, ".12g") if value == value else "NA"
    if isinstance(value, bool | np.bool_):
        return str(int(value))
    if isinstance(value, bytes):
        return value.decode()
    return "NA" if value is None or type(value).__name__ == "NAType" else str(value)


def _quoted(cells: list[str]) -> list[str]:
    if not _NEEDS_QUOTES.search("".join(cells)):
        return cells
    return ['"' + cell.replace('"', '""') + '"' if _NEEDS_QUOTES.search(cell) else cell for cell in cells]
