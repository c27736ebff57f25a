import datetime
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pytest
from openpyxl.utils.datetime import CALENDAR_MAC_1904, CALENDAR_WINDOWS_1900

from tpcm.io.tables._options import ReadOptions
from tpcm.io.tables._read import read_table

CLEAN = "x,site,y\n1234.5,north,1\n,south,0.25\n-3,north,2\n"
EXPECTED = pd.DataFrame(
    {"x": [1234.5, np.nan, -3], "site": pd.Categorical(["north", "south", "north"]), "y": [1, 0.25, 2]}
)


@pytest.fixture
def notes():
    return []


@pytest.fixture
def read(tmp_path, notes):
    def read(content, **options):
        path = tmp_path / "table"
        if isinstance(content, str):
            path.write_text(content, encoding="utf-8")
        elif isinstance(content, pd.DataFrame):
            content.to_parquet(path)
        else:
            content.save(path)
        table = read_table(path, ReadOptions(**{"response": "y", **options}), notes.append)
        return table.frame.reset_index(drop=True)

    return read


def with_column(cells, name="x"):
    return f"{name}\ty\n" + "".join(f"{cell}\t{i % 2}\n" for i, cell in enumerate(cells))


def workbook(**sheets):
    book = openpyxl.Workbook()
    book.remove(book.active)
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append(row)
    return book


FORMS = {
    "clean": CLEAN,
    "tabs": CLEAN.replace(",", "\t"),
    "semicolons": CLEAN.replace(",", ";").replace(".", ","),
    "declared": "sep=|\n" + CLEAN.replace(",", "|"),
    "aligned": "  x  site  y\n1234.5 north 1\n  NA south 0.25\n  -3 north 2\n",
    "padded": CLEAN.replace(",", " , "),
    "thousands": CLEAN.replace("1234.5", '"1,234.5"'),
    "european": "x;site;y\n1.234,5;north;1\n#NV;south;0,25\n\N{MINUS SIGN}3;north;2\n",
    "money": CLEAN.replace("1234.5", '"$1,234.50"').replace("-3", "($3.00)"),
    "empty rows": "\n" + CLEAN.replace("\n", "\n,,\n\n"),
    "title": "LeadSearch, wave 2\nResponse:,y\n\n" + CLEAN,
    "padded title": "LeadSearch,,\n" + CLEAN,
    "comments": "# made by a script\n# " + CLEAN.replace("-3", "# checked\n-3"),
    "footer": CLEAN + "Total,,3.25\n\nSource: a survey\n",
    "trailing separator": CLEAN.replace("\n", ",\n"),
    "repeated header": CLEAN.replace("-3", "x,site,y\n-3"),
    "row names": 'x\tsite\ty\n"1"\t1234.5\tnorth\t1\n"2"\tNA\tsouth\t0.25\n"3"\t-3\tnorth\t2\n',
    "dashes": CLEAN.replace("y\n", "y\n-,-,-\n"),
    "summaries": CLEAN + "Min,,0.25\nMax,,2\n",
    "index": EXPECTED.to_csv(),
}


@pytest.mark.parametrize("form", FORMS)
def test_saved_forms_give_the_clean_table(read, form):
    pd.testing.assert_frame_equal(read(FORMS[form]), EXPECTED)


@pytest.mark.parametrize(
    ("cells", "message", "options", "values"),
    [
        (["1.234", "2.500"], "line 2.*--decimal", {"decimal": ","}, [1234, 2500]),
        (["1,234", "2,500"], "line 2.*--decimal", {"decimal": ","}, [1.234, 2.5]),
        (["1.5", "<0.1", "2"], "line 3.*'<0.1'.*--na", {"na": ["<0.1"]}, [1.5, np.nan, 2]),
        (["1", "2", "3+", "1"], "--categorical", {"categorical": ["x"]}, ["1", "2", "3+", "1"]),
        (["Male", "male", "F"], "--ignore-case", {"ignore_case": True}, ["Male", "Male", "F"]),
        (["AA", "Aa", "aa"], "--categorical", {"categorical": ["x"]}, ["AA", "Aa", "aa"]),
        (["01/02/1970", "02/02/1970"], "--date-order", {"date_order": "dmy"}, [31, 32]),
        (["01/02/1970", "02/02/1970"], "--date-order", {"date_order": "mdy"}, [1, 32]),
        (["kg", "1.5", "2"], "line 2.*'kg'", {"skip_lines": [range(2, 3)]}, [1.5, 2]),
        (["1.5", "1e999", "2"], "line 3.*infinite", {"na": ["inf"]}, [1.5, np.nan, 2]),
    ],
)
def test_an_option_settles_each_doubt(read, cells, message, options, values):
    with pytest.raises(ValueError, match=message):
        read(with_column(cells))
    np.testing.assert_equal(read(with_column(cells), **options)["x"].tolist(), values)


@pytest.mark.parametrize(
    ("cells", "values"),
    [
        (["1,234", "0,5"], [1.234, 0.5]),
        (["1.234", "1.234.567"], [1234, 1234567]),
        (["1\u00a0234,5", "1'000"], [1234.5, 1000]),
        (["\uff0d\uff11\uff0e\uff15", "2"], [-1.5, 2]),
        (["Ann", "Ann", "Max"], ["Ann", "Ann", "Max"]),
        (["12%", "50 %"], [0.12, 0.5]),
        (["1.5 kg", "2 kg"], [1.5, 2]),
        (["1970-01-02", "1970-01-03T12:00:00Z"], [1, 2.5]),
        (["13.01.1970", "01.02.1970"], [12, 31]),
        (["2 Jan 1970", "Feb 1, 1970"], [1, 31]),
        (["1. Never", "2. Often", "1. Never"], ["1. Never", "2. Often", "1. Never"]),
        (["1. Low", "2. Middle", "Refused"] * 2, ["1. Low", "2. Middle", "Refused"] * 2),
        (["1. < School", "2. School", "3. College"] * 2, ["1. < School", "2. School", "3. College"] * 2),
        (["1. Quartal", "2. Quartal"], [1, 2]),
        (["+", "-", "+"], ["+", "-", "+"]),
        (["None", "mild", "None"], ["None", "mild", "None"]),
        (["good", "average", "average"], ["good", "average", "average"]),
    ],
)
def test_cell_notations(read, cells, values):
    assert read(with_column(cells))["x"].tolist() == values


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "empty"),
        ("x,y\n", "no rows"),
        ("1,2\n3,4\n", "line 1.*looks like data"),
        (CLEAN + "1,5,north,2\n", "line 5: 4 cells"),
        (CLEAN + "1,2\n", "line 5: 2 cells.*--ragged"),
        (CLEAN.replace("south", '"south'), "line 3.*quotation mark"),
        (CLEAN.replace("y\n", "y\nkg,,m\n"), "line 2.*--skip-lines 2"),
        (CLEAN.replace(",y", ",yy"), "Did you mean 'yy'"),
        ("y,y\n1,2\n", r"Did you mean 'y \(column 1\)'"),
        ("x,y\n1,2\n1,3\n2,2\n4,1\n8,8\n", "line 6.*sum of the rows"),
        (with_column(["1.5", "2,5"]), "line 3.*decimal mark"),
        (with_column(["5%", "6%", "0.07"]), "line 4.*one unit"),
        (with_column(["2024-13-01", "2024-01-01"]), "line 2.*not a valid date"),
        (with_column(["31/12/49", "31/12/75"]), "century"),
    ],
)
def test_refusals_name_the_cause(read, text, message):
    with pytest.raises(ValueError, match=message):
        read(text)


def test_other_columns_settle_the_decimal_mark(read):
    assert read("x;y\n1.234;0.5\n2.500;1\n")["x"].tolist() == [1.234, 2.5]
    assert read("x;y\n1.234;0,5\n2.500;1\n")["x"].tolist() == [1234, 2500]


def test_ragged_rows_are_padded_on_request(read):
    np.testing.assert_equal(read("y,x\n1,2\n3\n4,5\n", ragged=True)["x"].tolist(), [2, np.nan, 5])


def test_missing_codes(read, notes):
    text = with_column(["1.5", "-999.0", "2", "NA"])
    assert read(text)["x"][1] == -999
    assert any("--na -999" in note for note in notes)
    assert read(text, na=["-999"])["x"].isna().tolist() == [False, True, False, True]
    assert read(with_column(["EU", "NA", "EU"]), not_na=["NA"])["x"].tolist() == ["EU", "NA", "EU"]


def test_repeated_and_empty_names(read):
    table = read("x,x,,y\n1,2,3.5,4\n5,6,7.5,8\n")
    assert table.iloc[0].to_dict() == {"x (column 1)": 1, "x (column 2)": 2, "column 3": 3.5, "y": 4}


SCATTERED = [(37 * i) % 101 for i in range(20)]


@pytest.mark.parametrize(
    ("name", "cells"),
    [
        ("who", [f"P{i}" for i in SCATTERED]),
        ("SampleID", SCATTERED),
        ("patient", SCATTERED),
        ("x", [f"{i:05}" for i in SCATTERED]),
        ("x", range(1, 21)),
        ("id", [*SCATTERED, "7b"]),
    ],
)
def test_identifiers_are_left_out_with_a_note(read, notes, name, cells):
    assert list(read(with_column(cells, name))) == ["y"]
    assert name in notes[0] and "--keep" in notes[0]
    assert list(read(with_column(cells, name), categorical=[name])) == [name, "y"]


@pytest.mark.parametrize(
    ("name", "cells"),
    [
        ("lipid", SCATTERED),
        ("body mass index", SCATTERED),
        ("year", range(1990, 2010)),
        ("id", [0.5, 1.5, 9]),
    ],
)
def test_predictors_are_not_taken_for_identifiers(read, name, cells):
    assert read(with_column(cells, name))[name].tolist() == list(cells)


def test_keep_and_drop(read):
    assert read(with_column(range(20)), keep=["x"])["x"].tolist() == list(range(20))
    assert list(read(with_column(["1", "2", "oops"]), drop=["X"])) == ["y"]


def test_workbook(read):
    rows = [
        ["LeadSearch"],
        [],
        ["x", "site", "y"],
        [1234.5, "north", 1],
        ["#N/A", "south", "0.25"],
        [-3, "north", 2],
    ]
    pd.testing.assert_frame_equal(read(workbook(about=[["a"], ["b"]], data=rows)), EXPECTED)
    with pytest.raises(ValueError, match="--sheet"):
        read(workbook(one=rows, two=rows))
    pd.testing.assert_frame_equal(read(workbook(one=rows[:4], two=rows), sheet="two"), EXPECTED)


def test_workbook_cells(read):
    day = datetime.datetime(1970, 1, 3)
    book = workbook(data=[["site", "day", "y"], ["north", day, 1.234], [None, day, 2.345]])
    book["data"].merge_cells("A2:A3")
    assert read(book).to_numpy().tolist() == [["north", 2, 1.234], ["north", 2, 2.345]]
    with pytest.raises(ValueError, match=r"cell A2.*no stored value"):
        read(workbook(data=[["x", "y"], ["=1+1", 2]]))


def test_formatting_far_below_the_data_adds_no_rows(read):
    book = workbook(data=[["x", "y"], [1.5, 2], [3, 4.5]])
    book["data"].cell(row=2**20, column=30).number_format = "0.00"
    assert read(book).to_numpy().tolist() == [[1.5, 2], [3, 4.5]]


def test_an_error_cell_is_not_taken_for_a_gap(read):
    book = workbook(about=[["#REF!"]], data=[[], [None, "x", "y"], [None, 1.5, 2], [None, "#DIV/0!", 3]])
    with pytest.raises(ValueError, match=r"row 4: '#DIV/0!' in column x"):
        read(book)
    np.testing.assert_equal(read(book, na=["#DIV/0!"])["x"].tolist(), [1.5, np.nan])


@pytest.mark.parametrize("epoch", [CALENDAR_WINDOWS_1900, CALENDAR_MAC_1904])
def test_dates_before_a_workbook_s_first_day(read, epoch):
    days = [datetime.datetime(1887, 6, 5, 12), datetime.datetime(1902, 3, 4), datetime.datetime(1970, 1, 2)]
    book = workbook(data=[["born", "y"], *([day, -1.5] for day in days)])
    book.epoch = epoch
    expected = [(day - datetime.datetime(1970, 1, 1)) / datetime.timedelta(days=1) for day in days]
    assert read(book)["born"].tolist() == expected


def test_hidden_rows_count_and_are_pointed_out(read, notes):
    book = workbook(data=[["x", "y"], [1.5, 2], [3, 4.5]])
    book["data"].row_dimensions[2].hidden = True
    assert len(read(book)) == 2
    assert "hidden" in notes[0]


def test_a_zip_archive_is_not_a_workbook(tmp_path):
    with zipfile.ZipFile(tmp_path / "table.zip", "w") as archive:
        archive.writestr("table.csv", CLEAN)
    with pytest.raises(ValueError, match="Unzip it"):
        read_table(tmp_path / "table.zip", ReadOptions(), print)


def test_columns_are_named_as_for_gwas(read):
    assert list(read("a,b,c,a-c,y\n1,2,3,4,5\n", drop=["A-b"])) == ["c", "a-c", "y"]
    assert list(read("a,b,c,a-c,y\n1,2,3,4,5\n", drop=["a-c"])) == ["a", "b", "c", "y"]


def test_parquet(read):
    pd.testing.assert_frame_equal(read(EXPECTED.astype({"site": str, "x": "Float32"})), EXPECTED)
    frame = pd.DataFrame(
        {"c": pd.Categorical([1, 2]), "d": pd.to_datetime(["1970-01-02", None]), "y": [1, 2]}
    )
    table = read(frame.set_index("y"))
    np.testing.assert_equal(table.to_dict("list"), {"y": [1, 2], "c": ["1", "2"], "d": [1, np.nan]})
