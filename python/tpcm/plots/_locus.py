"""Plots that explain a genome-wide run: one signal's locus, and the calibration of the tests."""

from typing import TYPE_CHECKING, Any

import numpy as np

from ._canvas import GREY, NEG_LOG_P, PLAIN, SELECTED, axes, capped, dots, literal
from ._results import qq

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# A locus shows at least so many variants on each side of its set.
_MARGIN = 100
_LINKAGE_COLOURS = "viridis_r"


def _numbers(table: Any, column: str) -> np.ndarray:
    return np.asarray(table[column], dtype=float)


def locus(
    variants: Any, signals: Any, signal: int, *, linkage: Any = None, ax: "Axes | None" = None
) -> "Axes":
    """Plot the marginal p-values around one signal, ring its set, and show the conditional p-values below.

    `variants` and `signals` are frames or mappings with the columns of `PREFIX.variants.tsv` and
    `PREFIX.signals.tsv`, and `signal` is a number from the latter. `linkage` gives each variant's r^2 with the lead,
    or NaN.
    """
    rows = np.flatnonzero(np.asarray(signals["signal"]) == signal)
    if not len(rows):
        raise ValueError(
            f"there is no signal {signal}; the table has {len(signals['signal'])}, numbered from 1"
        )
    own = {name: np.asarray(signals[name])[rows[0]] for name in signals}
    position, marginal = (
        _numbers(variants, "base_pair_location"),
        _numbers(variants, "marginal_neg_log_10_p_value"),
    )
    is_here = np.asarray(variants["chromosome"]).astype(str) == str(own["chromosome"])
    shown = np.flatnonzero(is_here & ~np.isnan(marginal))
    shown = shown[np.argsort(position[shown], kind="stable")]
    first, end = np.searchsorted(position[shown], [own["start"], own["end"] + 1])
    shown = shown[max(first - _MARGIN, 0) : end + _MARGIN]
    x, y = position[shown] / 1e6, capped(marginal[shown])
    r2 = np.full(len(shown), np.nan) if linkage is None else np.asarray(linkage, dtype=float)[shown]

    ax = axes(ax, 7, 5)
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
    ax.plot(
        x[is_member], y[is_member], "o", color=SELECTED, fillstyle="none", markersize=9, label="in the set"
    )
    ax.legend(frameon=False, handletextpad=0)
    ax.set(ylabel=f"Marginal {NEG_LOG_P}", ylim=(0, 1.08 * y.max(initial=1)))
    ax.tick_params(labelbottom=False)
    name, count = literal(own["lead_variant"]), own["n_variants"]
    ax.set_title(
        f"Signal {signal}: {name} {'alone' if count == 1 else f'among {count:,} variants'}", loc="left"
    )

    below = ax.inset_axes((0, -0.5, 1, 0.44), sharex=ax)
    below.spines[["top", "right"]].set_visible(False)
    is_tested = np.asarray(variants["status"], dtype=object)[shown] == "tested"
    conditional = capped(
        np.append(_numbers(variants, "neg_log_10_p_value")[shown], own["neg_log_10_p_value"])
    )
    dots(below, x[is_tested], conditional[:-1][is_tested], PLAIN, 5, label="one variant")
    bounds = np.array([own["start"], own["end"]]) / 1e6
    below.plot(bounds, conditional[[-1, -1]], color=SELECTED, marker="|", markersize=10, label="the set")
    below.legend(frameon=False, handletextpad=0.3, ncols=2, loc="upper right")
    below.set(ylabel=f"Conditional {NEG_LOG_P}", ylim=(0, 1.45 * conditional.max(initial=1)))
    below.set_xlabel(f"Position on chromosome {literal(own['chromosome'])} (Mb)")
    below.ticklabel_format(axis="x", useOffset=False)
    return ax


def calibration(variants: Any, *, ax: "Axes | None" = None) -> "Axes":
    """A QQ plot of a run's spot checks: conditional tests of variants that were drawn without regard to the trait.

    Nearly all are null, so they should follow the diagonal. The marginal scan, in grey, shows what linkage and
    confounding add to it. A run with no spot checks shows all tested variants.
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
    ax.plot(-np.log10(shares), np.quantile(capped(marginal), 1 - shares), color=GREY, label="marginal")
    ax.legend(frameon=False)
    ax.set_title(f"{len(heights):,} spot checks", fontsize="medium")
    return ax
