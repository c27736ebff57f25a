"""Groups of columns."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from tpcm.data._checks import Array, check_count, check_number
from tpcm.data._genotype_codes import without_missing_calls
from tpcm.data._table import Table, as_table, check_finite, mean_filled
from tpcm.options._docstrings import fill_doc


@dataclass(frozen=True)
class Groups:
    names: Array  # in order of first appearance
    members: list[Array]  # each group's columns, ascending
    of_column: Array


def _is_mapping(labels: Any, x: Table) -> bool:
    """A pandas series is one if its index holds the columns' names, or could have been meant to."""
    if not hasattr(labels, "iloc") or np.ndim(labels) != 1:
        return isinstance(labels, Mapping)
    named = x.labels is not None and any(isinstance(key, str) for key in labels.index)
    return named or set(x.names) <= set(map(str, labels.index))


def as_groups(labels: Any, x: Table) -> Groups:
    names, p = x.names, len(x.levels)
    if labels is None:
        return Groups(np.array(names, dtype=object), list(np.arange(p)[:, None]), np.arange(p))
    if _is_mapping(labels, x):
        by_name = {str(name): label for name, label in labels.items()}
        if absent := [name for name in names if name not in by_name]:
            raise ValueError(f"groups has no label for column {absent[0]!r}; map each column name to a label")
        labels = [by_name[name] for name in names]
    if isinstance(labels, str) or not hasattr(labels, "__len__") or len(labels) != p:
        raise ValueError(f"groups must hold one label for each of X's {p} columns")
    labels = labels.tolist() if hasattr(labels, "tolist") else list(labels)
    if any(label is None or isinstance(label, list) or label != label for label in labels):
        raise ValueError(
            "groups must hold one label, such as a number or a name, for each column; none missing"
        )
    number = {label: i for i, label in enumerate(dict.fromkeys(labels))}
    of_column = np.array([number[label] for label in labels])
    members = np.split(np.argsort(of_column, kind="stable"), np.cumsum(np.bincount(of_column))[:-1])
    return Groups(np.fromiter(number, dtype=object, count=len(number)), members, of_column)


def groups_by_distance(positions: Any, width: float, chromosomes: Any = None) -> Array:
    """Group columns by their positions, in bins `[k * width, (k + 1) * width)` of each chromosome.

    Parameters
    ----------
    positions : array-like of shape (n_features,)
        Each column's.
    width : float
        Of a bin, in the same unit.
    chromosomes : array-like of shape (n_features,), default=None
        None takes all columns to lie on one.

    Returns
    -------
    ndarray of shape (n_features,)
        A label for each column, to pass as `groups`.
    """
    width = check_number("width", width, closed=False)
    positions = np.asarray(positions, dtype=np.float64)
    if positions.ndim != 1 or not np.isfinite(positions).all():
        raise ValueError("positions must be one finite number for each column")
    contigs = np.zeros(len(positions)) if chromosomes is None else np.asarray(chromosomes)
    if contigs.shape != positions.shape:
        raise ValueError(f"there are {len(positions)} positions, but chromosomes has shape {contigs.shape}")
    number: dict[tuple[Any, float], int] = {}
    keys = zip(contigs.tolist(), (positions // width).tolist(), strict=True)
    return np.array([number.setdefault(key, len(number)) for key in keys], dtype=np.int64)


@fill_doc
def groups_by_ld(X: Any, r2: float = 0.5, max_size: int = 100) -> Array:
    """Group adjacent columns by their correlation. The groups depend on X alone, so all rows may be used.

    Parameters
    ----------
    $model_X
    r2 : float, default=0.5
        A group ends where no pair across the boundary has this squared correlation.
    max_size : int, default=100
        Pairs up to so many columns apart count. A longer run is cut at its weakest boundary.

    Returns
    -------
    ndarray of shape (n_features,)
        A label for each column, to pass as `groups`.
    """
    r2, max_size = check_number("r2", r2, 0, 1), check_count("max_size", max_size)
    z = mean_filled(without_missing_calls(check_finite(as_table(X), "X")).rows().values)
    z = z - z.mean(axis=0)
    z /= np.maximum(np.linalg.norm(z, axis=0), 1e-300)
    p = z.shape[1]
    link = np.zeros(p)  # link[j]: the strongest pair across the boundary before column j
    reach = np.zeros(p)  # reach[j]: column j's strongest partner at least `lag` columns on
    for lag in range(min(max_size, p - 1), 0, -1):
        reach[:-lag] = np.maximum(reach[:-lag], np.einsum("ij,ij->j", z[:, :-lag], z[:, lag:]) ** 2)
        link[lag:] = np.maximum(link[lag:], reach[:-lag])
    labels = np.empty(p, dtype=np.int64)
    start = label = 0
    while start < p:
        ahead = np.append(link[start + 1 :], -1)[:max_size]
        weak = np.flatnonzero(ahead < r2)
        size = 1 + int(weak[0] if len(weak) else len(ahead) - 1 - ahead[::-1].argmin())
        labels[start : start + size] = label
        start, label = start + size, label + 1
    return labels
