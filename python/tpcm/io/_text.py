"""The one place that decodes users' text files."""

import codecs
import gzip
import os
import re
import zlib
from collections.abc import Callable
from pathlib import Path

Note = Callable[[str], None]

MISSING = frozenset(
    {"", ".", "?", "-", "--", "\N{EN DASH}", "\N{EM DASH}", "na", "n/a", "n.a.", "n.a", "<na>", "nan", "-nan"}
    | {"null", "(null)", "\\n", "#n/a", "#na", "#nv", "#n/d", "#null!"}
)
"""Lower-case spellings of a missing value. "none" is absent, since it is often a level of a factor."""

# UTF-32 comes first: its little-endian mark begins with UTF-16's.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32-le"),
    (codecs.BOM_UTF32_BE, "utf-32-be"),
    (codecs.BOM_UTF8, "utf-8"),
    (codecs.BOM_UTF16_LE, "utf-16-le"),
    (codecs.BOM_UTF16_BE, "utf-16-be"),
)
_CONTAINERS = {
    b"PK\x03\x04": "a zip archive or an Excel workbook",
    b"\xd0\xcf\x11\xe0": "an old or encrypted Excel workbook",
    b"\xfd7zXZ": "compressed with xz",
    b"\x28\xb5\x2f\xfd": "compressed with zstd",
    b"\x6c\x1b\x01": "a PLINK .bed file",
    b"%PDF-": "a PDF document",
}
_CONTROL = re.compile(r"[\x00-\x08\x0e-\x19\x1b]")
_SAMPLE = 1 << 16
CONTROL_AND_CASE = (("control", "case"), ("unaffected", "affected"), ("no", "yes"), ("false", "true"))


def read_text(path: str | os.PathLike[str], encoding: str | None = None, note: Note | None = None) -> str:
    """Return a file's text, unzipped if gzipped, without a byte-order mark, with "\\n" line ends.

    A byte-order mark outranks `encoding`. With neither, the file is UTF-16 or UTF-32 if its zero
    bytes say so, else UTF-8, else Windows-1252, of which `note` is told.
    """
    data = _gunzip(Path(path).read_bytes(), path)
    for magic, kind in _CONTAINERS.items():
        if data.startswith(magic):
            raise ValueError(
                f"{path}, line 1: the file is {kind}, not text. Give a plain or gzipped text file."
            )
    marked = next((name for mark, name in _MARKS if data.startswith(mark)), None)
    known = marked or encoding or _wide_encoding(data[:_SAMPLE])
    if known:
        text = _decode(data, known, path)
    else:
        try:
            text = data.decode("utf-8")
        except UnicodeDecodeError as error:
            text = _decode_code_page(data, error.start, path, note)
    # Marks also turn up inside files that were joined; old Windows tools end a file with Ctrl-Z.
    text = _unix_lines(text.replace("\ufeff", "").removesuffix("\x1a"))
    _refuse_binary(text, path)
    return text


def _gunzip(data: bytes, path: object) -> bytes:
    if not data.startswith(b"\x1f\x8b"):
        return data
    try:
        return gzip.decompress(data)
    except (EOFError, OSError, zlib.error) as error:
        raise ValueError(
            f"{path}: the gzip file is cut short or damaged ({error}). Copy it again."
        ) from error


def _wide_encoding(sample: bytes) -> str | None:
    """Recognise unmarked UTF-16 or UTF-32 by the zero bytes that pad digits and separators."""
    if b"\0" not in sample or len(sample) < 4:
        return None
    zeros = [sample[i::4].count(0) / len(sample[i::4]) for i in range(4)]
    if zeros[2] > 0.9 and zeros[3] == 1 and zeros[0] < 0.1:
        return "utf-32-le"
    if zeros[1] > 0.9 and zeros[0] == 1 and zeros[3] < 0.1:
        return "utf-32-be"
    even, odd = (zeros[0] + zeros[2]) / 2, (zeros[1] + zeros[3]) / 2
    if max(even, odd) > 0.3 and min(even, odd) < 0.1:
        return "utf-16-le" if odd > even else "utf-16-be"
    return None


def _decode(data: bytes, encoding: str, path: object) -> str:
    try:
        return data.decode(encoding)
    except LookupError:
        raise ValueError(
            f"{path}: unknown encoding {encoding!r}. Use a name such as utf-8 or cp1252."
        ) from None
    except UnicodeDecodeError as error:
        line = _last_line(data[: error.start].decode(encoding, "replace"))
        raise ValueError(
            f"{path}, line {line}: the text is not valid {encoding} ({error.reason}). "
            "Save the file again as UTF-8, or name its true encoding."
        ) from None


def _decode_code_page(data: bytes, first_bad: int, path: object, note: Note | None) -> str:
    """Read bytes that are not UTF-8 as Windows-1252, if they look like a Western language."""
    text = data.decode("cp1252", "replace")  # one character a byte, so offsets carry over
    _refuse_binary(text, path)
    where = f"{path}, line {_last_line(text[:first_bad])}"
    mend = "Save the file as UTF-8, or name its encoding (such as cp1250, cp1251, cp932 or mac-roman)."
    # Western words have scattered accents; other scripts come out as runs of them, as does UTF-8.
    if re.search("\ufffd|[^\x00-\x7f]{4}", text):
        raise ValueError(f"{where}: the encoding is neither UTF-8 nor Western Windows text. {mend}")
    if re.search(rb"[\xc2\xc3][\x80-\xbf]", data):
        raise ValueError(f"{where}: the file mixes UTF-8 with another encoding. {mend}")
    if note is not None:
        start = max(0, first_bad - 20)
        word = next(
            m[0] for m in re.finditer(r"[^ \t\r\n,;\"]+", text[start : first_bad + 20]) if not m[0].isascii()
        )
        note(f"{where}: not UTF-8, so read as Windows-1252, giving {word!r}. Is that spelled wrongly? {mend}")
    return text


def _refuse_binary(text: str, path: object) -> None:
    control = _CONTROL.search(text, 0, _SAMPLE)
    position = control.start() if control else text.find("\0")
    if position >= 0:
        raise ValueError(
            f"{path}, line {_last_line(text[:position])}: control character {text[position]!r}, so the "
            "file is binary or damaged. Save it as UTF-8 text."
        )


def _unix_lines(text: str) -> str:
    if "\r" not in text:
        return text
    return text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")


def _last_line(text: str) -> int:
    return _unix_lines(text).count("\n") + 1
