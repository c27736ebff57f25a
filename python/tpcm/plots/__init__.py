"""Plots of results. Each function draws on `ax`, or on a new figure, and returns the Axes.

Save one with `ax.figure.savefig(path)`. To show one in a window, pass `ax=pyplot.gca()`.
"""

from ._effect import effect
from ._genome import manhattan, resolutions
from ._locus import calibration, locus
from ._results import gains, importances, qq, volcano

__all__ = [
    "calibration",
    "effect",
    "gains",
    "importances",
    "locus",
    "manhattan",
    "qq",
    "resolutions",
    "volcano",
]
