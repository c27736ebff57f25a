"""The files of a genome-wide run."""

import contextlib
import gc
import glob
import re
import sys
import time
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from tpcm import plots
from tpcm.data._checks import Array
from tpcm.gwas.report._tables import Columns
from tpcm.gwas.schedule._lock import output_lock
from tpcm.io import Note, atomic_path, write_tsv
from tpcm.runtime._config import describe_config
from tpcm.runtime._extras import require

_PLOT_NAMES = re.compile(r"\.(manhattan|qq|resolutions|signal\d+)\.png")


@dataclass(frozen=True, repr=False, eq=False)
class GwasResult:
    """One trait's tables. Each is a dict of arrays, which `pandas.DataFrame` takes.

    Attributes
    ----------
    trait : str
        Its name.
    variants, groups : dict of ndarray
        The columns of `PREFIX.variants.tsv` and `PREFIX.groups.tsv`.
    files : list of Path
        Those that were written.
    signals, credible_sets : dict of ndarray or None
        The columns of `PREFIX.signals.tsv` and `PREFIX.credible_sets.tsv`. Only the omnibus method has them.
    """

    trait: str
    variants: Columns
    groups: Columns
    files: list[Path]
    signals: Columns | None = None
    credible_sets: Columns | None = None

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


@contextlib.contextmanager
def logged_run(prefix: Path, arguments: dict[str, Any]) -> Iterator[Log]:
    """Holds the lock on the output, and writes the log whatever happens. It starts with the build and the arguments."""
    log, started = Log(arguments["verbose"]), time.perf_counter()
    log.lines += [describe_config(), "", *(f"{name}: {value}" for name, value in arguments.items()), ""]
    path = prefix.with_name(prefix.name + ".log")
    with output_lock(prefix):
        try:
            yield log
            log(f"Finished in {time.perf_counter() - started:.1f} s.")
        except BaseException as error:
            log.lines.append(f"Stopped: {type(error).__name__}: {error}")
            # A log that cannot be written must not hide why the run stopped.
            with contextlib.suppress(OSError):
                log.write(path)
            raise
        log.write(path)


def write_tables(stem: str, result: GwasResult) -> list[Path]:
    files = []
    for name in ("variants", "groups", "signals", "credible_sets"):
        path, table = Path(f"{stem}.{name}.tsv"), getattr(result, name)
        if table is None:
            # An earlier run's would pass for this one's.
            path.unlink(missing_ok=True)
        else:
            write_tsv(table, path)
            files.append(path)
    return files


def write_relatives(
    prefix: Path, ids: Any, pairs: Sequence[tuple[int, int, float]], note: Note
) -> list[Path]:
    """The closest pairs come first. With none there is no file."""
    path = Path(f"{prefix}.relatives.tsv")
    if not pairs:
        path.unlink(missing_ok=True)
        return []
    one, other, kinship = map(np.array, zip(*sorted(pairs, key=lambda pair: -pair[2]), strict=True))
    columns: dict[str, Any] = {}
    for number, samples in enumerate((one, other), 1):
        columns[f"FID{number}"] = [ids.fid[i] if ids.fid else "0" for i in samples]
        columns[f"IID{number}"] = [ids.iid[i] for i in samples]
    # KING's bounds: each degree halves the kinship, from 1/2 for twins.
    write_tsv(
        columns | {"kinship": kinship, "degree": np.rint(-np.log2(2 * kinship)).astype(int).clip(0)}, path
    )
    note(f"Wrote {len(pairs):,} pairs of relatives to {path}.")
    return [path]


class _Page(NamedTuple):
    inches: tuple[float, float]
    margins: dict[str, float]  # fixed ones take half the time of a layout that measures the labels


# A title whose height is not given has all ticks measured once more.
_QUICK_STYLE = {"axes.titley": 1.0}
_GENOME_PAGE = _Page((11, 4), {"left": 0.07, "right": 0.99, "bottom": 0.16, "top": 0.84})
_TRACKS_PAGE = _Page((11, 4), _GENOME_PAGE.margins | {"left": 0.17})
_QQ_PAGE = _Page((5, 5), {"left": 0.14, "right": 0.97, "bottom": 0.11, "top": 0.88})
_LOCUS_PAGE = _Page((7, 7.5), {"left": 0.12, "right": 0.99, "bottom": 0.49, "top": 0.91})


@contextlib.contextmanager
def _without_garbage_collection() -> Iterator[None]:
    """A figure makes so many objects that searching them for cycles would take a seventh of its time."""
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_enabled:
            gc.enable()


@_without_garbage_collection()
def _draw(path: Path, drawing: Callable[..., Any], page: _Page, trait: str) -> Path:
    figures = require("matplotlib.figure", "plots", "Drawing the plots")
    figure = figures.Figure(page.inches, layout="none")
    with require("matplotlib", "plots", "Drawing the plots").rc_context(_QUICK_STYLE):
        ax = figure.subplots(gridspec_kw=page.margins)
        ax.spines[["top", "right"]].set_visible(False)
        drawing(ax=ax)
    figure.suptitle(trait.replace("$", r"\$"))
    with atomic_path(path) as temporary:
        figure.savefig(temporary, dpi=130, pil_kwargs={"compress_level": 1})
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
        "manhattan": (partial(plots.manhattan, variants, signals=signals), _GENOME_PAGE),
        "qq": (partial(plots.calibration, variants), _QQ_PAGE),
        "resolutions": (partial(plots.resolutions, variants, result.groups), _TRACKS_PAGE),
    }
    for number, linkage in sorted(linkages.items()):
        drawings[f"signal{number}"] = (
            partial(
                plots.locus, variants, signals, number, linkage=linkage, credible_sets=result.credible_sets
            ),
            _LOCUS_PAGE,
        )
    try:
        return [
            _draw(Path(f"{stem}.{name}.png"), *each, result.trait) for name, each in drawings.items() if draw
        ]
    except ImportError as error:
        note(f"No plots were drawn. {error}")
        return []
