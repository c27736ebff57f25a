"""The decoder: the one place where a user's file becomes text."""

import codecs
import gzip
import io
import re
import sys
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cached_property

from tpcm.io._common import Note, PathLike, quote
from tpcm.runtime._extras import require

# UTF-32 comes first: its little-endian mark begins with UTF-16's.
_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32-le",
    codecs.BOM_UTF32_BE: "utf-32-be",
    codecs.BOM_UTF8: "utf-8",
    codecs.BOM_UTF16_LE: "utf-16-le",
    codecs.BOM_UTF16_BE: "utf-16-be",
}
ZIP_MAGIC = b"PK\x03\x04"
ZSTD_MAGIC = b"\x28\xb5\x2f\xfd"
_NOT_TEXT = {
    ZIP_MAGIC: "a zip archive or an Excel workbook",
    b"\xd0\xcf\x11\xe0": "an old (.xls) or encrypted Excel workbook",
    b"\xfd7zXZ": "compressed with xz",
    b"\x6c\x1b\x01": "a PLINK .bed file",
    b"%PDF-": "a PDF document",
}
# Byte-order marks, also inside files that were joined; marks of width and direction; Ctrl-Z from old Windows.
_INVISIBLE = "\ufeff\u200b\u200e\u200f\u2060\x1a"
_CONTROL = re.compile(r"[\x00-\x08\x0e-\x19\x1b]")
_BUFFER = 1 << 20  # bytes; a VCF's line can be this long
_PROBE = 1 << 16  # bytes; a wide encoding or a binary file shows long before
# Shares of zero bytes at one place of a code unit. Digits and separators pad with zeros, other scripts less.
_NEARLY_ALL, _MANY, _FEW = 0.9, 0.3, 0.1


@contextmanager
def open_bytes(path: PathLike) -> Iterator[io.BufferedIOBase]:
    """Open a file that is plain or compressed with gzip or zstd, whatever its extension. It may be a pipe."""
    with io.BufferedReader(io.FileIO(path), _BUFFER) as file:
        stream: io.BufferedIOBase = file
        kind, faults = "gzip", [EOFError, gzip.BadGzipFile, zlib.error]
        if file.peek().startswith(b"\x1f\x8b"):
            stream = gzip.GzipFile(fileobj=file)
        elif file.peek().startswith(ZSTD_MAGIC):
            package = "compression" if sys.version_info >= (3, 14) else "backports"
            zstd = require(f"{package}.zstd", "gwas", f"Reading {path}, which is compressed with zstd,")
            stream, kind, faults = zstd.ZstdFile(file), "zstd", [EOFError, zstd.ZstdError]
        try:
            yield stream
        except tuple(faults) as error:
            raise ValueError(
                f"{path}: the {kind} file is cut short or damaged ({error}). Copy it again."
            ) from error


@dataclass(frozen=True)
class Block:
    """Whole lines of a file."""

    path: PathLike
    first_line: int
    text: str

    @cached_property
    def texts(self) -> list[str]:
        return self.text.removesuffix("\n").split("\n")

    def place(self, offset: int) -> str:
        lines_before = _unix_lines(self.text[:offset]).count("\n")
        return f"{self.path}, line {self.first_line + lines_before}"


def read_text(path: PathLike, encoding: str | None = None, note: Note | None = None) -> str:
    """A file's text, decompressed, without invisible marks, and with "\\n" line ends.

    A byte-order mark outranks `encoding`. With neither, the file is UTF-16 or UTF-32 if its zero
    bytes say so, else UTF-8, else Windows-1252, of which `note` is told.
    """
    return "".join(block.text for block in read_blocks(path, -1, encoding, note))


def read_blocks(path: PathLike, size: int, encoding: str | None, note: Note | None) -> Iterator[Block]:
    """`read_text` in pieces of about `size` bytes, or in one if `size` is -1 or the encoding is not plain."""
    with open_bytes(path) as file:
        data = file.read(size)
        for magic, kind in _NOT_TEXT.items():
            if data.startswith(magic):
                raise ValueError(
                    f"{path}, line 1: the file is {kind}, not text. Save it as plain text or CSV."
                )
        marked = next((name for mark, name in _BYTE_ORDER_MARKS.items() if data.startswith(mark)), None)
        encoding = marked or encoding or _wide_encoding(data[:_PROBE])
        if encoding not in (None, "utf-8"):  # the byte of a line end may be half of a character
            data += file.read()
        first_line = 1
        while data:
            text = _decode(data + file.readline(), encoding, path, first_line, note)
            for mark in _INVISIBLE:
                text = text.replace(mark, "")
            block = Block(path, first_line, _unix_lines(text))
            _refuse_binary(block)
            yield block
            if data := file.read(size):
                first_line += len(block.texts)


def _wide_encoding(sample: bytes) -> str | None:
    """Recognise unmarked UTF-16 or UTF-32 by the zero bytes that pad digits and separators."""
    if b"\0" not in sample or len(sample) < 4:
        return None
    zeros = [sample[i::4].count(0) / len(sample[i::4]) for i in range(4)]
    if zeros[2] > _NEARLY_ALL and zeros[3] == 1 and zeros[0] < _FEW:
        return "utf-32-le"
    if zeros[1] > _NEARLY_ALL and zeros[0] == 1 and zeros[3] < _FEW:
        return "utf-32-be"
    even, odd = (zeros[0] + zeros[2]) / 2, (zeros[1] + zeros[3]) / 2
    if max(even, odd) > _MANY and min(even, odd) < _FEW:
        return "utf-16-le" if odd > even else "utf-16-be"
    return None


def _decode(data: bytes, encoding: str | None, path: PathLike, first_line: int, note: Note | None) -> str:
    try:
        return data.decode(encoding or "utf-8")
    except LookupError:
        raise ValueError(
            f"{path}: unknown encoding {encoding!r}. Use a name such as utf-8 or cp1252."
        ) from None
    except UnicodeDecodeError as error:
        first_bad = error.start
        valid = data[:first_bad].decode(encoding or "utf-8", "replace")
        place = Block(path, first_line, valid).place(len(valid))
        if encoding is not None:
            raise ValueError(
                f"{place}: the text is not valid {encoding} ({error.reason}). "
                "Save the file again as UTF-8, or name its true encoding."
            ) from None
    text = data.decode("cp1252", "replace")
    _refuse_binary(Block(path, first_line, text))
    mend = "Save the file as UTF-8, or name its encoding (such as cp1250, cp1251, cp932 or mac-roman)."
    # Western words have scattered accents; other scripts come out as runs of them, as does UTF-8.
    if re.search("\ufffd|[^\x00-\x7f]{4}", text):
        raise ValueError(f"{place}: the encoding is neither UTF-8 nor Western Windows text. {mend}")
    if re.search(rb"[\xc2\xc3][\x80-\xbf]", data):
        raise ValueError(f"{place}: the file mixes UTF-8 with another encoding. {mend}")
    if note is not None:
        words = re.compile(r'[^ \t\r\n,;"]+').finditer(text, text.rfind("\n", 0, first_bad) + 1)
        word = next(word[0] for word in words if not word[0].isascii())
        note(
            f"{place}: not UTF-8, so read as Windows-1252, giving {quote(word)}. Is that spelled wrongly? {mend}"
        )
    return text


def _refuse_binary(block: Block) -> None:
    control = _CONTROL.search(block.text, 0, _PROBE)
    offset = control.start() if control else block.text.find("\0")
    if offset >= 0:
        raise ValueError(
            f"{block.place(offset)}: control character {block.text[offset]!r}, so the file is binary or "
            "damaged. Save it as UTF-8 text."
        )


def _unix_lines(text: str) -> str:
    if "\r" not in text:
        return text
    return text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")
