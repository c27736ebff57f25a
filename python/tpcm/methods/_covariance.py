"""The two-sided test of conditional covariance that GCM and TowerGCM end in."""

import numpy as np

from tpcm import _core
from tpcm._checks import Array
from tpcm._data import Table, mean_filled, one_hot
from tpcm.inference._diagnostics import Diagnostics
from tpcm.inference._products import product_tests
from tpcm.inference._result import Result, neg_log10_tail
from tpcm.methods._problem import Problem


def _terms(x: Table, values: Array, source: Array) -> tuple[Array, Array]:
    """The one-hot columns to test, and their names. Of just two levels that occur, the first mirrors the second."""
    occurs, kept, names = np.asarray((values == 1).any(axis=0)), [], []
    for name, levels, first in zip(
        x.names, x.levels, np.searchsorted(source, np.arange(len(x.levels))), strict=True
    ):
        codes = [] if levels is None else np.flatnonzero(occurs[first : first + len(levels)]).tolist()
        if levels is None or not codes:
            kept.append(first)
            names.append(name)
            continue
        for code in codes[len(codes) == 2 :]:
            kept.append(first + code)
            names.append(f"{name}={levels[code]}")
    return np.array(kept), np.array(names, dtype=object)


def covariance_result(
    method: str,
    problem: Problem,
    means: Array,
    x_means: Array,
    strength: Array,
    adjust: bool,
    tail: str,
    run: _core.Run,
    diagnostics: Diagnostics,
    tower: str = "",
    expected: Array | None = None,
    cross_fitted: bool = False,
    draws: float = np.inf,
) -> Result:
    """`means`, (n, groups), predicts y and `x_means` each one-hot column of X, from outside their groups.
    The second averages `draws` draws, whose noise would otherwise flatten the slope.

    A group with several columns or levels reports its strongest, with a Bonferroni factor for their number.
    """
    values, source = one_hot(problem.x.values, problem.x.levels)
    owner, count = problem.groups.of_column[source], len(problem.groups.members)
    kept, terms = _terms(problem.x, values, source)
    xi, owner = np.nan_to_num(values[:, kept] - x_means[:, kept]), owner[kept]
    spread = mean_filled(values[:, kept]).var(axis=0) * problem.n
    left = np.where(spread > 0, (xi**2).sum(axis=0) / np.where(spread > 0, spread, 1), np.nan)
    xi[:, ~(left > 1e-14)] = 0
    y = problem.y.numbers
    members, focus = [problem.groups.members[g] for g in owner], list(source[kept, None])
    tests = product_tests(
        y,
        means[:, owner],
        xi,
        problem.x,
        problem.covariates,
        members,
        strength,
        adjust,
        tail,
        run,
        focus,
        expected,
        cross_fitted,
    )
    tested = tests.status == "tested"
    order = np.lexsort((-np.where(tested, np.abs(tests.statistics), -1), owner))
    lead = order[np.searchsorted(owner[order], np.arange(count))]
    multiplicity = np.maximum(np.bincount(owner, tested, count), 1)
    scale = (problem.y.ends[1] - problem.y.ends[0]) / np.where(tested, tests.xi_variances, np.inf)[lead]
    scale *= 1 + 1 / draws
    return Result(
        problem.groups.names,
        tests.statistics[lead],
        np.maximum(neg_log10_tail(tests.statistics[lead], sides=2) - np.log10(multiplicity), 0),
        np.where(tests.status[lead] == "unused", "collinear", tests.status[lead]),
        tests.estimates[lead] * scale,
        tests.standard_errors[lead] * scale,
        left[lead],
        method,
        tower,
        diagnostics,
        terms=terms[lead],
    )
