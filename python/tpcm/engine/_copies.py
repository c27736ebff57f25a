"""Rows that are exact copies, as oversampling or a join makes them.

Independent rows can be equal too, in a table of few categories. Then many more differ in just one column.
"""

from collections.abc import Sequence

import numpy as np

from tpcm.data._checks import Array

# Equal rows are copies if they are so many times as many as chance suggests. X may predict y well.
_COPY_EXCESS = 5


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


def _chance_explains(columns: Sequence[Array], keys: Array, distinct: Array, is_repeated: Array) -> bool:
    """`distinct` has the first row of each kind. The last column is y."""
    excess, copies = _COPY_EXCESS, _equal_pairs(keys)
    near_pairs, ties, has_neighbour = [], [], np.zeros(len(distinct), bool)
    for number, column in enumerate(columns):
        hashes = _hashes(column, number)
        near_pairs.append(_equal_pairs(keys - hashes) - copies)
        ties.append(_equal_pairs(hashes[distinct]))
        _, kinds, counts = np.unique((keys - hashes)[distinct], return_inverse=True, return_counts=True)
        # A column of measurements parts nearly any two rows, which makes no neighbours of them.
        has_neighbour |= (counts[kinds] > 1) & (ties[-1] >= len(distinct))
    # The pairs that differ in one column suggest how many agree in it too. y is also asked by itself.
    pairs = len(distinct) * (len(distinct) - 1) / 2
    odds = np.maximum((pairs + 1) / (np.array(ties) + 1) - 1, 1e-300)
    expected = max(sum(near_pairs) / odds.sum(), near_pairs[-1] / odds[-1])
    # Where columns go together closely that is too few, but chance repeats a row only among rows much like it.
    return bool(copies <= excess * expected or has_neighbour[is_repeated].mean() > 0.5)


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
    _, first, numbers, counts = np.unique(keys, return_index=True, return_inverse=True, return_counts=True)
    if len(first) == len(keys) or _chance_explains(columns, keys, first, counts > 1):
        return None
    return np.asarray(np.argsort(np.argsort(first))[numbers])
