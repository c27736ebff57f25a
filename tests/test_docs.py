"""Every Python example in the manual runs, each page's in one namespace."""

import re
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
EXAMPLES = {
    page.name: blocks
    for page in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
    if (blocks := re.findall(r"```python\n(.*?)```", page.read_text(encoding="utf-8"), re.DOTALL))
}


@pytest.mark.parametrize("page", EXAMPLES)
def test_examples(page, tmp_path, monkeypatch, request):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("MPLBACKEND", "agg")
    namespace = {}
    for block in EXAMPLES[page]:
        if "mouse_hs1940" in block and not list(tmp_path.glob("mouse*")):
            for path in request.getfixturevalue("shared_data").glob("mouse/*"):
                (tmp_path / path.name).symlink_to(path)
        exec(block, namespace)
    assert "tpcm" in namespace
