"""Plots of one result: importances, gains, QQ and volcano."""

from typing import TYPE_CHECKING, Any

import numpy as np
from scipy import special

from tpcm.options._docstrings import fill_doc
from tpcm.plots._canvas import (
    GUIDE,
    NEG_LOG_P,
    PALE,
    PLAIN,
    SELECTED,
    axes,
    capped,
    dots,
    limit_to_informative,
    literal,
    name_points,
    say,
)

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@fill_doc
def importances(
    result: Any,
    alpha: float | None = None,
    correction: str | None = None,
    top: int | None = 30,
    *,
    ax: "Axes | None" = None,
) -> "Axes":
    """Plot the tested variables, largest importance first, with 95% intervals.

    A slope is shown for one standard deviation of its variable, so that units change nothing, and ranked by its
    size. The intervals are not adjusted for selection.

    Parameters
    ----------
    $result
    $level
    $top
    $axes
    """
    selection = _selection(result, alpha, correction)
    units, quantity = _comparable_units(result)
    values, margins = units * result.importances, units * special.ndtri(0.975) * result.standard_errors
    intervals = np.column_stack([values - margins, values + margins])
    return _ranked(result, selection, values, intervals, quantity, top, ax)


@fill_doc
def gains(
    result: Any,
    alpha: float | None = None,
    correction: str | None = None,
    top: int | None = 30,
    *,
    ax: "Axes | None" = None,
) -> "Axes":
    """Plot the share of y's variation that each variable explains given the others, with its 95% interval.

    Parameters
    ----------
    $result
    $level
    $top
    $axes
    """
    selection = _selection(result, alpha, correction)
    if result.gains is None:
        raise ValueError(f"{result.method} has no gains; fit TowerOmnibus, or plot the importances")
    quantity = "Gain (% of the variation in y)"
    return _ranked(result, selection, 100 * result.gains, 100 * result.gain_intervals, quantity, top, ax)


def _ranked(
    result: Any,
    selection: tuple[np.ndarray, str],
    values: np.ndarray,
    intervals: np.ndarray,
    quantity: str,
    top: int | None,
    ax: "Axes | None",
) -> "Axes":
    if top is not None and top < 1:
        raise ValueError(f"top must be at least 1, or None; got {top}")
    (selected, selected_label), sizes = selection, values if quantity == "Importance" else np.abs(values)
    tested = np.flatnonzero((result.status == "tested") & np.isfinite(values))
    shown = tested[np.lexsort((-sizes[tested], ~selected[tested]))][:top]
    shown = shown[np.argsort(-sizes[shown], kind="stable")]

    ax = axes(ax, 6.4, 1.4 + 0.22 * max(len(shown), 5))
    rows = np.arange(len(shown))
    for chosen, color, label in ((True, SELECTED, selected_label), (False, PLAIN, "not selected")):
        here = selected[shown] == chosen
        x, y, (low, high) = values[shown][here], rows[here], intervals[shown][here].T
        known = np.isfinite(high - low)
        if here.any():
            ax.hlines(y[known], low[known], high[known], color=color, linewidth=1.2)
            dots(ax, x, y, color, 5, label=label)
    ax.set_yticks(rows, [literal(result.names[j]) for j in shown])
    ax.set_ylim(max(len(shown), 1) - 0.4, -0.6)
    ax.set_xlabel(f"{quantity}, with 95% interval" if np.isfinite(intervals[shown]).any() else quantity)
    if len(shown) == 0:
        say(ax, "Nothing was tested")
        return ax
    ax.axvline(0, color=GUIDE, linewidth=0.8, zorder=0)
    limit_to_informative(ax, values[shown], intervals[shown])
    ax.legend(loc="lower right")
    if len(shown) < len(values):
        counts = f"{len(tested):,} tested, {selected.sum():,} selected"
        ax.set_title(f"{len(shown):,} of {len(values):,} variables; {counts}", fontsize="medium")
    return ax


@fill_doc
def qq(result: Any, *, ax: "Axes | None" = None) -> "Axes":
    """Plot -log10 p against its expectation under the null, with a pointwise 95% band.

    Parameters
    ----------
    result : Result or array-like
        A result, whose tested entries are shown, or values of -log10 p, with NaN for no test.
    $axes
    """
    if hasattr(result, "neg_log10_pvalues"):
        observed = result.neg_log10_pvalues[result.status == "tested"]
    elif np.ndim(result) == 0:
        raise TypeError(
            "qq takes a selector's result_, or an array such as a table's neg_log_10_p_value column"
        )
    else:
        observed = np.asarray(result, dtype=float).ravel()
    if (observed < -1e-9).any():
        raise ValueError("qq takes -log10 p-values, which cannot be negative")
    observed = capped(np.sort(observed[~np.isnan(observed)])[::-1])
    n = len(observed)

    ax = axes(ax, 4.8, 4.8)
    ax.set(xlabel=f"Expected {NEG_LOG_P}", ylabel=f"Observed {NEG_LOG_P}")
    if n == 0:
        say(ax, "No p-values to show")
        return ax
    expected = -np.log10(np.arange(1, n + 1) / (n + 1))
    # The kth smallest of n independent uniforms is Beta(k, n + 1 - k).
    k = np.unique(np.geomspace(1, n, 200).round())
    low, high = (-np.log10(special.betaincinv(k, n + 1 - k, q)) for q in (0.975, 0.025))
    ax.fill_between(-np.log10(k / (n + 1)), low, high, color=PALE, alpha=0.4, linewidth=0)
    ax.plot([0, expected[0]], [0, expected[0]], color=GUIDE, linewidth=0.8)
    dots(ax, expected, observed, PLAIN, 4, label="tested")
    ax.set_title(f"{n:,} tested", fontsize="medium")
    return ax


@fill_doc
def volcano(
    result: Any,
    alpha: float | None = None,
    correction: str | None = None,
    labels: int = 10,
    *,
    ax: "Axes | None" = None,
) -> "Axes":
    """Plot -log10 p against importance.

    Parameters
    ----------
    $result
    $level
    labels : int, default=10
        The most selected variables to name.
    $axes
    """
    selected, selected_label = _selection(result, alpha, correction)
    units, quantity = _comparable_units(result)
    x = units * result.importances
    y = capped(result.neg_log10_pvalues)
    shown = (result.status == "tested") & np.isfinite(x) & ~np.isnan(y)

    ax = axes(ax, 6.4, 4.8)
    ax.set(xlabel=quantity, ylabel=NEG_LOG_P)
    if not shown.any():
        say(ax, "No p-values to show")
        return ax
    selected, others = shown & selected, shown & ~selected
    ax.axvline(0, color=GUIDE, linewidth=0.8, zorder=0)
    for here, color, label in ((others, PLAIN, "not selected"), (selected, SELECTED, selected_label)):
        if here.any():
            dots(ax, x[here], y[here], color, 5, label=label)
    ax.margins(0.08)
    ax.legend(loc="best")
    name_points(ax, x[selected], y[selected], np.asarray(result.names)[selected], labels)
    return ax


def _comparable_units(result: Any) -> tuple[Any, str]:
    """What multiplies the importances, and the name of the product."""
    spreads = getattr(result, "_spreads", None)
    return (1, "Importance") if spreads is None else (spreads, "Slope for one standard deviation")


def _selection(result: Any, alpha: float | None, correction: str | None) -> tuple[np.ndarray, str]:
    """The mask of findings, at the level that was asked for or else the result's own, and its label."""
    if not hasattr(result, "importances"):
        raise TypeError(f"this plot takes a selector's result_, not a {type(result).__name__}")
    alpha, correction = result._level(alpha, correction)
    return result.select(alpha, correction), f"selected at {alpha:g}"
