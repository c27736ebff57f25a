"""The tables, plots and log of a genome-wide run."""

import sys
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from tpcm import plots
from tpcm._checks import Array
from tpcm._extras import require
from tpcm.gwas._analysis import Level
from tpcm.gwas._cohort import Note, Screened
from tpcm.inference._result import Result, neg_log10_tail
from tpcm.io import Variants, atomic_path, write_tsv

# A table as users get it: one array for each column, by name.
Columns = dict[str, Array]
_ENDING = ("statistic", "p_value", "neg_log_10_p_value", "adjusted_p_value", "selected", "status")
_GROUP_START = ("group_kb", "chromosome", "start", "end", "n_variants", "lead_variant")


@dataclass(frozen=True, repr=False, eq=False)
class GwasResult:
    """One trait's two tables, as one array a column (`pandas.DataFrame` takes them), and the files written."""

    trait: str
    variants: Columns
    groups: Columns
    files: list[Path]

    def __repr__(self) -> str:
        found = ", ".join(
            f"{getattr(self, name)['selected'].sum():,} {name}" for name in ("variants", "groups")
        )
        return f"GwasResult for {self.trait}: selected {found}; wrote {', '.join(map(str, self.files))}"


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


def _ending(statistics: Array, status: Array, sides: int, alpha: float, correction: str) -> Columns:
    none = np.zeros(len(status))
    result = Result(
        names=none,
        statistics=statistics,
        neg_log10_pvalues=neg_log10_tail(statistics, sides),
        status=status,
        importances=none,
        standard_errors=none,
        leftover_variance=none,
        method="",
    )
    columns = result.to_columns(alpha, correction)
    return {name: columns[name] for name in _ENDING} | {"selected": columns["selected"].astype(bool)}


def variant_table(
    variants: Variants, screened: Screened, level: Level, alpha: float, correction: str
) -> Columns:
    at, count = screened.panel.variants, len(screened.status)
    statistics, status, signs = np.full(count, np.nan), screened.status.copy(), np.zeros(count)
    # The tests count the rarer allele, and the table the effect allele.
    turn = np.where(screened.panel.flipped, -1, 1)
    statistics[at], status[at], signs[at] = (
        level.statistics * (turn if level.sides == 2 else 1),
        level.status,
        level.signs * turn,
    )
    return {
        "chromosome": variants.chromosome,
        "base_pair_location": variants.position,
        "variant_id": variants.id,
        "effect_allele": variants.effect_allele,
        "other_allele": variants.other_allele,
        "effect_allele_frequency": screened.frequency,
        "direction": np.array(["-", None, "+"], dtype=object)[signs.astype(int) + 1],
        **_ending(statistics, status, level.sides, alpha, correction),
    }


def group_table(
    variants: Variants,
    screened: Screened,
    levels: dict[float, Level],
    rank: Array,
    alpha: float,
    correction: str,
) -> Columns:
    """Each resolution is corrected for multiplicity by itself."""
    parts, at = [], screened.panel.variants
    for kb, level in levels.items():
        first, sizes = level.edges[:-1], np.diff(level.edges)
        lead = np.lexsort((-rank, np.repeat(first, sizes)))[first]
        start = (np.full(len(first), kb), variants.chromosome[at[first]], screened.position[first])
        values = (*start, screened.position[first + sizes - 1], sizes, variants.id[at[lead]])
        parts.append(
            dict(zip(_GROUP_START, values, strict=True))
            | _ending(level.statistics, level.status, 1, alpha, correction)
        )
    return {name: np.concatenate([part[name] for part in parts] or [[]]) for name in _GROUP_START + _ENDING}


def write_outputs(
    stem: str, trait: str, variants: Columns, groups: Columns, draw: bool, note: Note
) -> GwasResult:
    files = [Path(f"{stem}.variants.tsv"), Path(f"{stem}.groups.tsv")]
    write_tsv(variants, files[0])
    write_tsv(groups, files[1])
    drawings = {
        "manhattan": lambda ax: plots.manhattan(variants, ax=ax),
        "qq": lambda ax: plots.qq(variants["neg_log_10_p_value"][variants["status"] == "tested"], ax=ax),
        "resolutions": lambda ax: plots.resolutions(variants, groups, ax=ax),
    }
    for name in drawings:
        Path(f"{stem}.{name}.png").unlink(missing_ok=True)
    try:
        for name, drawing in drawings.items() if draw else ():
            size = (5, 5) if name == "qq" else (11, 4)
            figure = require("matplotlib.figure", "plots", "Drawing the plots").Figure(
                size, layout="constrained"
            )
            drawing(figure.subplots()).set_title(trait.replace("$", r"\$"), loc="left")
            with atomic_path(f"{stem}.{name}.png") as temporary:
                figure.savefig(temporary, dpi=130)
            files.append(Path(f"{stem}.{name}.png"))
    except ImportError as error:
        note(f"No plots were drawn. {error}")
    note(f"Wrote {', '.join(map(str, files))}.")
    return GwasResult(trait, variants, groups, files)
