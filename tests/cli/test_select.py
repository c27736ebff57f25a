import io
import re

import numpy as np
import pandas as pd
import pytest

import tpcm
from tpcm import cli
from tpcm.options._choices import ESTIMATORS

COLUMNS = ["variable", "importance", "standard_error", "statistic", "p_value", "neg_log_10_p_value"]
COLUMNS += ["adjusted_p_value", "selected", "status"]


@pytest.fixture
def frame():
    rng = np.random.default_rng(0)
    frame = pd.DataFrame(rng.normal(size=(160, 4)).round(4), columns=["größe", "=b", "c", "y"])
    frame["y"] = (frame["y"] + 3 * frame["größe"]).round(4)
    return frame


@pytest.fixture
def path(tmp_path, frame):
    frame.to_csv(tmp_path / "table.csv", index=False)
    return tmp_path / "table.csv"


@pytest.fixture
def select(capsys):
    def select(path, *flags, status=0):
        code = cli.main(["select", str(path), "--response", "y", "--threads", "1", *map(str, flags)])
        captured = capsys.readouterr()
        assert code == status, captured.err
        return captured

    return select


def test_matches_the_library(select, path, frame):
    table = pd.read_csv(io.StringIO(select(path, "--seed", 1).out), sep="\t")
    assert list(table)[: len(COLUMNS) + 1] == [*COLUMNS, "rows"]
    assert table["variable"].tolist() == ["größe", "'=b", "c"]
    assert table["selected"][0] == 1
    fitted = tpcm.TowerOmnibus(random_state=1, n_jobs=1).fit(frame.drop(columns="y"), frame["y"])
    np.testing.assert_allclose(table["p_value"], fitted.pvalues_, rtol=1e-9)


def test_printed_seed_repeats_the_run_on_a_spreadsheet_export(select, path, frame, tmp_path):
    clean = select(path)
    seed = re.search(r"--seed (\d+)", clean.err)[1]
    frame.insert(0, "id", [f"P{i}" for i in range(len(frame))])
    text = "CandidateScore 7\n\n" + frame.to_csv(sep=";", decimal=",", index=False) + "P999;1;2;3;n/a\n"
    path.write_text(text, encoding="utf-16", newline="\r\n")
    saved = select(path, "--seed", seed, "--out", tmp_path / "out.tsv")
    assert (tmp_path / "out.tsv").read_text(encoding="utf-8") == clean.out
    assert saved.out == ""
    assert "Left out column 'id'" in saved.err and "Dropped 1 of 161 rows" in saved.err


def test_classes_categories_and_covariates(select, path, frame):
    frame["y"] = np.where(frame["y"] > 0, "case", "control")
    frame["site"] = ["north", "south"] * 80
    frame.loc[5, "=b"] = np.nan
    frame.to_csv(path, index=False)
    table = pd.read_csv(io.StringIO(select(path, "--covariates", "c", "--seed", 1).out), sep="\t")
    assert table["variable"].tolist() == ["größe", "'=b", "site"]
    assert table["selected"][0] == 1


@pytest.mark.parametrize("method", ["tpcm", "hrt", "pcm", "gcm", "tgcm", "knockoffs"])
def test_other_methods(select, path, method):
    table = pd.read_csv(io.StringIO(select(path, "--method", method, "--seed", 1).out), sep="\t")
    assert list(table) == COLUMNS + ["rows"] * (method != "knockoffs")
    assert table["importance"].abs().idxmax() == 0


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (["--response", "größen"], "Did you mean 'größe'"),
        (["--method", "gcm", "--splits", 3], "--splits applies"),
        (["--method", "knockoffs", "--correction", "by"], "no p-values"),
        (["--covariates", "y"], "both the response"),
        (["--categorical", "y"], "two classes"),
        (["--drop", "größe,=b", "c"], "no columns are left"),
    ],
)
def test_errors(select, path, flags, message):
    assert message in select(path, *flags, status=2).err


def test_input_is_never_overwritten(select, path):
    before = path.read_bytes()
    assert "overwrite the input" in select(path, "--out", path, status=2).err
    assert path.read_bytes() == before


def test_cases_count_as_one(tmp_path, capsys):
    rng = np.random.default_rng(0)
    frame = pd.DataFrame(rng.normal(size=(300, 2)), columns=["risk", "noise"])
    frame["y"] = np.where(frame.risk + rng.normal(size=300) > 0, "Case", "Control")
    frame.to_csv(tmp_path / "t.csv", index=False)
    flags = ["--response", "y", "--method", "gcm", "--seed", "1", "--out", str(tmp_path / "out.tsv")]
    assert cli.main(["select", str(tmp_path / "t.csv"), *flags]) == 0
    assert pd.read_csv(tmp_path / "out.tsv", sep="\t").statistic[0] > 5
    assert "'Case' as 1" in capsys.readouterr().err


def test_a_response_of_numbered_classes(select, path, frame):
    frame["y"] = pd.qcut(frame["y"], 3, ["1. Low", "2. Middle", "3. Very high"])
    frame.to_csv(path, index=False)
    captured = select(path, "--seed", 1)
    table = pd.read_csv(io.StringIO(captured.out), sep="\t")
    assert "has 3 classes" in captured.err and list(table)[-4] == "class"
    assert table["p_value"][0] < 1e-4


@pytest.mark.parametrize("labels", [("alive", "dead"), (1, 2)])
def test_survival(select, path, frame, labels):
    event, time = np.arange(160) % 4 > 0, np.exp(-frame["y"] / 3).round(4)
    frame.assign(y=np.take(labels, event), days=time).to_csv(path, index=False)
    captured = select(path, "--time", "days", "--seed", 1)
    table = pd.read_csv(io.StringIO(captured.out), sep="\t")
    assert f"'{labels[1]}' is the event (120 rows)" in captured.err
    assert len(table) == 3 and table["p_value"][0] < 1e-4 and table["importance"][0] > 0


@pytest.mark.parametrize(
    ("status", "time", "message"),
    [
        (["left", "stayed"], [1, 2], "Code it as 1 for the event"),
        ([0, 1], [3, -2], "negative on line 3"),
        ([0, 1], ["2020-01-13", "2021-02-14"], "holds dates"),
    ],
)
def test_survival_that_cannot_be_read(select, path, frame, status, time, message):
    frame.assign(y=status * 80, days=time * 80).to_csv(path, index=False)
    assert message in select(path, "--time", "days", status=2).err


def test_signals_go_to_their_own_file(select, frame, path, tmp_path):
    frame.assign(**{"copy, in cm": 100 * frame["größe"]}).to_csv(path, index=False)
    printed = select(path, "--seed", 1, "--alpha", 0.01, "--signals", tmp_path / "signals.tsv")
    table = pd.read_csv(tmp_path / "signals.tsv", sep="\t")
    assert " ".join(table) == "signal lead n_variables variables p_value adjusted_p_value driver"
    assert table.variables.tolist() == ['größe,"copy, in cm"'] and "1 signal" in printed.err
    for flags, message in [
        ([path], "would overwrite the input"),
        ([tmp_path / "s", "--out", tmp_path / "s"], "both name"),
        ([tmp_path / "s", "--method", "tpcm"], "applies to --method omnibus"),
    ]:
        assert message in select(path, "--signals", *flags, status=2).err


def test_a_repeated_id_is_taken_for_row_groups(tmp_path, capsys):
    rng = np.random.default_rng(0)
    people = rng.permutation(np.repeat(np.arange(60), 6))
    values = rng.normal(size=(60, 7))[people] + 0.3 * rng.normal(size=(360, 7))
    pd.DataFrame(values, columns=[*"abcdef", "y"]).assign(subject_id=people).to_csv(
        tmp_path / "t.csv", index=False
    )
    words = ["select", str(tmp_path / "t.csv"), "--response", "y", "--seed", "1"]
    outputs = [
        (cli.main(words + flags), capsys.readouterr())[1] for flags in ([], ["--row-groups", "subject_id"])
    ]
    assert "warning: column 'subject_id' repeats, with 60 IDs in 360 rows" in outputs[0].err
    assert outputs[0].out == outputs[1].out and "0 of 6 selected" in outputs[0].err


def table_of(captured):
    return pd.read_csv(io.StringIO(captured.out), sep="\t")


def test_weights_gains_and_the_report(select, path, frame, tmp_path):
    weights = np.arange(160) % 3 + 1.0
    frame.assign(w=weights).to_csv(path, index=False)
    table = table_of(select(path, "--seed", 1, "--weights", "w", "--report", tmp_path / "r.html"))
    selector = tpcm.TowerOmnibus(random_state=1, n_jobs=1)
    result = selector.fit(frame.drop(columns="y"), frame["y"], sample_weight=weights).result_
    assert list(table)[-3:] == ["gain", "gain_low", "gain_high"]
    np.testing.assert_allclose(table["gain"], result.gains, rtol=1e-6)
    assert "--weights w" in (tmp_path / "r.html").read_text(encoding="utf-8")
    frame.assign(w=weights - 2).to_csv(path, index=False)
    assert "negative" in select(path, "--weights", "w", status=2).err


@pytest.mark.parametrize(
    ("name", "has_classes"),
    [*((name, False) for name in ESTIMATORS[1:]), ("linear", True), ("catboost", True)],
)
def test_named_estimators(select, path, frame, name, has_classes):
    frame["site"] = ["north", "south", "east", "west"] * 40
    frame["y"] = np.where(frame["y"] > 0, "case", "control") if has_classes else frame["y"]
    frame.to_csv(path, index=False)
    assert table_of(select(path, "--seed", 1, "--estimator", name))["p_value"][0] < 1e-6


@pytest.mark.parametrize("text", ["größe,pair\nc,pair\n", "variable\tgroup\r\ngröße\tpair\r\nc\tpair"])
def test_groups(select, path, text, tmp_path):
    (tmp_path / "groups").write_text(text, encoding="utf-8-sig")
    table = table_of(select(path, "--groups", tmp_path / "groups", "--estimator", "linear"))
    assert table["variable"].tolist() == ["pair", "'=b"]


@pytest.mark.parametrize(
    ("text", "message"),
    [("", "is empty"), ("c,a\nc,b\n", "in both"), ("c,a\nsize,a\n", "line 2"), ("c,a\ngröße\n", "line 2")],
)
def test_bad_groups(select, path, text, message, tmp_path):
    (tmp_path / "groups").write_text(text, encoding="utf-8")
    assert message in select(path, "--groups", tmp_path / "groups", status=2).err
