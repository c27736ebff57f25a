"""What the readers share: exact boundaries, and the step from a library's splits to cuts."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from tpcm._core import Link
from tpcm.data._table import Levels
from tpcm.towers._nodes import Ensemble

Floats = NDArray[np.float64]
Integers = NDArray[np.integer[Any]]
Mask = NDArray[np.bool_]


class Unsupported(Exception):
    """The model has no exact translation. The message names the option at fault."""


class Cells(NamedTuple):
    """A column that takes few values in the model's eyes: x in `(edges[i - 1], edges[i]]` is `seen[i]`."""

    edges: Floats  # (m,), ascending
    seen: Floats  # (m + 1,), NaN where the model treats x as missing


class CategorySets(NamedTuple):
    """The categorical splits, with one (owner, code) pair for each member of each set."""

    is_categorical: Mask  # (nodes,)
    owner: Integers  # (members,), nodes counted over all trees
    code: Integers  # (members,)
    members_go_right: bool


class _Routes(NamedTuple):
    """Splits that a single cut cannot express."""

    nodes: Integers  # (k,)
    edges: Floats  # (k, m), each row ascending
    right: Mask  # (k, m + 1), the side taken below, between and above the edges


@dataclass
class Trees:
    """All nodes of a model, tree after tree. A plain split sends `x > cut` right."""

    sizes: Integers  # (trees,)
    feature: Integers  # (nodes,), -1 at a leaf
    left: Integers  # (nodes,), counted from the tree's root
    right: Integers
    missing_right: Mask
    value: Floats
    cut: Floats  # (nodes,), may be infinite
    sets: CategorySets | None = None
    _routes: list[_Routes] = field(default_factory=list)

    def recode(self, columns: Mapping[int, Cells], zero_is_missing: Mask | None = None) -> None:
        """Make the splits on these columns act on what the model sees. Needed for every categorical split.

        `zero_is_missing` marks the nodes that send a seen 0 the way of NaN.
        """
        if not columns:
            return
        if self.sets is not None:
            # A member's key is owner * stride + code. No set holds the code stride - 1, which thus stands
            # for all that are out of range; the last key keeps searches inside the array.
            stride = int(self.sets.code.max(initial=0)) + 2
            keys = np.sort(self.sets.owner.astype(np.int64) * stride + self.sets.code)
            keys = np.append(keys, np.iinfo(np.int64).max)
        for column, (edges, seen) in columns.items():
            nodes = np.flatnonzero(self.feature == column)
            if nodes.size == 0:
                continue
            right = seen > self.cut[nodes, None]
            if self.sets is not None:
                code = np.where((seen >= 0) & (seen < stride), seen, stride - 1).astype(np.int64)
                wanted = nodes[:, None] * stride + code
                by_set = (keys[np.searchsorted(keys, wanted)] == wanted) == self.sets.members_go_right
                right = np.where(self.sets.is_categorical[nodes, None], by_set, right)
            missing = np.isnan(seen)
            if zero_is_missing is not None:
                missing = missing | (zero_is_missing[nodes, None] & (seen == 0))
            right = np.where(missing, self.missing_right[nodes, None], right)
            self._routes.append(_Routes(nodes, np.broadcast_to(edges, (nodes.size, edges.size)), right))

    def treat_as_missing(self, where: Mask, above: float, up_to: float) -> None:
        """At the plain splits in `where`, send x in `(above, up_to]` the way of NaN. Call after `recode`."""
        where = where & (self.feature >= 0)
        for routes in self._routes:
            where[routes.nodes] = False
        nodes = np.flatnonzero(where)
        cut = self.cut[nodes, None]
        # A repeated edge makes an empty cell, which goes the way of the one before and so adds no cut.
        edges = np.where(np.isfinite(cut), cut, above)
        edges = np.sort(np.hstack([edges, np.broadcast_to([above, up_to], (nodes.size, 2))]), axis=1)
        x = np.hstack([edges, np.nextafter(edges[:, -1:], np.inf)])
        right = np.where((x > above) & (x <= up_to), self.missing_right[nodes, None], x > cut)
        self._routes.append(_Routes(nodes, edges, right))

    def to_ensemble(self, n_features: int, offset: float = 0.0, link: Link = Link.identity) -> Ensemble:
        is_split = self.feature >= 0
        plain = is_split & np.isfinite(self.cut)
        # `low` is the side of the smallest numbers, which need not be the library's left.
        swap = is_split & (self.cut == -np.inf)
        counts = plain.astype(np.int64)
        turns = [routes.right[:, 1:] != routes.right[:, :-1] for routes in self._routes]
        for routes, turn in zip(self._routes, turns, strict=True):
            plain[routes.nodes] = False
            swap[routes.nodes] = routes.right[:, 0]
            counts[routes.nodes] = turn.sum(axis=1)

        cut_start = starts(counts)
        plain_nodes = np.flatnonzero(plain)
        cuts = np.empty(cut_start[-1])
        cuts[cut_start[plain_nodes]] = self.cut[plain_nodes]
        for routes, turn in zip(self._routes, turns, strict=True):
            cuts[ranges(cut_start[routes.nodes], counts[routes.nodes])] = routes.edges[turn]

        low, high = self.left.astype(np.int32), self.right.astype(np.int32)
        swapped = np.flatnonzero(swap)
        low[swapped], high[swapped] = high[swapped], low[swapped]
        return Ensemble(
            n_features=n_features,
            tree_start=starts(self.sizes),
            feature=self.feature.astype(np.int32, copy=False),
            low=low,
            high=high,
            missing_high=(self.missing_right ^ swap).view(np.uint8),
            value=np.ascontiguousarray(self.value, dtype=np.float64),
            cut_start=cut_start,
            cuts=cuts,
            offset=float(offset),
            link=link,
        )


def starts(sizes: Integers) -> NDArray[np.int64]:
    """Where each of a run of blocks starts, and where the last one ends."""
    out = np.zeros(sizes.size + 1, dtype=np.int64)
    np.cumsum(sizes, out=out[1:])
    return out


def ranges(first: Integers, sizes: Integers) -> NDArray[np.int64]:
    """`arange(first[i], first[i] + sizes[i])` for every i, end to end."""
    start = starts(sizes)
    return np.arange(start[-1]) + np.repeat(first - start[:-1], sizes)


def set_bits(words: NDArray[np.uint32]) -> NDArray[np.intp]:
    """The positions of the ones in a bitset, least significant first."""
    return np.flatnonzero(np.unpackbits(words.astype("<u4").view(np.uint8), bitorder="little"))


def last_at_most(threshold: ArrayLike) -> Floats:
    """The largest float64 x with `float32(x) <= threshold`, for a vector of thresholds."""
    threshold = np.asarray(threshold, dtype=np.float64)
    with np.errstate(over="ignore", under="ignore"):
        single = threshold.astype(np.float32)
    return _last_rounding_to(_rank(single) - (single > threshold))


def last_below(threshold: ArrayLike) -> Floats:
    """The largest float64 x with `float32(x) < threshold`, for a vector of float32 thresholds."""
    return _last_rounding_to(_rank(np.asarray(threshold, dtype=np.float32)) - 1)


_RANK_OF_INFINITY = 0x7F800000


def _rank(single: NDArray[np.float32]) -> NDArray[np.int32]:
    """Number the float32 values in order, both zeros as 0: integer steps are far cheaper than `nextafter`."""
    bits = single.view(np.int32)
    return np.sign(bits) * (bits & 0x7FFFFFFF)


def _last_rounding_to(rank: Integers) -> Floats:
    """The largest float64 that rounds to the float32 of this rank; infinite at either end of the range."""
    rank = np.clip(rank, -_RANK_OF_INFINITY, _RANK_OF_INFINITY - 1).astype(np.int32, copy=False)
    this, following = ((np.abs(r) | (r & np.int32(-(2**31)))).view(np.float32) for r in (rank, rank + 1))
    middle = 0.5 * np.add(this, following, dtype=np.float64)  # exact, and never zero
    # A tie rounds to the even neighbour, so an odd value's last float64 is one step below the middle.
    bits = middle.view(np.int64)
    bits -= np.sign(bits) * ((rank & 1) * (rank < _RANK_OF_INFINITY - 1))
    return middle


def check_width(levels: Levels, n_features: int) -> None:
    if len(levels) != n_features:
        raise ValueError(f"the model takes {n_features} columns, not {len(levels)}")


def labelled_columns(levels: Levels) -> dict[int, Sequence[Any]]:
    return {column: labels for column, labels in enumerate(levels) if labels is not None}


def level_cells(seen: ArrayLike) -> Cells:
    """A column of codes 0..L-1 that the model sees as `seen[code]`."""
    seen = np.asarray(seen, dtype=np.float64)
    if seen.size == 0:  # a column with no categories is all NaN
        seen = np.array([np.nan])
    return Cells(np.arange(0.5, seen.size - 1, dtype=np.float64), seen)


def positions(labels: Iterable[Any], known: Iterable[Any]) -> Floats:
    """Each label's position among the known ones, or NaN."""
    position = {label: i for i, label in enumerate(known)}
    return np.array([position.get(label, np.nan) for label in labels], dtype=np.float64)


def codes_by_column(trees: Trees) -> dict[int, Floats]:
    """For each column with a categorical split, the codes that its sets name, ascending."""
    if trees.sets is None:
        return {}
    column_of_member = trees.feature[trees.sets.owner]
    return {
        int(column): np.unique(trees.sets.code[column_of_member == column]).astype(np.float64)
        for column in np.unique(trees.feature[trees.sets.is_categorical])
    }
