"""The files of a genome-wide run."""

import glob
import re
import sys
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

from tpcm import plots
from tpcm._checks import Array
from tpcm._extras import require
from tpcm.gwas._tables import Columns
from tpcm.io import Note, atomic_path, write_tsv

_PLOT_NAMES = re.compile(r"\.(manhattan|qq|resolutions|signal\d+)\.png")


@dataclass(frozen=True, repr=False, eq=False)
class GwasResult:
    """One trait's tables, as one array a column (`pandas.DataFrame` takes them), and the files written.

    Only the omnibus method has `signals`.
    """

    trait: str
    variants: Columns
    groups: Columns
    files: list[Path]
    signals: Columns | None = None

    def __repr__(self) -> str:
        found = [f"{getattr(self, name)['selected'].sum():,} {name}" for name in ("variants", "groups")]
        if self.signals is not None:
            found.insert(0, f"{len(self.signals['signal']):,} signals")
        return f"GwasResult for {self.trait}: selected {', '.join(found)}; wrote {', '.join(map(str, self.files))}"


class Log:
    def __init__(self, verbose: bool) -> None:
        self.lines: list[str] = []
        self._verbose = verbose

    def __call__(self, message: str) -> None:
        self.lines.append(message)
        if self._verbose:
            print(message, file=sys.stderr, flush=True)

    def write(self, path: Path) -> None:
        with atomic_path(path) as temporary:
            temporary.write_text("\n".join(self.lines) + "\n", encoding="utf-8", errors="backslashreplace")


def write_tables(stem: str, result: GwasResult) -> list[Path]:
    files = []
    for name in ("variants", "groups", "signals"):
        path, table = Path(f"{stem}.{name}.tsv"), getattr(result, name)
        if table is None:
            # An earlier run's would pass for this one's.
            path.unlink(missing_ok=True)
        else:
            write_tsv(table, path)
            files.append(path)
    return files


def _draw(path: Path, drawing: Callable[..., Any], size: tuple[float, float], trait: str) -> Path:
    figure = require("matplotlib.figure", "plots", "Drawing the plots").Figure(size, layout="constrained")
    ax = figure.subplots()
    ax.spines[["top", "right"]].set_visible(False)
    drawing(ax=ax)
    figure.suptitle(trait.replace("$", r"\$"))
    with atomic_path(path) as temporary:
        figure.savefig(temporary, dpi=130)
    return path


def write_plots(
    stem: str, result: GwasResult, linkages: dict[int, Array], draw: bool, note: Note
) -> list[Path]:
    """`linkages` has the signals that get a plot, each with every variant's r^2 with its lead."""
    for path in glob.glob(f"{glob.escape(stem)}.*.png"):
        if _PLOT_NAMES.fullmatch(path[len(stem) :]):
            Path(path).unlink()
    variants, signals = result.variants, result.signals
    drawings = {
        "manhattan": (partial(plots.manhattan, variants, signals=signals), (11, 4)),
        "qq": (partial(plots.calibration, variants), (5, 5)),
        "resolutions": (partial(plots.resolutions, variants, result.groups), (11, 4)),
    }
    for number, linkage in sorted(linkages.items()):
        drawings[f"signal{number}"] = partial(plots.locus, variants, signals, number, linkage=linkage), (7, 6)
    try:
        return [
            _draw(Path(f"{stem}.{name}.png"), *each, result.trait) for name, each in drawings.items() if draw
        ]
    except ImportError as error:
        note(f"No plots were drawn. {error}")
        return []
