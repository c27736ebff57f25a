"""The projected covariance measure (Lundborg et al.; Algorithm 1 of Chakraborty, Zhang and Katsevich)."""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from tpcm.data._checks import Array, check_choice
from tpcm.data._table import Table
from tpcm.engine._block import Scores, strength_from_xi
from tpcm.engine._fit import Fitted, describe, learn_regressor
from tpcm.engine._folds import Fold
from tpcm.engine._problem import Problem
from tpcm.engine._report import one_sided_result
from tpcm.engine._step import TestStep
from tpcm.inference._diagnostics import Diagnostics
from tpcm.inference._result import Result
from tpcm.methods import _refits as refits
from tpcm.methods._selector import SplitSelector
from tpcm.options._docstrings import fill_doc
from tpcm.outcomes import Outcome
from tpcm.runtime._threads import Seed, next_seed
from tpcm.towers._estimators import is_classifier
from tpcm.towers._generic import ROUNDING
from tpcm.towers._regressor import Regressor

# A regression reproduces a function that it can fit exactly to about this share of its range.
_FIT_ROUNDING = 1e-10
# The paper's simulations treat a column with at most this many values as discrete in PCM.
_PCM_VALUES = 10
# So many values of a group, each a pass of predictions, stand in for all of its values in PCM.
_PCM_REFERENCES = 6


class Part(NamedTuple):
    """The training or the test rows: the regressor's inputs, y, and m on the scale of the test."""

    table: Table
    y: Outcome
    m: Array


class Direction(NamedTuple):
    """f = m - E[m | the other columns] on the training rows, and its residual on the test rows."""

    f_train: Array
    xi: Array


@dataclass(frozen=True)
class Projections:
    """The regressions that stand in for one group's tower."""

    regressor: Regressor
    train: Part
    test: Part
    estimator: Any
    x_estimator: Any
    is_signed: bool
    adjust: bool
    seed: int

    def _at_each_value(self, part: Part, j: int, values: Array) -> Array:
        """(n, values): m with column j set to each value, where it is not missing."""
        moved, out = part.table.values.copy(), np.empty((len(part.m), len(values)))
        for v, value in enumerate(values):
            moved[:, j] = np.where(np.isnan(part.table.values[:, j]), np.nan, value)
            out[:, v] = self.regressor.on_test_scale(moved)
        return out

    def _less_fixed_group(self, part: Part, group: Array) -> Array:
        """m less its mean with the group at fixed values. That mean is a function of the other columns.

        So the residual of m is the same in theory, but the regressions need not fit the others' effects again. What
        they missed of those would be in both residuals, and make any variable look like a cause.
        """
        values, count = self.train.table.values[:, group], _PCM_REFERENCES
        ranks = ((np.arange(count) + 0.5) * len(values) / count).astype(int)
        references = values[np.argsort(values[:, 0], kind="stable")[ranks]]
        moved = np.tile(part.table.values, (count, 1))
        moved[:, group] = np.repeat(references, len(part.m), axis=0)
        return (part.m - self.regressor.on_test_scale(moved).reshape(count, -1)).mean(axis=0)

    def _by_classifier(self, j: int, values: Array, rests: list[Table]) -> Direction:
        """What f subtracts from m is a function of the other columns, so it cancels in f's residual."""
        classifier, residuals = refits.counterpart(self.x_estimator, classifier=True), []
        for part, rest in zip((self.train, self.test), rests, strict=True):
            x = part.table.values[:, j]
            codes = np.where(np.isnan(x), -1, np.searchsorted(values, x))
            masses = refits.classify(classifier, rest, codes, len(values), self.seed)(rest)
            residuals.append(((part.m[:, None] - self._at_each_value(part, j, values)) * masses).sum(axis=1))
        f_train, xi = residuals
        return Direction(f_train, xi * (np.abs(xi).max() > ROUNDING * np.abs(self.test.m).max()))

    def _by_regression(self, group: Array, rests: list[Table]) -> Direction:
        projector = refits.counterpart(self.x_estimator, classifier=False)
        m_train, m = (
            self._less_fixed_group(part, group) if self.adjust else part.m for part in (self.train, self.test)
        )
        projection = refits.regress_x(projector, rests[0], m_train, self.seed)
        f = m - projection(rests[1])
        xi = f - refits.regress_x(projector, rests[1], f, self.seed)(rests[1])
        rounding = _FIT_ROUNDING * np.ptp(self.test.m) + ROUNDING * np.abs(self.test.m).max()
        return Direction(m_train - projection(rests[0]), xi * (np.abs(xi).max() > rounding))

    def __call__(self, group: Array) -> tuple[Array, Array]:
        """On the test rows: the fit of y on the other columns, and xi."""
        train, test = self.train, self.test
        rests = [refits.without(part.table, group, self.estimator) for part in (train, test)]
        x = np.append(train.table.values[:, group[0]], test.table.values[:, group[0]])
        values = np.unique(x[~np.isnan(x)])
        if self.is_signed and len(group) == 1 and 0 < len(values) <= _PCM_VALUES:
            f_train, xi = self._by_classifier(group[0], values, rests)
        else:
            f_train, xi = self._by_regression(group, rests)
        if self.is_signed and np.mean((train.y.numbers - train.m + f_train) * f_train) < 0:
            xi = -xi
        return refits.regress(self.estimator, rests[1], test.y, self.seed)(rests[1]), xi

    def is_ignored(self, group: Array) -> bool:
        """Whether m stays the same when the group's values move to other rows."""
        values, predict = self.test.table.values, self.regressor.on_test_scale
        moved = values.copy()
        moved[:, group] = np.roll(values[:, group], 1, axis=0)
        return np.array_equal(predict(moved), predict(values.copy()))


@fill_doc
class PCM(SplitSelector):
    """Tower PCM's test with regressions in place of the tower: 3 fits for each variable, and no model of X.

    Parameters
    ----------
    estimator : estimator, default=None
        Regresses y, on all columns but each group's. None chooses among a lasso, additive splines, a forest and
        boosting.
    x_estimator : estimator, default=None
        Regresses functions of X on those columns. None takes `estimator`, or a like one where the other of regressor
        and classifier is needed.
    variant : {"vanilla", "simulation"}, default="vanilla"
        "vanilla" is the paper's Algorithm 1. "simulation" is what its simulations run: it flips the direction of the
        test where the training rows say so, and for a column with at most 10 values it takes conditional means under a
        classifier of that column.
    $groups
    $splits
    adjust : bool, default=True
        Regress both residuals on functions of the other variables. The regressor also first loses its mean over a few
        fixed values of the group.
    $tail
    $selection
    $random_state
    $n_jobs
    $verbose

    Attributes
    ----------
    $results
    estimator_, x_model_ : estimator and None
        The first split's fitted regressor. There is no model of X.
    train_indices_, test_indices_ : ndarray of int
        The rows of that split.
    """

    def __init__(
        self,
        estimator: Any = None,
        *,
        x_estimator: Any = None,
        variant: str = "vanilla",
        groups: Any = None,
        train_size: float = 0.45,
        n_splits: int = 1,
        adjust: bool = True,
        tail: str = "auto",
        alpha: float = 0.1,
        correction: str = "bh",
        random_state: Seed = None,
        n_jobs: int | None = None,
        verbose: bool = False,
    ) -> None:
        self.estimator = estimator
        self.x_estimator = x_estimator
        self.variant = variant
        self.groups = groups
        self.train_size = train_size
        self.n_splits = n_splits
        self.adjust = adjust
        self.tail = tail
        self.alpha = alpha
        self.correction = correction
        self.random_state = random_state
        self.n_jobs = n_jobs
        self.verbose = verbose

    def _check_settings(self) -> None:
        super()._check_settings()
        check_choice("variant", self.variant, ("vanilla", "simulation"))
        refits.check_refittable("PCM", estimator=self.estimator, x_estimator=self.x_estimator)
        if self.variant == "vanilla" and is_classifier(self.x_estimator):
            raise ValueError('x_estimator must be a regressor, unless variant="simulation"')

    def _run_split(self, problem: Problem, fold: Fold, rng: np.random.Generator) -> tuple[Result, Fitted]:
        settings, seed, groups = self._settings, next_seed(rng), problem.groups.members
        train, test = problem.rows(fold.train), problem.rows(fold.test)
        train_table, test_table = train.x.beside(train.covariates), test.x.beside(test.covariates)
        refits.check_width("PCM", test_table)
        regressor, candidates = learn_regressor(train_table, train.y, settings, seed)
        estimator = refits.template_of(regressor.estimator) if self.estimator is None else self.estimator
        projections = Projections(
            regressor=regressor,
            train=Part(train_table, train.y, regressor.on_test_scale(train_table.values)),
            test=Part(test_table, test.y, regressor.on_test_scale(test_table.values)),
            estimator=estimator,
            x_estimator=estimator if self.x_estimator is None else self.x_estimator,
            is_signed=self.variant == "simulation",
            adjust=self.adjust,
            seed=seed,
        )
        means, xi = np.array(refits.for_each(projections, groups, settings)).transpose(1, 2, 0)
        scores = Scores(means, strength_from_xi(xi, groups, len(test.x.levels)), xi)
        step = TestStep.of_table(test, scores, settings)
        tests = step.test_learned(groups, scores)
        for g in np.flatnonzero(tests.status == "collinear"):
            if projections.is_ignored(groups[g]):
                tests.status[g] = "unused"
        diagnostics = Diagnostics(
            regressor=describe(regressor.estimator),
            candidates=candidates,
            regressor_r2=test.y.r_squared(projections.test.m),
            n_train=train.n,
            n_test=test.n,
            dropped_covariates=problem.dropped,
        )
        result = one_sided_result("PCM", problem, tests, problem.y.gain_unit(regressor.scale))
        return replace(result, diagnostics=diagnostics), Fitted(regressor, None)
