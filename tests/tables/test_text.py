import gzip
import subprocess
import sys

import pytest

from tpcm.io import read_text

TEXT = "größe,y\n1.5,2\n"


@pytest.fixture
def path(tmp_path):
    return tmp_path / "file.txt"


@pytest.mark.parametrize("mark", ["", "\ufeff"])
@pytest.mark.parametrize("encoding", ["utf-8", "utf-16-le", "utf-16-be", "utf-32-le", "utf-32-be"])
@pytest.mark.parametrize("end", ["\n", "\r\n", "\r"])
def test_unicode_is_recognised(path, mark, encoding, end):
    data = (mark + TEXT.replace("\n", end)).encode(encoding)
    for stored in (data, gzip.compress(data)):
        path.write_bytes(stored)
        assert read_text(path, note=pytest.fail) == TEXT


def test_western_code_page_is_read_with_a_note(path):
    path.write_bytes(TEXT.encode("cp1252"))
    notes = []
    assert read_text(path, note=notes.append) == TEXT
    assert "Windows-1252, giving 'größe'" in notes[0]


def test_other_code_pages_must_be_named(path):
    path.write_bytes("a,b\nМосква,1\n".encode("cp1251"))  # noqa: RUF001
    with pytest.raises(ValueError, match=r"line 2.*name its encoding"):
        read_text(path)
    assert "Москва" in read_text(path, "cp1251")


@pytest.mark.parametrize(
    ("data", "encoding", "message"),
    [
        (b"a\n\x00\x01\x02binary", None, "line 2.*binary"),
        (b"PK\x03\x04rest", None, "zip archive"),
        (gzip.compress(b"a,b\n" * 50)[:-9], None, "cut short"),
        ("é\n".encode() + "é\n".encode("cp1252"), None, "line 2.*mixes"),
        (b"a\n\xe9\n", "utf-8", "line 2.*not valid utf-8"),
        (b"a", "klingon", "unknown encoding"),
    ],
    ids=["binary", "zip", "truncated", "mixed", "wrong", "unknown"],
)
def test_refusals(path, data, encoding, message):
    path.write_bytes(data)
    with pytest.raises(ValueError, match=message):
        read_text(path, encoding)


def test_imports_without_optional_packages():
    code = "import sys; sys.modules.update(pandas=None, matplotlib=None); import tpcm.cli._select, tpcm.plots"
    subprocess.run([sys.executable, "-c", code], check=True)
