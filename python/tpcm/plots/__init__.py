"""Plots of results. Each function draws on `ax`, or on a new figure, and returns the Axes.

Save one with `ax.figure.savefig(path)`. To show one in a window, pass `ax=pyplot.gca()`.
"""

from tpcm.plots._effect import effect
from tpcm.plots._genome import manhattan, resolutions
from tpcm.plots._locus import calibration, locus
from tpcm.plots._results import gains, importances, qq, volcano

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
