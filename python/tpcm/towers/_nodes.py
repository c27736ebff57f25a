"""The one node format that every tree library is translated into."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from tpcm._core import Link


@dataclass(frozen=True)
class Ensemble:
    """A sum of trees: `link(offset + the sum of one leaf value a tree)`.

    Tree t owns nodes `tree_start[t]:tree_start[t + 1]`, its root first. Child indices count from the
    tree's root, and a child comes after its parent. Node i owns `cuts[cut_start[i]:cut_start[i + 1]]`,
    ascending, and sends the float64 value x to `high[i]` if an odd number of them are `< x`, else to
    `low[i]`. A plain split has one cut; a set of categories has one at each end of each run of codes; a
    node with no cut sends every number low. NaN goes high where `missing_high[i]`.
    """

    n_features: int
    tree_start: NDArray[np.int64]  # (trees + 1,)
    feature: NDArray[np.int32]  # (nodes,), -1 at a leaf
    low: NDArray[np.int32]  # (nodes,)
    high: NDArray[np.int32]  # (nodes,)
    missing_high: NDArray[np.uint8]  # (nodes,)
    value: NDArray[np.float64]  # (nodes,), read at leaves; learning rates and averaging are folded in
    cut_start: NDArray[np.int64]  # (nodes + 1,)
    cuts: NDArray[np.float64]
    offset: float = 0.0
    link: Link = Link.identity
