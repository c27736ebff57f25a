"""Runs a page of the manual. `python -m tests.manual [PAGE ...]` writes its outputs and pictures anew.

Python blocks run in one namespace. A shell block runs if a text block, its output, follows it. A block of C++ or
CMake whose first line names a file is written to that file.
"""

import contextlib
import io
import os
import re
import shutil
import subprocess
import sys
import tarfile
import tempfile
from pathlib import Path

import tpcm

ROOT = Path(__file__).resolve().parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/**/*.md"))]
MICE = ROOT.parent / "shared" / "data" / "mouse"
QTL_EXAMPLE = Path(os.environ.get("TPCM_QTL_EXAMPLE", "/usr/share/doc/qtltools/examples/examples.tar.xz"))
_BLOCK = re.compile(r"```(\w+)\n(.*?)```\n(\n```text\n.*?```\n)?", re.DOTALL)


def missing_input(text):
    """Why a page cannot be run here, or None."""
    if "mouse_hs1940" in text and not MICE.is_dir():
        return "the mouse data (../shared/data) is not here"
    if "qtltools-example" in text and "--pheno-bed" in text and not QTL_EXAMPLE.is_file():
        return "install Debian's qtltools-example, or name its examples.tar.xz in TPCM_QTL_EXAMPLE"
    if "# CMakeLists.txt" in text and not Path(tpcm.get_cmake_dir()).is_dir():
        return "this needs tpcm installed from a wheel"
    return None


def _lay_out_data(text):
    if "mouse_hs1940" in text:
        for path in MICE.iterdir():
            Path(path.name).symlink_to(path)
    if "qtltools-example" in text and "--pheno-bed" in text:
        with tarfile.open(QTL_EXAMPLE) as archive:
            archive.extractall(filter="data")


def _shell(code):
    path = os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]])
    script = f'set -eo pipefail; tpcm() {{ python -m tpcm "$@"; }}\n{code}'
    return subprocess.check_output(["bash", "-c", script], env=os.environ | {"PATH": path}, text=True)


def run_page(text, folder):
    """The page, with what its blocks print now in the place of what it shows."""
    namespace = {}

    def run_block(match):
        language, code, shown = match.groups()
        printed = io.StringIO()
        if language == "python":
            with contextlib.redirect_stdout(printed):
                exec(code, namespace)
        elif language == "sh" and shown:
            printed.write(_shell(code))
        elif language in ("cpp", "cmake") and (name := re.match(r"(?://|#) (\w+\.\w+)\n", code)):
            Path(name[1]).write_text(code)
        output = re.sub(r" +\n", "\n", printed.getvalue())
        return f"```{language}\n{code}```\n" + (f"\n```text\n{output}```\n" if shown else "")

    with contextlib.chdir(folder):
        _lay_out_data(text)
        return _BLOCK.sub(run_block, text)


def drawn_pictures(page):
    """Those that the page's own code draws: it links to them, and names them or the prefix of their run."""
    text = page.read_text(encoding="utf-8")
    links = re.findall(r"!\[.*?\]\((.*?)\)", text)
    return [
        page.parent / link
        for link in links
        if page.parent.name == "tutorials" or f'"{Path(link).name}"' in text
    ]


if __name__ == "__main__":
    for page in [Path(name).resolve() for name in sys.argv[1:]] or PAGES:
        with tempfile.TemporaryDirectory() as folder:
            page.write_text(run_page(page.read_text(encoding="utf-8"), folder), encoding="utf-8")
            for picture in drawn_pictures(page):
                shutil.copy(Path(folder, picture.name), picture)
