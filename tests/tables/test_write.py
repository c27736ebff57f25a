import csv
import io
import os

import numpy as np
import pytest

from tpcm.io import atomic_path, write_tsv


def test_values(capsys):
    columns = {
        "p": np.array([1 / 3, np.nan, 1e-300]),
        "s": np.array([True, False, True]),
        "o": ["a", None, 7],
    }
    write_tsv(columns, None)
    assert capsys.readouterr().out == "p\ts\to\n0.333333333333\t1\ta\nNA\t0\tNA\n1e-300\t1\t7\n"


def test_standard_output_is_utf8_in_any_locale(monkeypatch):
    stream = io.TextIOWrapper(io.BytesIO(), encoding="ascii")
    monkeypatch.setattr("sys.stdout", stream)
    write_tsv({"name": ["größe"]}, None)
    assert stream.buffer.getvalue() == "name\ngröße\n".encode()


def test_names_stay_text(tmp_path):
    risky = ["=A1", "+x", "-x", "@x", "007", "1e5", "1-2", "SEPT2", "MARCH1", "2-Sep", "TRUE", "1:30"]
    plain = ["age", "1:123:A:G", "rs12", "x-1", "größe", "may", 'a "b"\tc']
    write_tsv({"name": risky + plain}, tmp_path / "out.tsv", guard=["name"])
    with (tmp_path / "out.tsv").open(encoding="utf-8", newline="") as stream:
        names = [row[0] for row in csv.reader(stream, delimiter="\t")]
    assert names == ["name", *("'" + name for name in risky), *plain]


def test_long_tables_keep_their_order(tmp_path):
    values = np.arange(120_001)[::-1] / 4
    write_tsv({"x": values}, tmp_path / "out.tsv")
    np.testing.assert_array_equal(np.loadtxt(tmp_path / "out.tsv", skiprows=1), values)


def test_unequal_columns_are_refused():
    with pytest.raises(ValueError, match="differ in length"):
        write_tsv({"a": [1], "b": [1, 2]}, None)


def test_failure_leaves_the_old_file(tmp_path):
    path = tmp_path / "out.tsv"
    path.write_text("old")
    with pytest.raises(KeyboardInterrupt), atomic_path(path) as temporary:
        temporary.write_text("half")
        raise KeyboardInterrupt
    assert list(tmp_path.iterdir()) == [path]
    assert path.read_text() == "old"


@pytest.mark.skipif(os.name != "posix", reason="needs POSIX permissions")
def test_umask_is_respected(tmp_path):
    before = os.umask(0o027)
    try:
        write_tsv({"a": [1]}, tmp_path / "out.tsv")
    finally:
        os.umask(before)
    assert (tmp_path / "out.tsv").stat().st_mode & 0o777 == 0o640
