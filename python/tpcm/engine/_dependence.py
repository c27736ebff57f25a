"""Finds dependent rows that the user did not name, and makes row groups of them."""

from dataclasses import replace

import numpy as np

from tpcm.data._checks import Array, warn
from tpcm.data._table import mean_filled, one_hot
from tpcm.engine._copies import find_copies
from tpcm.engine._factors import factor_codes, level_means, with_commonest_levels
from tpcm.engine._problem import Problem
from tpcm.engine._serial import serial_correlation
from tpcm.options._policy import policy
from tpcm.outcomes._survival import Survival
from tpcm.runtime._threads import make_run

_IF_INDEPENDENT = "if the rows are independent, give each its own label, such as its number, in row_groups="
_SERIAL_ROWS = 50_000  # serial correlation is sought in the first so many rows


def _y_columns(problem: Problem) -> Array:
    y = problem.y
    return np.column_stack([y.time, y.event]) if isinstance(y, Survival) else y.numbers[:, None]


def _groups_of_copies(problem: Problem, least_groups: int) -> Array | None:
    groups = find_copies([*problem.x.values.T, *problem.covariates.values.T], _y_columns(problem))
    if groups is None:
        return None
    n_groups = groups.max() + 1
    message = f"{problem.n - n_groups} of {problem.n} rows repeat an earlier row, more than chance explains"
    if n_groups < least_groups:
        warn(f"{message}; if they are copies the p-values are too small, so pass each distinct row once")
        return None
    warn(f"{message}, so each row and its copies are taken as one row group; {_IF_INDEPENDENT}")
    return groups


def _within_levels(columns: Array, codes: Array) -> Array:
    left = np.array([column - level_means(column, codes) for column in mean_filled(1.0 * columns).T]).T
    return np.where(np.abs(left) > 1e-12 * np.nanmax(np.abs(1.0 * columns), axis=0), left, 0)


def _blocks(problem: Problem, least_groups: int, n_jobs: int | None) -> Array | None:
    table = problem.x.beside(problem.covariates)
    y = problem.y
    first_rows = slice(_SERIAL_ROWS)
    y_columns = y.values[:, None] == np.unique(y.values) if y.has_many_outputs else y.numbers[:, None]
    table, y_columns = table.rows(first_rows), y_columns[first_rows]
    if factors := factor_codes(table):
        # Rows that are sorted by such a factor are independent within its levels.
        table = with_commonest_levels(table, factors)
    x_columns, source = one_hot(table.values, table.levels)
    for codes in factors.values():
        x_columns, y_columns = (_within_levels(columns, codes) for columns in (x_columns, y_columns))
    found = serial_correlation(x_columns, source, len(problem.x.levels), y_columns, make_run(n_jobs))
    if found is None:
        return None
    count = max(problem.n // found.block_rows, least_groups)
    message = (
        f"neighbouring rows are alike in both y and {table.names[found.variable]}, as in a time series or in sorted "
        f"clusters, and this autocorrelation multiplies a test's variance by about {found.inflation:.1f}"
    )
    if 2 * count > problem.n:
        warn(f"{message}; the rows are too few to allow for it, so the p-values are too small")
        return None
    too_short = ", which may be too short to allow for all of it" * (count * found.block_rows > problem.n)
    too_few = " With so few, no p-value can be very small." * (count < policy.few_row_groups)
    warn(
        f"{message}. So {count} blocks of neighbouring rows are taken as row groups{too_short}.{too_few} "
        f"Pass any clusters in row_groups=, or model the changes of a series in the place of its levels; "
        f"{_IF_INDEPENDENT}"
    )
    return np.arange(problem.n) * count // problem.n


def with_found_row_groups(problem: Problem, n_folds: int, n_jobs: int | None) -> Problem:
    """Copies are one group. If the distinct rows are correlated along the table, blocks of them are."""
    least_groups = max(policy.min_rows, 2 * n_folds)
    groups = _groups_of_copies(problem, least_groups)
    distinct = problem if groups is None else problem.rows(np.unique(groups, return_index=True)[1])
    if (blocks := _blocks(distinct, least_groups, n_jobs)) is not None:
        groups = blocks if groups is None else blocks[groups]
    return problem if groups is None else replace(problem, y=replace(problem.y, row_groups=groups))
