"""Lay contigs end to end on one axis."""

import re
from typing import TYPE_CHECKING, Any

import numpy as np

from tpcm.plots._canvas import literal

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_AFTER_AUTOSOMES = {"X": 1, "Y": 2, "XY": 3, "M": 4, "MT": 4}


def factorize(contigs: Any) -> tuple[list[str], np.ndarray]:
    """Return the distinct names, and each row's index into them. Runs of one name are handled at once."""
    values = np.asarray(contigs)
    if len(values) == 0:
        return [], np.zeros(0, dtype=np.intp)
    starts = np.flatnonzero(np.r_[True, values[1:] != values[:-1]])
    index: dict[str, int] = {}
    codes = [index.setdefault(_name(value), len(index)) for value in values[starts].tolist()]
    return list(index), np.repeat(codes, np.diff(starts, append=len(values)))


def _name(value: object) -> str:
    return str(int(value) if isinstance(value, float) and value.is_integer() else value)


def _short(name: str) -> str:
    return re.sub(r"^chr(?=.)", "", name, flags=re.IGNORECASE)


def _natural_order(name: str) -> tuple[int, list[Any]]:
    short = _short(name)
    rank = 0 if short.isdecimal() else _AFTER_AUTOSOMES.get(short.upper(), 5)
    return rank, [int(part) if i % 2 else part for i, part in enumerate(re.split(r"(\d+)", short))]


class GenomeAxis:
    """An axis in megabases. A lone contig keeps its own coordinates."""

    def __init__(self, names: list[str], codes: np.ndarray, positions: np.ndarray) -> None:
        placed = positions > 0
        low, high = np.full(len(names), np.inf), np.zeros(len(names))
        np.minimum.at(low, codes[placed], positions[placed] / 1e6)
        np.maximum.at(high, codes[placed], positions[placed] / 1e6)
        order = sorted(np.flatnonzero(high > 0), key=lambda i: _natural_order(names[i]))
        self.names = [names[i] for i in order]
        low, self._lengths = low[order], (high - low)[order]
        self._gap = (self._lengths.sum() or 1e-3) * min(0.005, 0.2 / max(len(order), 1))
        steps = self._lengths + self._gap
        self._starts = low if len(order) == 1 else np.cumsum(steps) - steps
        self._offsets = dict(zip(self.names, self._starts - low, strict=True))

    def locate(self, names: list[str], codes: np.ndarray, positions: np.ndarray) -> np.ndarray:
        """Return coordinates, with NaN for rows that have no position or whose contig has none."""
        offsets = np.array([self._offsets.get(name, np.nan) for name in names])
        return np.where(positions > 0, offsets[codes] + positions / 1e6, np.nan)

    def is_odd(self, x: np.ndarray) -> np.ndarray:
        return np.searchsorted(self._starts - self._gap / 2, x) % 2 == 0

    def draw(self, ax: "Axes", shade: bool = False) -> None:
        if not self.names:
            ax.set_xticks([])
            return
        ends = self._starts + self._lengths
        span = ends[-1] - self._starts[0] + self._gap
        ax.set_xlim(self._starts[0] - 0.01 * span, ends[-1] + 0.01 * span)
        if len(self.names) == 1:
            ax.set_xlabel(f"Position on chromosome {literal(_short(self.names[0]))} (Mb)")
            ax.ticklabel_format(axis="x", useOffset=False)
            return
        labels = [literal(_short(name), 16) for name in self.names]
        centres = self._starts + self._lengths / 2
        upright = np.median([len(label) for label in labels]) > 3
        points = ax.bbox.width * 72 / ax.figure.dpi / span
        shown, edge = [], -np.inf
        for i, label in enumerate(labels):  # leave out the labels that would collide
            half = (5 if upright else 2.5 * len(label) + 0.5) / points
            if centres[i] - half >= edge:
                shown.append(i)
                edge = centres[i] + half
        ax.set_xticks(centres[shown], [labels[i] for i in shown], fontsize=8, rotation=90 if upright else 0)
        ax.set_xlabel("Chromosome")
        if shade:
            bands = np.column_stack([self._starts - self._gap / 2, self._lengths + self._gap])[1::2].tolist()
            ax.broken_barh(bands, (0, 1), transform=ax.get_xaxis_transform(), color="#f0f2f4", zorder=0)
