import json
import re
import shutil
import subprocess

import numpy as np
import pandas as pd
import pytest
from sklearn.linear_model import LinearRegression

import tpcm

MARKUP = ["<b>x", '"><img src=missing.png>', "<script>console.error(1)</script>", r"$\bad{$ & {{ 7*7 }}"]


@pytest.fixture(scope="module")
def data():
    rng = np.random.default_rng(0)
    frame = pd.DataFrame(rng.normal(size=(300, 4)), columns=MARKUP)
    frame["site"] = rng.choice(["<i>north", "south", "east"], 300)
    y = frame[MARKUP].sum(axis=1) + 2 * (frame.site == "<i>north") + rng.normal(size=300)
    return pd.concat([frame, frame[:40]]), pd.concat([y, y[:40]]).rename("<u>y")


@pytest.fixture(scope="module")
def page(data, tmp_path_factory):
    path = tmp_path_factory.mktemp("report") / "report.html"
    with pytest.warns(tpcm.TowerWarning, match="cop"):
        selector = tpcm.TowerOmnibus(LinearRegression(), random_state=7).fit(*data)
    tpcm.report(selector, path)
    return path


def test_it_has_every_part_and_users_text_stays_text(page):
    text = page.read_text(encoding="utf-8")
    parts = ["Findings", "Warnings", "Gains", "Effects", "Signals", "Credible sets", "Diagnostics"]
    assert re.findall("<h2>(.*?)</h2>", text) == [*parts, "Settings and version"]
    assert "&lt;b&gt;x explains" in text and "that &lt;i&gt;north lies above" in text and "{{ 7*7 }}" in text
    assert not re.search("<(b|i|u|script)>|<img src=missing", text)
    assert "cop" in text.partition('class="warnings"')[2].partition("</ul>")[0]
    assert "random_state=7" in text and tpcm.__version__ in text


def test_in_chromium(page, tmp_path):
    if not shutil.which("chromium"):
        pytest.skip("Chromium is not installed")
    flags = ["--headless", "--no-sandbox", "--enable-logging=stderr", "--host-resolver-rules=MAP * ~NOTFOUND"]
    flags += [f"--user-data-dir={tmp_path}", f"--log-net-log={tmp_path / 'net.json'}"]
    run = subprocess.run(
        ["chromium", *flags, "--dump-dom", page.as_uri()], capture_output=True, text=True, timeout=120
    )
    assert "<td>&lt;b&gt;x</td>" in run.stdout
    assert "CONSOLE" not in run.stderr
    assert {source[:5] for source in re.findall(r'<[^>]* (?:src|href)="([^"]*)"', run.stdout)} == {"data:"}
    # The browser's own requests have no origin, and a file's have an opaque one.
    events = json.loads((tmp_path / "net.json").read_text())["events"]
    assert not [event for event in events if event.get("params", {}).get("initiator") in ("null", "file://")]


@pytest.mark.parametrize("method", [tpcm.TowerPCM, tpcm.Knockoffs])
def test_other_methods_have_a_report_too(method, tmp_path):
    X, y, _ = tpcm.datasets.make_additive(300, 12, random_state=0)
    tpcm.report(method(LinearRegression(), random_state=0).fit(X, y), tmp_path / "r.html")
    assert "<h2>Importances</h2>" in (tmp_path / "r.html").read_text(encoding="utf-8")


def test_the_reported_seed_repeats_a_fit_that_had_none(data, tmp_path):
    first = tpcm.TowerOmnibus(LinearRegression()).fit(*data)
    tpcm.report(first, tmp_path / "r.html")
    seed = int(re.search(r"random_state=(\d+)", (tmp_path / "r.html").read_text(encoding="utf-8"))[1])
    again = tpcm.TowerOmnibus(LinearRegression(), random_state=seed).fit(*data)
    assert list(again.pvalues_) == list(first.pvalues_)


def test_an_unfitted_selector(tmp_path):
    with pytest.raises(TypeError, match="fitted selector"):
        tpcm.report(tpcm.TowerOmnibus(), tmp_path / "r.html")
