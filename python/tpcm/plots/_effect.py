"""The shape of one variable's effect given the others."""

import difflib
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy.special import ndtri

from tpcm.data._checks import listing, percent
from tpcm.options._docstrings import fill_doc
from tpcm.plots._canvas import GUIDE, PALE, PLAIN, axes, dots, limit_to_informative, literal, say

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_LEVELS = 30


def _entry_named(result: Any, name: Any) -> int:
    names = [str(each) for each in result.names]
    if str(name) in names:
        return names.index(str(name))
    if isinstance(name, int | np.integer) and 0 <= name < len(names):
        return int(name)
    close = difflib.get_close_matches(str(name), names)
    raise ValueError(
        f"there is no variable {name!r}; {'did you mean' if close else 'choose from'} {listing(close or names)}"
    )


@fill_doc
def effect(selector: Any, name: Any, *, ax: "Axes | None" = None) -> "Axes":
    """Plot how y moves with one variable given the others, about its mean effect, with a pointwise 95% band.

    Parameters
    ----------
    selector : TowerOmnibus or Result
        A fitted one, or its `result_`.
    name : str or int
        The variable's name or number.
    $axes
    """
    result = getattr(selector, "result_", selector)
    if not hasattr(result, "_shapes"):
        raise TypeError(f"effect takes a fitted TowerOmnibus, not {selector!r}; call fit first")
    if result._shapes is None:
        raise ValueError(f"{result.method} does not estimate the shapes of effects; fit TowerOmnibus")
    entry = _entry_named(result, name)
    shape, label = result._shapes[entry], literal(result.names[entry], 60)
    if shape is None and result.status[entry] == "tested":
        raise ValueError(
            f"{name!r} is a group of several columns, which has no one shape; fit without groups"
        )
    if shape is None:
        ax = axes(ax, 6.4, 4)
        say(ax, f"{label} was not tested ({result.status[entry]})")
        ax.set(xticks=[], yticks=[])
        return ax

    margins, quantity = ndtri(0.975) * shape.standard_errors, literal(shape.quantity, 60)
    low, high = shape.effects - margins, shape.effects + margins
    if shape.is_category:
        rows = np.sort(
            np.argsort(-np.abs(shape.effects) / margins.clip(1e-300), kind="stable")[:_MOST_LEVELS]
        )
        ax = axes(ax, 6.4, 1.6 + 0.25 * max(len(rows), 5))
        ax.hlines(range(len(rows)), low[rows], high[rows], color=PLAIN, linewidth=1.2)
        dots(ax, shape.effects[rows], np.arange(len(rows)), PLAIN, 6)
        ax.axvline(0, color=GUIDE, linewidth=0.8, zorder=0)
        limit_to_informative(ax, shape.effects[rows], np.column_stack([low, high])[rows])
        ax.set_yticks(range(len(rows)), [literal(level, 30) for level in shape.at[rows]])
        shown = f" ({len(rows)} of {len(low)} levels)" if len(rows) < len(low) else ""
        ax.set(xlabel=quantity, ylim=(len(rows) - 0.4, -0.6))
        label += shown
    else:
        ax = axes(ax, 6.4, 4)
        ax.fill_between(shape.at, low, high, color=PALE, alpha=0.5, linewidth=0)
        ax.plot(shape.at, shape.effects, color=PLAIN, marker="o", markersize=3)
        ax.axhline(0, color=GUIDE, linewidth=0.8, zorder=0)
        ax.set(xlabel=label, ylabel=quantity)
        if len(shape.at) == 2:
            ax.set_xticks(shape.at)
    gain, (least, most) = result.gains[entry], result.gain_intervals[entry]
    ax.set_title(
        f"{label}\nexplains {percent(gain)} ({percent(least)} to {percent(most)}) given the others",
        fontsize="medium",
    )
    return ax
