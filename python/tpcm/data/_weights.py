"""Sampling weights."""

from typing import Any

import numpy as np

from tpcm.data._checks import Array, warn
from tpcm.data._columns import as_series, read_column
from tpcm.options._policy import policy


def effective_rows(weights: Array) -> float:
    """Kish's number of unweighted rows that would say as much."""
    return float(weights.sum() ** 2 / (weights @ weights))


def as_weights(given: Any, n: int) -> Array:
    """With a largest of 1."""
    series = as_series(given)
    if series.shape != (n,):
        raise ValueError(
            f"sample_weight must hold one number for each of the {n} rows, but has shape {series.shape}"
        )
    weights, levels, _ = read_column(series, "sample_weight")
    if levels is not None:
        raise ValueError(f"sample_weight must hold numbers, not labels such as {levels[0]!r}")
    for fault, is_faulty in (
        ("missing", np.isnan(weights)),
        ("negative", weights < 0),
        ("infinite", np.isinf(weights)),
    ):
        if is_faulty.any():
            raise ValueError(
                f"sample_weight is {fault} at row {is_faulty.argmax()}; give it a weight, or 0 to leave it out"
            )
    if not weights.any():
        raise ValueError("sample_weight is zero in all rows, so no row counts; give some a positive weight")
    weights = weights / weights.max()
    if (count := np.count_nonzero(weights)) < policy.min_rows:
        raise ValueError(
            f"sample_weight is zero in all but {count} rows, and the test needs {policy.min_rows}"
        )
    if effective_rows(weights) < policy.few_rows <= count:
        warn(
            f"the weights are so uneven that in effect there are only {effective_rows(weights):.0f} rows, too few for "
            "accurate p-values; trim the largest weights"
        )
    return weights


def rows_by_weight(weights: Array) -> Array:
    """A systematic sample in proportion to the weights, which stands for the population. Heavy rows repeat."""
    count = max(round(effective_rows(weights)), min(len(weights), policy.min_rows))
    return np.searchsorted(np.cumsum(weights), (np.arange(count) + 0.5) * weights.sum() / count)
