"""The manual's examples run, and the tutorials still find what their text says."""

import re

import pytest

from tests.manual import PAGES, ROOT, drawn_pictures, missing_input, run_page

# Patterns that the outputs must hold. The digits differ between instruction sets and versions of libraries.
FINDINGS = {
    "README.md": [r"slope +bmi\n", r"slope +s1, .*s3"],
    "docs/tutorials/clinical-table.md": [r"1 .* slope +nodes\n", r"\* rx=Lev\+5FU +-", r"nodes +911 "],
    "docs/tutorials/boosted-model.md": [r"learned +age\n", r"\n  cement_again ", "tower: trees"],
    "docs/tutorials/correlated-measurements.md": [
        r"1 .* slope +std_\w+delta.* and \d+ more",
        "of signal 1: std_",
    ],
    "docs/tutorials/gwas.md": [r"\d+ +17 +3\d{7} +\d{8} .*e-[1-9]\d", r"\d+ +17 +3\d{7} +\S+ +0\.\d+ "],
    "docs/tutorials/molecular-traits.md": [r"Traits: 3\d\d selected", r"\n[23]\d\d credible sets"],
    "docs/tutorials/cpp.md": ["signal: bmi\n", r"signal:.* s1 .*s3"],
}
RUNNABLE = [str(page.relative_to(ROOT)) for page in PAGES if "```python" in page.read_text(encoding="utf-8")]


@pytest.mark.parametrize("name", RUNNABLE)
def test_examples(name, tmp_path, monkeypatch):
    text = (ROOT / name).read_text(encoding="utf-8")
    if reason := missing_input(text):
        pytest.skip(reason)
    monkeypatch.setenv("MPLBACKEND", "agg")
    outputs = re.findall(r"```text\n(.*?)```", run_page(text, tmp_path), re.DOTALL)
    assert all(outputs)
    for pattern in FINDINGS.get(name, ()):
        assert re.search(pattern, "".join(outputs))
    for picture in drawn_pictures(ROOT / name):
        assert picture.is_file() and (tmp_path / picture.name).is_file()


def test_each_tutorial_is_run_and_checked():
    tutorials = {str(page.relative_to(ROOT)) for page in ROOT.glob("docs/tutorials/*.md")}
    assert tutorials and tutorials <= FINDINGS.keys() <= set(RUNNABLE)
