"""Parts any y into contrasts that the test step takes, and joins their tests. docs/outcomes.md has the formulas."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy import stats
from scipy.special import log_ndtr, ndtri_exp

from tpcm._checks import Array
from tpcm.engine._block import Scores
from tpcm.engine._martingales import martingale_residuals
from tpcm.engine._problem import Problem
from tpcm.engine._step import Tests
from tpcm.inference._policy import policy
from tpcm.outcomes import Quantitative
from tpcm.outcomes._base import Scale
from tpcm.outcomes._many_classes import ManyClasses
from tpcm.outcomes._survival import Survival
from tpcm.outcomes._two_classes import TwoClasses


class Contrast(NamedTuple):
    """A y of numbers or of two classes, on some of the rows. Under the null, the contrasts' scores are uncorrelated."""

    rows: Array | slice
    problem: Problem
    scores: Scores
    name: str = ""


@dataclass(frozen=True)
class _LogRankScores(Quantitative):
    # The expected events grow with a row's own time, so they are no function of X.
    regresses_on_tower = False


def _of_classes(problem: Problem, y: ManyClasses, scores: Scores) -> Iterator[Contrast]:
    """Each class against all commoner ones, among the rows of those classes alone."""
    assert scores.xi is not None
    shares = np.bincount(y.values.astype(int), minlength=len(y.labels)) / problem.n
    order = [k for k in np.argsort(shares, kind="stable") if shares[k] > 0]
    least_rows = policy.min_rows + problem.covariate_matrix().shape[1]
    for rank, k in enumerate(order[:-1]):
        left = order[rank:]
        rows = np.flatnonzero(np.isin(y.values, left))
        if rank and len(rows) < least_rows:
            return
        means = np.maximum(scores.means[rows][:, :, left], 0) + policy.outcomes.class_floor * shares[left]
        xi, total = scores.xi[rows][:, :, left], means.sum(axis=2)
        risk = means[:, :, 0] / total
        part = problem.rows(rows)
        is_class = TwoClasses(1.0 * (part.y.values == k), [0, 1], Scale(), row_groups=part.y.row_groups)
        own = replace(
            scores,
            means=risk,
            xi=(xi[:, :, 0] - risk * xi.sum(axis=2)) / total,
            expected=None if scores.expected is None else scores.expected[rows],
            x_means=None if scores.x_means is None else scores.x_means[rows],
        )
        yield Contrast(rows, replace(part, y=is_class), own, str(y.labels[k]))


def _of_survival(problem: Problem, y: Survival, scores: Scores, adjust: bool) -> Contrast:
    """y less each group's means is the martingale residual of a Cox model that lacks the group."""
    residuals = martingale_residuals(problem, y, scores, bool(adjust))
    return Contrast(
        slice(None),
        replace(problem, y=_LogRankScores(y.values, row_groups=y.row_groups)),
        replace(scores, means=y.values[:, None] - residuals),
    )


def contrasts_of(problem: Problem, scores: Scores, adjust: bool) -> Iterator[Contrast]:
    """The first has all rows."""
    if isinstance(problem.y, ManyClasses):
        yield from _of_classes(problem, problem.y, scores)
    elif isinstance(problem.y, Survival):
        yield _of_survival(problem, problem.y, scores, adjust)
    else:
        yield Contrast(slice(None), problem, scores)


def _stacked(parts: Sequence[Tests]) -> Tests:
    """With (contrasts, tests) in each field."""
    return Tests(**{name: np.array([vars(part)[name] for part in parts]) for name in vars(parts[0])})


def _led_by(tests: Tests, leads: Array) -> Tests:
    columns = np.arange(len(leads))
    own = Tests(**{name: values[leads, columns] for name, values in vars(tests).items()})
    return replace(own, rows=tests.rows.max(axis=0), gappiest_proxy=tests.gappiest_proxy.max(axis=0))


def join_learned(parts: Sequence[Tests], contrasts: Sequence[Contrast]) -> Tests:
    """A weighted sum of the one-sided z. Each weighs as much as its contrast would show if m were true."""
    if len(parts) == 1:
        return parts[0]
    tests, problems = _stacked(parts), [contrast.problem for contrast in contrasts]
    is_tested = tests.status == "tested"
    rows = np.array([[problem.n] for problem in problems])
    noise = np.array([[problem.y.values.var()] for problem in problems])
    weights = np.sqrt(np.where(is_tested, tests.xi_variance, 0) * rows / noise)
    # Dependent rows could correlate the contrasts in any way.
    order = 2 if problems[0].y.row_groups is None else 1
    spread = np.where(is_tested.any(axis=0), np.linalg.norm(weights, order, axis=0), np.nan)
    shares = rows / rows[0]
    return replace(
        _led_by(tests, is_tested.argmax(axis=0)),
        statistic=np.nansum(weights * tests.statistic, axis=0) / spread,
        estimate=np.sum(shares * tests.estimate, axis=0),
        standard_error=np.linalg.norm(shares * tests.standard_error, order, axis=0),
    )


def _log_chi_square_tail(squares: Array, freedom: Array) -> Array:
    """Finite where the tail underflows, by a bound that is then nearly exact."""
    with np.errstate(divide="ignore"):
        exact = stats.chi2.logsf(squares, freedom)
    far = np.maximum(squares, 2 * freedom)
    bound = stats.chi2.logpdf(far, freedom) + np.log(2 * far / (far - np.maximum(freedom - 2, 0)))
    return np.where(np.isfinite(exact), exact, bound)


def join_two_sided(parts: Sequence[Tests], are_independent: bool) -> tuple[Tests, Array]:
    """The chi-square test, as a z with the sign and the estimates of the strongest contrast; and which that is."""
    if len(parts) == 1:
        return parts[0], np.zeros(len(parts[0].status), dtype=int)
    tests = _stacked(parts)
    is_tested = tests.status == "tested"
    sizes = np.where(is_tested, np.abs(tests.statistic), 0)
    leads, freedom = (sizes + is_tested).argmax(axis=0), np.maximum(is_tested.sum(axis=0), 1)
    if are_independent:
        log_p = _log_chi_square_tail(np.sum(sizes**2, axis=0), freedom)
    else:
        log_p = np.minimum(np.log(2 * freedom) + log_ndtr(-sizes.max(axis=0)), 0)
    lead = _led_by(tests, leads)
    return replace(lead, statistic=-np.sign(lead.statistic) * ndtri_exp(log_p - np.log(2))), leads
