"""Plots that explain a genome-wide run: one signal's locus, and the calibration of the tests."""

from itertools import cycle
from typing import TYPE_CHECKING, Any

import numpy as np

from tpcm.options._docstrings import fill_doc
from tpcm.plots._canvas import GREY, NEG_LOG_P, PLAIN, SELECTED, axes, capped, dots, literal, name_points, say
from tpcm.plots._genome import GENOME_WIDE, _numbers, inflation_label, significance_line, single_variant_scan
from tpcm.plots._results import qq

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# A locus shows at least so many variants on each side of its set.
_MARGIN = 100
_LINKAGE_COLOURS = "viridis_r"
_SET_COLOURS = ("#0072b2", "#009e73", "#cc79a7", "#e69f00")


def _draw_credible_sets(ax: "Axes", x: np.ndarray, pips: np.ndarray, credible_sets: Any, signal: int) -> None:
    ax.spines[["top", "right"]].set_visible(False)
    dots(ax, x[~np.isnan(pips)], pips[~np.isnan(pips)], GREY, 4)
    numbers = _numbers(credible_sets, "credible_set")
    of_signal = np.unique(numbers[_numbers(credible_sets, "signal") == signal])
    for number, colour in zip(of_signal, cycle(_SET_COLOURS)):
        at, pip = (_numbers(credible_sets, name)[numbers == number] for name in ("base_pair_location", "pip"))
        label = f"credible set {number:.0f}: {len(at):,} variant{'s' * (len(at) > 1)}"
        ax.plot(at / 1e6, pip, "D", color=colour, markersize=5, label=label)
    if len(of_signal):
        ax.legend(
            frameon=False, handletextpad=0, ncols=2, loc="upper right", fontsize="small", borderaxespad=0
        )
    else:
        say(ax, "Too weak for a credible set")
    ax.set(ylabel="Inclusion\nprobability", ylim=(-0.05, 1.35), yticks=[0, 0.5, 1])


@fill_doc
def locus(
    variants: Any,
    signals: Any,
    signal: int,
    *,
    linkage: Any = None,
    credible_sets: Any = None,
    ax: "Axes | None" = None,
) -> "Axes":
    """Plot the marginal p-values around one signal, ring its set, and show the conditional p-values below.

    Parameters
    ----------
    $variants
    signals : data frame or mapping
        The columns of `PREFIX.signals.tsv`.
    signal : int
        A number from that table.
    linkage : array-like of shape (n_variants,), default=None
        Each variant's r^2 with the lead, or NaN.
    credible_sets : data frame or mapping, default=None
        The columns of `PREFIX.credible_sets.tsv`. A third panel then shows those, and the inclusion probabilities.
    $axes
    """
    rows = np.flatnonzero(np.asarray(signals["signal"]) == signal)
    if not len(rows):
        raise ValueError(
            f"there is no signal {signal}; the table has {len(signals['signal'])}, numbered from 1"
        )
    row = {name: np.asarray(signals[name])[rows[0]] for name in signals}
    position, (marginal, scan) = _numbers(variants, "base_pair_location"), single_variant_scan(variants)
    is_here = np.asarray(variants["chromosome"]).astype(str) == str(row["chromosome"])
    shown = np.flatnonzero(is_here & ~np.isnan(marginal))
    shown = shown[np.argsort(position[shown], kind="stable")]
    first, end = np.searchsorted(position[shown], [row["start"], row["end"] + 1])
    shown = shown[max(first - _MARGIN, 0) : end + _MARGIN]
    x, y = position[shown] / 1e6, capped(marginal[shown])
    r2 = np.full(len(shown), np.nan) if linkage is None else np.asarray(linkage, dtype=float)[shown]

    if ax is None:
        # An automatic layout leaves too little room for the panels that hang below.
        ax = axes(None, 7, 5 if credible_sets is None else 7, layout=None)
        ax.figure.subplots_adjust(
            left=0.12, right=0.97, top=0.93, bottom=0.39 if credible_sets is None else 0.51
        )
    dots(ax, x[np.isnan(r2)], y[np.isnan(r2)], GREY, 4)
    known = np.argsort(r2)[: np.sum(~np.isnan(r2))]
    if len(known):
        points = ax.scatter(
            x[known], y[known], 22, r2[known], cmap=_LINKAGE_COLOURS, vmin=0, vmax=1, linewidths=0
        )
        ax.figure.colorbar(
            points, ax=ax, label="r\N{SUPERSCRIPT TWO} with the lead", shrink=0.6, anchor=(0, 1)
        )
    is_member = _numbers(variants, "signal")[shown] == signal
    label = "in the set" if credible_sets is None else "in the signal"
    ax.plot(x[is_member], y[is_member], "o", color=SELECTED, fillstyle="none", markersize=9, label=label)
    significance_line(ax)
    ax.legend(frameon=False, handletextpad=0.3)
    ax.set(ylabel=f"{scan.capitalize()} {NEG_LOG_P}", ylim=(0, 1.12 * y.max(initial=-np.log10(GENOME_WIDE))))
    is_lead = np.asarray(variants["variant_id"])[shown] == row["lead_variant"]
    name_points(ax, x[is_lead], y[is_lead], np.repeat(row["lead_variant"], is_lead.sum()), 1)
    ax.tick_params(labelbottom=False)
    name, count = literal(row["lead_variant"]), row["n_variants"]
    ax.set_title(
        f"Signal {signal}: {name} {'alone' if count == 1 else f'among {count:,} variants'}", loc="left"
    )

    below = ax.inset_axes((0, -0.5, 1, 0.44), sharex=ax)
    below.spines[["top", "right"]].set_visible(False)
    is_tested = np.asarray(variants["status"], dtype=object)[shown] == "tested"
    conditional = capped(
        np.append(_numbers(variants, "neg_log_10_p_value")[shown], row["neg_log_10_p_value"])
    )
    dots(below, x[is_tested], conditional[:-1][is_tested], PLAIN, 5, label="one variant")
    bounds = np.array([row["start"], row["end"]]) / 1e6
    below.plot(bounds, conditional[[-1, -1]], color=SELECTED, marker="|", markersize=10, label="the signal")
    below.legend(frameon=False, handletextpad=0.3, ncols=2, loc="upper right")
    below.set(ylabel=f"Conditional {NEG_LOG_P}", ylim=(0, 1.45 * conditional.max(initial=1)))
    if credible_sets is not None:
        below.tick_params(labelbottom=False)
        below = ax.inset_axes((0, -1, 1, 0.44), sharex=ax)
        _draw_credible_sets(below, x, _numbers(variants, "pip")[shown], credible_sets, signal)
    below.set_xlabel(f"Position on chromosome {literal(row['chromosome'])} (Mb)")
    below.ticklabel_format(axis="x", useOffset=False)
    return ax


@fill_doc
def calibration(variants: Any, *, ax: "Axes | None" = None) -> "Axes":
    """A QQ plot of a run's spot checks: conditional tests of variants that were drawn without regard to the trait.

    Nearly all are null, so they should follow the diagonal. The marginal scan, in grey, shows what linkage and
    confounding add to it. A run with no spot checks shows all tested variants.

    Parameters
    ----------
    $variants
    $axes
    """
    is_tested = np.asarray(variants["status"], dtype=object) == "tested"
    is_check = _numbers(variants, "spot_check") == 1
    heights = _numbers(variants, "neg_log_10_p_value")[is_tested & is_check if is_check.any() else is_tested]
    ax = qq(heights, ax=ax)
    if not (is_check.any() and len(heights)):
        return ax
    marginal = _numbers(variants, "marginal_neg_log_10_p_value")
    marginal, shares = marginal[~np.isnan(marginal)], np.arange(1, len(heights) + 1) / (len(heights) + 1)
    ax.lines[-1].set_label("conditional")
    ax.plot(
        -np.log10(shares),
        np.quantile(capped(marginal), 1 - shares),
        color=GREY,
        label=f"marginal, {inflation_label(marginal)}",
    )
    ax.legend(frameon=False)
    ax.set_title(f"{len(heights):,} spot checks", fontsize="medium")
    return ax
