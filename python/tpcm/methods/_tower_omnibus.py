"""A slope, a bend and tower PCM's learned direction, each tested on every row, in one p-value."""

from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from scipy.special import ndtri
from sklearn.frozen import FrozenEstimator

from tpcm._checks import Array, check_count
from tpcm._folds import cyclic_folds, fold_labels
from tpcm._runtime import Seed, next_seed
from tpcm.engine import Problem, Scores, Settings, TestStep
from tpcm.engine._bends import bend_residuals
from tpcm.engine._block import XMeans
from tpcm.engine._contrasts import contrasts_of, join_learned, join_two_sided
from tpcm.engine._cross_fit import cross_fit
from tpcm.engine._fit import condition, learn_x_model, possible_rows
from tpcm.engine._report import lead_terms, warn_of_lost_rows
from tpcm.engine._step import Slopes, Tests, terms_of
from tpcm.inference._omnibus import Parts, calibrate_learned, combine, learn_weights
from tpcm.inference._policy import policy
from tpcm.inference._result import Result, normal_scores
from tpcm.methods._selector import Selector
from tpcm.towers._regressor import is_frozen


def _are_related(slopes: Slopes, groups: Array) -> Array:
    """(groups, groups): whether the residuals of any two of their terms correlate, and so their scores do."""
    terms = np.flatnonzero(np.isin(slopes.group, groups))
    unit = slopes.xi[:, terms] / np.maximum(np.linalg.norm(slopes.xi[:, terms], axis=0), 1e-300)
    belongs = (slopes.group[terms, None] == groups).astype(float)
    return np.asarray(belongs.T @ (np.abs(unit.T @ unit) > policy.omnibus.related) @ belongs > 0)


def _with_all_shared(scores: Scores, problem: Problem) -> Scores:
    """If all of X fits in the shared regression, the slope is that of least squares, whatever m ignores."""
    width = len(problem.x.levels) + sum(len(levels) - 1 for levels in problem.x.levels if levels is not None)
    room = min(
        policy.test.shared_share * problem.n - problem.covariate_matrix().shape[1], policy.test.max_shared
    )
    return (
        scores
        if width > room
        else replace(scores, strength=np.maximum(scores.strength, np.finfo(float).tiny))
    )


class Directions(NamedTuple):
    slopes: Slopes
    bends: Tests
    learned: Array  # z
    classes: Array | None  # for each term, the class whose slope is given


def _test_directions(problem: Problem, scores: Scores, bend_xi: Array, settings: Settings) -> Directions:
    groups, contrasts = (
        problem.groups.members,
        list(contrasts_of(problem, _with_all_shared(scores, problem), True)),
    )
    slopes, bends, learned, terms = [], [], [], terms_of(problem.x)
    for contrast in contrasts:
        own = replace(contrast.scores, strength=scores.strength)
        step = TestStep.of_table(contrast.problem, _with_all_shared(own, contrast.problem), settings)
        slopes.append(step.test_slopes(groups, own, terms))
        bends.append(step.test_bends(groups, own, slopes[-1], bend_xi[contrast.rows]))
        learned.append(step.test_learned(groups, own))
    are_independent = problem.y.row_groups is None
    tests, leads = join_two_sided([part.tests for part in slopes], are_independent)
    names = np.array([contrast.name for contrast in contrasts], dtype=object)
    return Directions(
        slopes=slopes[0]._replace(tests=tests),
        bends=join_two_sided(bends, are_independent)[0],
        learned=join_learned(learned, contrasts).statistic,
        classes=names[leads] if problem.y.has_many_outputs else None,
    )


def _result(problem: Problem, slopes: Slopes, bends: Tests, learned: Array, draws: float) -> Result:
    n_groups = len(problem.groups.members)
    parts = Parts.of(slopes.group, slopes.tests.statistic, bends.statistic, learned)
    strength, drivers = combine(parts, learn_weights(parts, n_groups, partial(_are_related, slopes)))
    leads = lead_terms(slopes, n_groups)
    tests, is_tested = slopes.tests.take(leads), drivers != ""
    warn_of_lost_rows(problem, tests)
    has_slope = tests.status == "tested"
    unit = problem.y.scale.unit * (1 + 1 / draws)
    estimates = unit * tests.estimate / np.where(has_slope, tests.xi_variance, np.inf)
    errors = abs(unit) * tests.slope_error
    margins = ndtri((1 + policy.omnibus.coverage) / 2) * np.where(has_slope, errors, np.nan)
    return Result(
        names=problem.groups.names,
        statistics=np.where(is_tested, normal_scores(strength), np.nan),
        neg_log10_pvalues=strength,
        status=np.where(is_tested, "tested", tests.status),
        importances=estimates,
        standard_errors=errors,
        leftover_variance=slopes.leftover[leads],
        method="TowerOmnibus",
        terms=slopes.term[leads],
        rows=tests.rows,
        drivers=drivers,
        intervals=np.column_stack([estimates - margins, estimates + margins]),
    )


class TowerOmnibus(Selector):
    """A p-value for "y depends on this variable, given all the others", for any kind of effect, from every row.

    With the tower m_j = E[m(X) | X_-j], the residual y - m_j is tested against three directions:

        slope     x_j - E[x_j | X_-j], as least squares does
        bend      b(x_j) - E[b(x_j) | X_-j], for a bounded parabola b
        learned   m(X) - m_j, as `TowerPCM` does

    Their p-values are joined by the weighted Simes rule, with weights that the other variables' scores suggest. The
    law of X is fitted once, on all rows. Each fold's m is fitted on half of the other folds, so that no two folds
    train each other: their scores are then uncorrelated, and can be summed.

    `result_.drivers` names the direction behind each p-value. `result_.importances` holds the signed slope, and
    `result_.intervals` its 95% interval.

    Parameters
    ----------
    n_folds : the number of fits of the regressor. An odd number gives each fold as many training rows.

    The other parameters and the attributes are `TowerPCM`'s. `estimator_` is the first fold's, and `folds_` gives
    each row's fold. A frozen estimator, which must not have seen these rows, needs no folds.
    """

    _takes_any_y = True

    def __init__(
        self,
        estimator: Any = None,
        x_model: Any = None,
        groups: Any = None,
        *,
        n_folds: int = 5,
        n_resamples: int = 25,
        tail: str = "auto",
        alpha: float = 0.1,
        correction: str = "bh",
        random_state: Seed = None,
        n_jobs: int | None = None,
        verbose: bool = False,
    ) -> None:
        self.estimator = estimator
        self.x_model = x_model
        self.groups = groups
        self.n_folds = n_folds
        self.n_resamples = n_resamples
        self.tail = tail
        self.alpha = alpha
        self.correction = correction
        self.random_state = random_state
        self.n_jobs = n_jobs
        self.verbose = verbose

    def _run(self, problem: Problem, rng: np.random.Generator) -> Result:
        n_folds = check_count("n_folds", self.n_folds, 2, problem.n // 2)
        problem, settings = problem.rows(), replace(self._settings, is_omnibus=True)
        # The law of X sees no y, so one fit on all rows serves every fold.
        self.x_model_ = learn_x_model(problem.x, problem.x, settings, next_seed(rng))
        problem = possible_rows(self.x_model_, problem, settings)
        groups, law = (
            problem.groups.members,
            XMeans(problem.x, condition(self.x_model_, problem.x, settings.run)),
        )

        folds = cyclic_folds(problem.y, 1 if is_frozen(self.estimator) else n_folds, rng)
        fits = cross_fit(problem, folds, replace(settings, x_model=FrozenEstimator(self.x_model_)), rng)
        self.estimator_, self.folds_ = fits.first.regressor.estimator, fold_labels(folds)
        scores = replace(fits.scores, x_means=law.given_outside(groups, self.n_resamples, rng))
        if n_folds == 2 and len(folds) == 2:
            # Two folds cannot but train each other, so only the first tests what was learned.
            assert scores.xi is not None
            scores.xi[folds[1].test] = 0

        bend_xi = bend_residuals(problem.x, law.conditionals, groups, self.n_resamples, rng)
        slopes, bends, learned, classes = _test_directions(problem, scores, bend_xi, settings)
        if len(folds) > 2:
            learned = calibrate_learned(learned, n_folds)
        result = _result(problem, slopes, bends, learned, np.inf if fits.has_means else self.n_resamples)
        if classes is not None:
            result = replace(result, classes=classes[lead_terms(slopes, len(groups))])
        return replace(result, tower=fits.tower, diagnostics=fits.diagnostics)
