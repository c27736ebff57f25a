"""Finds the columns that can be told from their knockoffs. Nothing here looks at y."""

import numpy as np

from tpcm.data._checks import Array
from tpcm.data._table import Table, mean_filled, one_hot

# A knockoff is poor if its squared residuals and its column's differ by this factor, and beyond chance.
_KNOCKOFF_FACTOR = 1.15
_KNOCKOFF_ERRORS = 4
# Those residuals are on so many other pairs, while the regression stays small for the rows.
_KNOCKOFF_PAIRS = 32
_KNOCKOFF_ROWS_PER_PAIR = 20


def poor_knockoffs(x: Table, copies: Array, wanted: Array) -> Array:
    """Those of the `wanted` columns that the others predict clearly better, or worse, than their copies.

    Such a column can stand in for a cause where its copy cannot. Swapping any column with its copy leaves the
    answer as it is, so under the true law the knockoff filter stays exact without them.
    """
    values, source = one_hot(x.values, x.levels)
    real, copy = mean_filled(values), mean_filled(one_hot(copies, x.levels)[0])
    scale = np.hypot(real.std(axis=0), copy.std(axis=0))
    real, copy = ((part - part.mean(axis=0)) / np.where(scale > 0, scale, 1) for part in (real, copy))
    sums = real + copy
    sums /= np.maximum(np.linalg.norm(sums, axis=0), 1e-300)
    n_pairs = min(_KNOCKOFF_PAIRS, len(real) // _KNOCKOFF_ROWS_PER_PAIR)

    def is_poor(j: int) -> bool:
        of_variable, others = np.flatnonzero(source == j), np.flatnonzero(source != j)
        closeness = np.abs(sums.T @ sums[:, of_variable]).max(axis=1)
        near = others[np.argsort(-closeness[others], kind="stable")[:n_pairs]]
        given, pair = (np.hstack([real[:, columns], copy[:, columns]]) for columns in (near, of_variable))
        residuals = pair - given @ np.linalg.lstsq(given.T @ given, given.T @ pair, 1e-10)[0]
        # The small constant keeps rounding errors from deciding.
        a, b = (residuals**2).reshape(len(real), 2, -1).sum(axis=2).T + 1e-12
        is_apart = max(a.sum(), b.sum()) > _KNOCKOFF_FACTOR * min(a.sum(), b.sum())
        return bool(is_apart and abs(a.sum() - b.sum()) > _KNOCKOFF_ERRORS * np.linalg.norm(a - b))

    return wanted[[is_poor(j) for j in wanted]]
