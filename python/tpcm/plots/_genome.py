"""Plots of a genome-wide run."""

from typing import TYPE_CHECKING, Any

import numpy as np

from tpcm.inference._normal_scores import genomic_inflation
from tpcm.options._docstrings import fill_doc
from tpcm.plots._canvas import (
    GREY,
    GUIDE,
    NEG_LOG_P,
    PALE,
    PALE_GREY,
    PLAIN,
    SELECTED,
    axes,
    capped,
    dots,
    name_points,
    say,
)
from tpcm.plots._contigs import GenomeAxis, factorize

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MANY_MARKS = 5000
GENOME_WIDE = 5e-8
_LABELLED_LEADS = 12


def single_variant_scan(variants: Any) -> tuple[np.ndarray, str]:
    """The mixed model's -log10 p if the run has them, and else the marginal ones; and which they are."""
    if "mixed_neg_log_10_p_value" in variants:
        mixed = _numbers(variants, "mixed_neg_log_10_p_value")
        if not np.isnan(mixed).all():
            return mixed, "mixed model"
    return _numbers(variants, "marginal_neg_log_10_p_value"), "marginal"


def inflation_label(neg_log10_pvalues: np.ndarray) -> str:
    return f"\N{GREEK SMALL LETTER LAMDA} = {genomic_inflation(neg_log10_pvalues):.2f}"


def significance_line(ax: "Axes") -> None:
    ax.axhline(
        -np.log10(GENOME_WIDE),
        color=GUIDE,
        linewidth=0.8,
        linestyle="--",
        label=f"p = {GENOME_WIDE:.0e}".replace("-0", "-"),
    )


@fill_doc
def manhattan(variants: Any, *, signals: Any = None, ax: "Axes | None" = None) -> "Axes":
    """Plot -log10 p of the tested variants along the genome, and mark the selected ones.

    The marginal scan, or among relatives the mixed model, is drawn in grey. A line marks p = 5e-8, and the title has
    the scan's genomic inflation factor.

    Parameters
    ----------
    $variants
    signals : data frame or mapping, default=None
        The columns of `PREFIX.signals.tsv`. Each is marked at its lead, at the height of its locus's p-value, and the
        strongest are named.
    $axes
    """
    genome, x = _place(variants)
    y = capped(_numbers(variants, "neg_log_10_p_value"))
    tested = (np.asarray(variants["status"], dtype=object) == "tested") & ~np.isnan(y)
    shown = tested & ~np.isnan(x)
    selected = shown & (_numbers(variants, "selected") == 1)

    ax = axes(ax, 11, 4)
    odd = genome.is_odd(x)
    top, inflation = y[shown].max(initial=-np.log10(GENOME_WIDE)), ""
    if "marginal_neg_log_10_p_value" in variants:
        marginal, label = single_variant_scan(variants)
        inflation = f"; {inflation_label(marginal)}"
        marginal = capped(marginal)
        is_scanned = ~np.isnan(marginal) & ~np.isnan(x)
        dots(ax, x[is_scanned & ~odd], marginal[is_scanned & ~odd], GREY, 2.5, label=label)
        dots(ax, x[is_scanned & odd], marginal[is_scanned & odd], PALE_GREY, 2.5)
        top = marginal[is_scanned].max(initial=top)
    size = 2.5 if shown.sum() > _MANY_MARKS else 4
    is_striped = odd & ("marginal_neg_log_10_p_value" not in variants)
    for here, color in ((shown & ~selected & ~is_striped, PLAIN), (shown & ~selected & is_striped, PALE)):
        dots(ax, x[here], y[here], color, size, label="conditional" if color == PLAIN else None)
    if selected.any():
        dots(ax, x[selected], y[selected], SELECTED, 5, label="selected")
    if signals is not None and len(signals["signal"]):
        leads = genome.locate(*factorize(signals["chromosome"]), _numbers(signals, "lead_position"))
        heights = capped(_numbers(signals, "locus_neg_log_10_p_value"))
        ax.plot(leads, heights, "D", color=SELECTED, fillstyle="none", markersize=6, label="signal")
        top = heights.max(initial=top)
    significance_line(ax)
    corner: dict[str, Any] = {"loc": "lower right", "bbox_to_anchor": (1, 1), "borderaxespad": 0}
    ax.legend(**corner, ncols=5, frameon=False, handletextpad=0.3, handlelength=1.2, columnspacing=1)
    if not shown.any():
        say(ax, "No tested variant has a position" if tested.any() else "No variant has a p-value")
    genome.draw(ax)
    ax.set(ylabel=NEG_LOG_P, ylim=(0, 1.12 * top))
    if signals is not None and len(signals["signal"]):
        name_points(ax, leads, heights, np.asarray(signals["lead_variant"]), _LABELLED_LEADS)
    _title(ax, f"{tested.sum():,} of {len(x):,} variants tested{inflation}", int((tested & ~shown).sum()))
    return ax


@fill_doc
def resolutions(variants: Any, groups: Any, *, ax: "Axes | None" = None) -> "Axes":
    """Plot the selected variants and groups as intervals, on one track for each resolution.

    Zoom in with `set_xlim`, or pass one chromosome's rows.

    Parameters
    ----------
    $variants
    groups : data frame, mapping or None
        The columns of `PREFIX.groups.tsv`.
    $axes
    """
    genome, x = _place(variants)
    selected = _numbers(variants, "selected") == 1
    tracks = [("Single variants", x[selected], x[selected])]
    if groups is not None and "group_kb" in groups:
        names, codes = factorize(groups["chromosome"])
        start, end = (genome.locate(names, codes, _numbers(groups, name)) for name in ("start", "end"))
        start = np.where(np.isnan(start), end, start)
        sizes, selected = _numbers(groups, "group_kb"), _numbers(groups, "selected") == 1
        for size in np.unique(sizes):
            here = selected & (sizes == size)
            tracks.append((f"{size:,.10g} kb", start[here], end[here]))

    ax = axes(ax, 11, 1.3 + 0.45 * len(tracks))
    for row, (_, start, end) in enumerate(tracks):
        bars = np.column_stack([start, end - start])
        bars = bars[~np.isnan(bars).any(axis=1)]
        # The outline keeps visible an interval that is narrower than a pixel.
        crowded = len(bars) > _MANY_MARKS
        ax.broken_barh(bars.tolist(), (row - 0.3, 0.6), color=SELECTED, linewidth=0.8, rasterized=crowded)
    ax.set_yticks(range(len(tracks)), [f"{name} ({len(start):,})" for name, start, _ in tracks])
    ax.set_ylim(-0.6, len(tracks) - 0.4)
    genome.draw(ax, shade=True)
    if not any(len(start) for _, start, _ in tracks):
        say(ax, "Nothing was selected")
    _title(ax, "Selections at each resolution", sum(int(np.isnan(end).sum()) for _, _, end in tracks))
    return ax


def _place(variants: Any) -> tuple[GenomeAxis, np.ndarray]:
    if not hasattr(variants, "keys"):
        raise TypeError(
            f"variants must be a table, not a {type(variants).__name__}; pass a GwasResult's variants, or "
            "PREFIX.variants.tsv read by pandas"
        )
    names, codes = factorize(variants["chromosome"])
    positions = _numbers(variants, "base_pair_location")
    genome = GenomeAxis(names, codes, positions)
    return genome, genome.locate(names, codes, positions)


def _numbers(table: Any, column: str) -> np.ndarray:
    return np.asarray(table[column], dtype=float)


def _title(ax: "Axes", text: str, unplaced: int) -> None:
    aside = f"; {unplaced:,} without a position not shown" if unplaced else ""
    ax.set_title(text + aside, loc="left", fontsize="medium")
