"""Rows that share a label are dependent: visits of a person, members of a family, pupils of a school."""

from typing import Any

import numpy as np

from tpcm.data._checks import Array, warn
from tpcm.data._columns import is_missing
from tpcm.options._policy import policy


def as_row_groups(labels: Any, n: int) -> Array | None:
    """Numbers from 0, in order of first appearance. None if no two rows share a label."""
    if labels is None:
        return None
    given = np.asarray(labels, dtype=object)
    if given.shape not in ((n,), (n, 1)):
        raise ValueError(
            f"row_groups must hold one label for each of the {n} rows, but has shape {given.shape}; pass a "
            "column's values, not its name"
        )
    numbers: dict[Any, int] = {}
    for row, label in enumerate(given.ravel()):
        if is_missing(label):
            raise ValueError(
                f"row_groups is missing at row {row}; give such a row a label of its own, or drop it"
            )
        numbers.setdefault(label, len(numbers))
    if len(numbers) == n:
        return None
    if len(numbers) < policy.min_rows:
        raise ValueError(
            f"row_groups has only {len(numbers)} labels, and the test needs {policy.min_rows} independent groups; "
            "pass a factor with so few levels in covariates= instead"
        )
    groups = np.array([numbers[label] for label in given.ravel()])
    if (effective := n**2 / np.sum(np.bincount(groups) ** 2)) < policy.few_row_groups:
        warn(
            f"row_groups has in effect only {effective:.0f} independent groups, so no p-value can be very small; "
            "if only their means differ, pass the labels in covariates= instead"
        )
    return groups


def one_of_each(groups: Array, rng: np.random.Generator) -> Array:
    """A random row of each group, ascending."""
    order = rng.permutation(len(groups))
    return np.sort(order[np.unique(groups[order], return_index=True)[1]])
