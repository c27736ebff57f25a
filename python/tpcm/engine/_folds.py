"""Who trains and who is tested. Each plan divides every stratum of y in the same proportion.

A group of dependent rows stays whole.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from numbers import Integral
from typing import Any

import numpy as np

from tpcm.data._checks import Array, check_number
from tpcm.options._policy import policy
from tpcm.outcomes import Outcome


@dataclass(frozen=True)
class Fold:
    """Row numbers, ascending."""

    train: Array
    test: Array
    is_cyclic: bool = False


def _shuffled_strata(y: Outcome, rng: np.random.Generator) -> list[Array]:
    return y.strata(rng.permutation(len(y.values)))


def _deal_groups(y: Outcome, shares: Array, rng: np.random.Generator) -> Array:
    """Each row's part. A group joins the part that is furthest short of its share of the group's rarest stratum."""
    assert y.row_groups is not None
    groups = np.unique(y.row_groups, return_inverse=True)[1]
    part_of, sizes = np.full(groups.max() + 1, -1), np.bincount(groups)
    if len(sizes) < 2 * len(shares):
        raise ValueError(
            f"{len(sizes)} row groups are too few for {len(shares)} folds; use at most {len(sizes) // 2}"
        )
    for rows in sorted(_shuffled_strata(y, rng), key=len):
        counts = np.bincount(groups[rows], minlength=len(sizes))
        held = np.bincount(part_of[part_of >= 0], counts[part_of >= 0], len(shares)).astype(float)
        for group in groups[rows]:
            if part_of[group] < 0:
                part_of[group] = np.argmin(held / shares)
                held[part_of[group]] += counts[group]
    if len(np.unique(part_of)) < len(shares):
        raise ValueError("the row groups are too unequal to give each fold some rows; use fewer folds")
    return np.asarray(part_of[groups])


def one_split(y: Outcome, train_size: Any, rng: np.random.Generator) -> Fold:
    """`train_size` is a share of the rows, or their number."""
    n = len(y.values)
    is_count = isinstance(train_size, Integral) and int(train_size) > 1
    share = check_number("train_size", train_size / n if is_count else train_size, 0, 1, closed=False)
    trains = np.zeros(n, dtype=bool)
    if y.row_groups is not None:
        trains = _deal_groups(y, np.array([1 - share, share]), rng) == 1
    else:
        for rows in _shuffled_strata(y, rng):
            # Each side gets a row of the stratum, and a lone row is tested.
            count = min(max(round(share * len(rows)), 1), len(rows) - 1)
            trains[rows[:count]] = True
    fold = Fold(np.flatnonzero(trains), np.flatnonzero(~trains))
    if min(len(fold.train), len(fold.test)) < policy.min_part:
        raise ValueError(
            f"too few rows: train_size={train_size} leaves {len(fold.train)} to train on and {len(fold.test)} to "
            f"test, and each part needs at least {policy.min_part}"
        )
    if np.ptp(y.values[fold.test]) == 0:
        raise ValueError("y is constant on the test rows, so nothing can be tested; use more rows")
    return fold


def repeated_splits(y: Outcome, train_size: Any, n_splits: int, rng: np.random.Generator) -> Iterator[Fold]:
    """Each is drawn when it is asked for, so the first ones do not depend on `n_splits`."""
    return (one_split(y, train_size, rng) for _ in range(n_splits))


def _deal(y: Outcome, n_folds: int, rng: np.random.Generator) -> Array:
    if y.row_groups is not None:
        return _deal_groups(y, np.ones(n_folds), rng)
    labels = np.empty(len(y.values), dtype=np.int64)
    labels[np.concatenate(_shuffled_strata(y, rng))] = np.arange(len(labels)) % n_folds
    return labels


def cyclic_folds(y: Outcome, n_folds: int, rng: np.random.Generator) -> list[Fold]:
    """Every row is tested once, by a fit to the folds that follow its own, up to half-way round.

    So of any two folds, only one trains the other; unless there are just two.
    """
    labels, folds = _deal(y, n_folds, rng), []
    for k in range(n_folds):
        # Of two folds that lie opposite, the first has the second.
        reach = max(1, n_folds // 2 if 2 * k < n_folds else (n_folds - 1) // 2)
        ahead = (labels - k) % n_folds
        folds.append(
            Fold(np.flatnonzero((ahead > 0) & (ahead <= reach)), np.flatnonzero(ahead == 0), is_cyclic=True)
        )
    return folds


def k_folds(y: Outcome, n_folds: int, rng: np.random.Generator) -> list[Fold]:
    """Every row is tested once, by a fit to all other folds."""
    labels = _deal(y, n_folds, rng)
    return [Fold(np.flatnonzero(labels != k), np.flatnonzero(labels == k)) for k in range(n_folds)]


def in_row_order(parts: Sequence[Array], folds: Sequence[Fold]) -> Array:
    """One array from each fold's own, whose first axis is that fold's test rows."""
    if len(parts) == 1:
        return parts[0]
    rows = np.sort(np.concatenate([fold.test for fold in folds]))
    out = np.empty((len(rows), *parts[0].shape[1:]), dtype=parts[0].dtype, order="F")
    for part, fold in zip(parts, folds, strict=True):
        out[np.searchsorted(rows, fold.test)] = part
    return out


def fold_labels(folds: Sequence[Fold]) -> Array:
    return in_row_order([np.full(len(fold.test), k) for k, fold in enumerate(folds)], folds)
