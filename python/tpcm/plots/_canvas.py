"""What all plots share: figures, colours, labels and the thinning of crowded points."""

from typing import TYPE_CHECKING

import numpy as np

from .._extras import require

if TYPE_CHECKING:
    from matplotlib.axes import Axes

SELECTED = "#d55e00"
PLAIN = "#4c6a85"
PALE = "#a3b5c4"
GREY, PALE_GREY = "#a8a8a8", "#d0d0d0"
GUIDE = "#777777"
NEG_LOG_P = "\N{MINUS SIGN}log\N{SUBSCRIPT ONE}\N{SUBSCRIPT ZERO} p"
# A larger set than this keeps one point in each cell of a grid.
_CROWD, _CELLS_ACROSS, _CELLS_UP = 10_000, 1500, 500


def axes(ax: "Axes | None", width: float, height: float) -> "Axes":
    """Return `ax`, or the Axes of a new figure of which pyplot knows nothing."""
    if ax is None:
        figure = require("matplotlib.figure", "plots", "Plotting")
        agg = require("matplotlib.backends.backend_agg", "plots", "Plotting")
        canvas = agg.FigureCanvasAgg(figure.Figure(figsize=(width, height), dpi=150, layout="constrained"))
        ax = canvas.figure.add_subplot()
        ax.spines[["top", "right"]].set_visible(False)
    return ax


def literal(name: object, limit: int = 40) -> str:
    """Shorten a name in the middle, and keep its dollar signs from starting mathematics."""
    text = str(name)
    if len(text) > limit:
        text = f"{text[: limit // 2]}\N{HORIZONTAL ELLIPSIS}{text[1 - limit // 2 :]}"
    return text.replace("$", r"\$")


def say(ax: "Axes", message: str) -> None:
    ax.text(0.5, 0.5, message, transform=ax.transAxes, ha="center", va="center", color=GUIDE)


def dots(
    ax: "Axes", x: np.ndarray, y: np.ndarray, color: str, size: float, *, label: str | None = None
) -> None:
    """Draw points, leaving out of a large set those that others would cover."""
    crowded = len(x) > _CROWD
    if crowded:
        _, shown = np.unique(
            _bins(x, _CELLS_ACROSS) * (_CELLS_UP + 1) + _bins(y, _CELLS_UP), return_index=True
        )
        x, y = x[shown], y[shown]
    ax.plot(x, y, "o", color=color, markersize=size, markeredgewidth=0, label=label, rasterized=crowded)


def _bins(values: np.ndarray, count: int) -> np.ndarray:
    return ((values - values.min()) / (np.ptp(values) or 1) * count).astype(np.int64)


def capped(heights: np.ndarray) -> np.ndarray:
    """Put the infinite heights of p = 0 just above all the others."""
    return np.minimum(heights, 1.05 * heights[np.isfinite(heights)].max(initial=10))
