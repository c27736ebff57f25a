"""Turns tests into the result that users read."""

import numpy as np

from tpcm.data._checks import Array, listing, warn
from tpcm.data._table import Table
from tpcm.engine._block import Block
from tpcm.engine._fit import Fitted, describe
from tpcm.engine._problem import Problem
from tpcm.engine._step import Slopes, Tests
from tpcm.engine._x_fit import measure_x_model
from tpcm.inference._diagnostics import Diagnostics
from tpcm.inference._normal_scores import neg_log10_tail
from tpcm.inference._result import Result
from tpcm.options._policy import policy


def diagnose(fitted: Fitted, block: Block, test: Problem) -> tuple[Array, Diagnostics]:
    """Each group's leftover variance, and how well both models do on the test rows."""
    x_fit = measure_x_model(block.conditionals, test.x, test.groups)
    return x_fit.leftover, Diagnostics(
        regressor=describe(fitted.regressor.estimator),
        x_model=describe(fitted.x_model),
        candidates=fitted.candidates,
        regressor_r2=test.y.r_squared(fitted.regressor.scale.convert(block.tower.m)),
        x_log_likelihood=x_fit.log_likelihood,
        x_r2=x_fit.r2,
        x_calibration=x_fit.calibration,
        n_train=fitted.n_train,
        n_test=test.n,
        dropped_covariates=test.dropped,
    )


def tower_name(block: Block, sampled: bool) -> str:
    return block.tower.name + (", by draws" if sampled else "")


def warn_of_lost_rows(problem: Problem, tests: Tests) -> None:
    """One entry of `tests` for each group."""
    names, missing = np.array(problem.x.names), np.isnan(problem.x.values).sum(axis=0)
    proxies = np.unique(tests.gappiest_proxy[tests.gappiest_proxy >= 0])
    proxies = proxies[missing[proxies] > policy.lost_share * problem.n]
    if len(proxies):
        worst = proxies[missing[proxies].argmax()]
        others = listing(problem.groups.names[tests.gappiest_proxy == worst])
        likewise = f" (likewise {listing(names[proxies[proxies != worst]])})" if len(proxies) > 1 else ""
        warn(
            f"{names[worst]} is missing in {missing[worst] / problem.n:.0%} of the rows, where {others} could stand in "
            f"for it, so those rows are left out of their tests{likewise}; if you know that such a column does not "
            "matter, drop it"
        )
    is_scarce = (2 * missing > problem.n) & (missing < problem.n) & (problem.n - missing < policy.few_values)
    if is_scarce.any():
        warn(
            f"{listing(names[is_scarce])} has too few values to show what goes with it, so if it matters, another "
            "variable may be found in its place; drop it, or collect more of its values"
        )


def spreads_of(x: Table) -> Array:
    """The standard deviation of each one-hot column."""
    spreads: list[Array | list[float]] = []
    for values, levels in zip(x.values.T, x.levels, strict=True):
        seen = values[~np.isnan(values)]
        if levels is None:
            spreads.append([seen.std() if len(seen) else 0.0])
        else:
            shares = np.bincount(seen.astype(int), minlength=len(levels)) / max(len(seen), 1)
            spreads.append(np.sqrt(shares * (1 - shares)))
    return np.concatenate(spreads)


def lead_terms(slopes: Slopes, n_groups: int) -> Array:
    """Each group's strongest term."""
    sizes = np.where(slopes.tests.status == "tested", np.abs(slopes.tests.statistic), -1)
    order = np.lexsort((-sizes, slopes.group))
    return np.asarray(order[np.searchsorted(slopes.group[order], np.arange(n_groups))])


def one_sided_result(method: str, problem: Problem, tests: Tests, unit: float) -> Result:
    """p = 1 - Phi(statistic). The gains in squared error are given in the square of `unit`."""
    warn_of_lost_rows(problem, tests)
    return Result(
        names=problem.groups.names,
        statistics=tests.statistic,
        neg_log10_pvalues=neg_log10_tail(tests.statistic),
        status=tests.status,
        importances=tests.estimate * unit * unit,
        standard_errors=tests.standard_error * unit * unit,
        leftover_variance=tests.linear_leftover,
        method=method,
        rows=tests.rows,
    )


def two_sided_result(method: str, problem: Problem, slopes: Slopes, draws: float = np.inf) -> Result:
    """A group with several terms reports its strongest, with a Bonferroni factor for their number.

    If the terms' conditional means average `draws` draws, their noise flattens the slope, which is undone.
    """
    n_groups, is_tested = len(problem.groups.members), slopes.tests.status == "tested"
    leads = lead_terms(slopes, n_groups)
    n_terms = np.maximum(np.bincount(slopes.group, is_tested, n_groups), 1)
    tests = slopes.tests.take(leads)
    warn_of_lost_rows(problem, tests)
    to_slope = problem.y.scale.unit * (1 + 1 / draws) / np.where(is_tested[leads], tests.xi_variance, np.inf)
    return Result(
        names=problem.groups.names,
        statistics=tests.statistic,
        neg_log10_pvalues=np.maximum(neg_log10_tail(tests.statistic, sides=2) - np.log10(n_terms), 0),
        status=tests.status,
        importances=tests.estimate * to_slope,
        standard_errors=tests.standard_error * to_slope,
        leftover_variance=np.fmin(slopes.leftover[leads], tests.linear_leftover),
        method=method,
        rows=tests.rows,
        terms=slopes.term[leads],
        _spreads=spreads_of(problem.x)[slopes.column[leads]],
    )
