"""What all plots share: figures, colours, labels and the thinning of crowded points."""

from typing import TYPE_CHECKING, Any

import numpy as np

from tpcm.runtime._extras import require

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
_POINTS_A_LETTER, _GAP = 5.2, 6  # of a point's name


def axes(ax: "Axes | None", width: float, height: float, layout: str | None = "constrained") -> "Axes":
    """Return `ax`, or the Axes of a new figure of which pyplot knows nothing."""
    if ax is None:
        figure = require("matplotlib.figure", "plots", "Plotting")
        agg = require("matplotlib.backends.backend_agg", "plots", "Plotting")
        canvas = agg.FigureCanvasAgg(figure.Figure(figsize=(width, height), dpi=150, layout=layout))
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


def name_points(ax: "Axes", x: np.ndarray, y: np.ndarray, names: np.ndarray, most: int) -> None:
    """Names the highest points, but for those whose name would cover another. The limits of the axes must be set."""
    (left, right), (bottom, top) = ax.get_xlim(), ax.get_ylim()
    width, height = np.array(ax.bbox.size) * 72 / ax.figure.dpi
    boxes: list[
        tuple[float, float, float]
    ] = []  # in points: the start and the end of each name, and its height
    for k in np.argsort(-y, kind="stable"):
        if len(boxes) >= most or np.isnan(x[k]):
            continue
        text = literal(names[k], 24)
        at, level = width * (x[k] - left) / (right - left), height * (y[k] - bottom) / (top - bottom)
        size = _POINTS_A_LETTER * len(text)
        start = at + _GAP if at + _GAP + size < width else at - _GAP - size
        if any(
            start < end + _GAP and first < start + size + _GAP and abs(level - other) < 10
            for first, end, other in boxes
        ):
            continue
        boxes.append((start, start + size, level))
        side = 1 if start > at else -1
        place: dict[str, Any] = {
            "ha": "left" if side > 0 else "right",
            "va": "center",
            "textcoords": "offset points",
        }
        ax.annotate(text, (x[k], y[k]), xytext=(side * _GAP, 0), fontsize="small", **place)


def _bins(values: np.ndarray, count: int) -> np.ndarray:
    return ((values - values.min()) / (np.ptp(values) or 1) * count).astype(np.int64)


def capped(heights: np.ndarray) -> np.ndarray:
    """Put the infinite heights of p = 0 just above all the others."""
    return np.minimum(heights, 1.05 * heights[np.isfinite(heights)].max(initial=10))


def limit_to_informative(ax: "Axes", values: np.ndarray, intervals: np.ndarray) -> None:
    """An interval ten times as wide as the median runs off the x axis, so that it does not squeeze the others."""
    widths = np.nan_to_num(np.ptp(intervals, axis=1))
    is_vague = (widths > 10 * np.median(widths)) & (intervals[:, 0] <= 0) & (intervals[:, 1] >= 0)
    if is_vague.any() and np.median(widths) > 0:
        ends = np.concatenate([[0], values[~is_vague], intervals[~is_vague].ravel()])
        low, high = np.nanmin(ends), np.nanmax(ends)
        ax.set_xlim(low - (high - low) / 10, high + (high - low) / 10)
