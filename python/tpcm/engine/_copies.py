"""Rows that are exact copies, as oversampling or a join makes them.

Independent rows can be equal too, in a table of few categories. Then many more differ in just one column.
"""

from collections.abc import Sequence

import numpy as np

from tpcm._checks import Array
from tpcm.inference._policy import policy


def _equal_pairs(keys: Array) -> float:
    counts = np.unique(keys, return_counts=True)[1].astype(float)
    return float(counts @ (counts - 1) / 2)


def _hashes(column: Array, number: int) -> Array:
    """Sixty-four bits for each entry. Those of a row are summed, so that any one can be taken out again."""
    bits = np.where(np.isnan(column), np.inf, column + 0.0).astype(np.float64).view(np.uint64) + np.uint64(
        number
    )
    for shift, odd in (
        (32, 0xBF58476D1CE4E5B9),
        (29, 0x94D049BB133111EB + 2 * number),
        (32, 0x9E3779B97F4A7C15),
    ):
        bits = (bits ^ bits >> np.uint64(shift)) * np.uint64(odd)
    return np.asarray(bits)


def _copies_by_chance(columns: Sequence[Array], keys: Array, copies: float, distinct: Array) -> float:
    """The equal pairs that the nearly equal ones suggest, were the column that parts them independent of the rest.

    The last column is y, which is also asked by itself, since X's may go together closely.
    """
    pairs = len(distinct) * (len(distinct) - 1) / 2
    near, odds = [], []
    for number, column in enumerate(columns):
        hashes = _hashes(column, number)
        near.append(_equal_pairs(keys - hashes) - copies)
        # One pair more, so that a column with no ties has finite odds of differing.
        odds.append((pairs + 1) / (_equal_pairs(hashes[distinct]) + 1) - 1)
    return max(sum(near) / max(sum(odds), 1e-300), near[-1] / max(odds[-1], 1e-300))


def find_copies(x_columns: Sequence[Array], y: Array) -> Array | None:
    """A number for each row, in order of first appearance, that its copies share. None if chance explains them.

    `y` is (rows, parts).
    """
    columns = [
        *x_columns,
        np.unique(y, axis=0, return_inverse=True)[1].ravel() if y.shape[1] > 1 else y[:, 0],
    ]
    keys = np.zeros(len(y), np.uint64)
    for count, number in enumerate(reversed(range(len(columns))), 1):
        keys += _hashes(columns[number], number)
        # Most tables are cleared by their first few columns.
        if count.bit_count() == 1 and len(np.unique(keys)) == len(keys):
            return None
    _, first, numbers = np.unique(keys, return_index=True, return_inverse=True)
    copies = _equal_pairs(keys)
    if copies == 0 or copies <= policy.dependence.copy_excess * _copies_by_chance(
        columns, keys, copies, first
    ):
        return None
    return np.asarray(np.argsort(np.argsort(first))[numbers])
