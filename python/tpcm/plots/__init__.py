"""Plots of results. Each function draws on `ax`, or on a new figure, and returns the Axes.

Save one with `ax.figure.savefig(path)`. To show one in a window, pass `ax=pyplot.gca()`.
"""

from ._genome import manhattan, resolutions
from ._results import importances, qq, volcano

__all__ = ["importances", "manhattan", "qq", "resolutions", "volcano"]
