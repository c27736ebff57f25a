"""Finds the columns that can be told from their knockoffs. Nothing here looks at y."""

import numpy as np

from tpcm import _core
from tpcm._checks import Array
from tpcm._data import Table
from tpcm.inference._proxies import Columns, find_proxies

# The squared residuals of a column and of its copy must differ by this factor, and by these standard errors.
_FACTOR, _ERRORS = 1.15, 4
_MAX_PAIRS = 32


def poor_knockoffs(x: Table, copies: Array, wanted: Array, run: _core.Run) -> Array:
    """Those of the `wanted` columns that the others predict clearly better, or worse, than their copies.

    Such a column can stand in for a cause where its copy cannot. Swapping any column with its copy leaves the
    answer as it is, so under the true law the knockoff filter stays exact without them.
    """
    columns = Columns(x)
    real, copy = columns.filled, Columns(Table(copies, None, x.levels)).filled
    scale = np.hypot(real.std(axis=0), copy.std(axis=0))
    real, copy = ((part - part.mean(axis=0)) / np.where(scale > 0, scale, 1) for part in (real, copy))
    own, poor = [columns.expand(j) for j in wanted[:, None]], np.zeros(len(wanted), dtype=bool)
    for i, proxies in enumerate(find_proxies(real + copy, own, own, run)[0]):
        near = proxies.columns[: min(_MAX_PAIRS, len(real) // 20)]
        given, pair = (np.hstack([real[:, j], copy[:, j]]) for j in (near, own[i]))
        residuals = pair - given @ np.linalg.lstsq(given.T @ given, given.T @ pair, 1e-10)[0]
        # The small constant keeps rounding errors from deciding.
        a, b = (residuals**2).reshape(len(real), 2, -1).sum(axis=2).T + 1e-12
        apart = max(a.sum(), b.sum()) > _FACTOR * min(a.sum(), b.sum())
        poor[i] = apart and abs(a.sum() - b.sum()) > _ERRORS * np.linalg.norm(a - b)
    return wanted[poor]
