"""The projected covariance measure (Lundborg et al.; Algorithm 1 of Chakraborty, Zhang and Katsevich)."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from tpcm._checks import Array, check_choice
from tpcm._data import Response, Table
from tpcm._runtime import Seed, make_run, next_seed
from tpcm.inference._diagnostics import Diagnostics, r_squared
from tpcm.inference._products import product_tests
from tpcm.inference._result import Result, neg_log10_tail
from tpcm.methods._fitting import describe, learn_regressor
from tpcm.methods._problem import Problem
from tpcm.methods._refits import (
    check_refittable,
    check_width,
    classify,
    for_each,
    regress,
    regress_x,
    template_of,
    twin,
    without,
)
from tpcm.methods._selector import SplitSelector
from tpcm.towers._regressor import Regressor, is_classifier

# The simulations' variant treats a column with at most this many values as discrete.
_MAX_VALUES = 10
# The training rows whose values of a group stand in for all of its values.
_REFERENCE_ROWS = 6


@dataclass(frozen=True)
class Part:
    """The training or the test rows: the regressor's inputs, y, and m with two classes as 0 and 1."""

    table: Table
    y: Response
    m: Array


def _predict(regressor: Regressor, values: Array) -> Array:
    low, high = regressor.ends
    return (regressor(regressor.feed.filled(values)) - low) / (high - low)


def _at_each_value(regressor: Regressor, part: Part, j: int, values: Array) -> Array:
    """(n, values): m with column j set to each value, where it is not missing."""
    moved, out = part.table.values.copy(), np.empty((len(part.m), len(values)))
    for v, value in enumerate(values):
        moved[:, j] = np.where(np.isnan(part.table.values[:, j]), np.nan, value)
        out[:, v] = _predict(regressor, moved)
    return out


def _own_part(regressor: Regressor, part: Part, columns: Array, references: Array) -> Array:
    """m less its mean with the group at fixed values. That mean is a function of the other columns.

    So the residual of m is the same in theory, but the regressions need not fit the others' effects again. What
    they missed of those would be in both residuals, and make any variable look like a cause.
    """
    moved = np.tile(part.table.values, (len(references), 1))
    moved[:, columns] = np.repeat(references, len(part.m), axis=0)
    return np.asarray((part.m - _predict(regressor, moved).reshape(len(references), -1)).mean(axis=0))


def _residuals(
    regressor: Regressor,
    train: Part,
    test: Part,
    columns: Array,
    estimator: Any,
    x_estimator: Any,
    signed: bool,
    adjust: bool,
    seed: int,
) -> tuple[Array, Array]:
    """On the test rows: the fit of y on the other columns, and the residual of f = m - E[m | the others]."""
    rests = [without(part.table, columns, estimator) for part in (train, test)]
    both = np.concatenate([part.table.values[:, columns[0]] for part in (train, test)])
    values = np.unique(both[~np.isnan(both)])
    if signed and len(columns) == 1 and 0 < len(values) <= _MAX_VALUES:
        classifier = twin(x_estimator, classifier=True)
        codes = np.split(np.where(np.isnan(both), -1, np.searchsorted(values, both)), [len(train.m)])
        laws = [
            classify(classifier, rest, c, len(values), seed)(rest)
            for rest, c in zip(rests, codes, strict=True)
        ]
        tables = [_at_each_value(regressor, part, columns[0], values) for part in (train, test)]
        f_train = ((train.m[:, None] - tables[0]) * laws[0]).sum(axis=1)
        # What f subtracts from m is a function of the other columns, so it cancels in f's residual.
        xi = ((test.m[:, None] - tables[1]) * laws[1]).sum(axis=1)
        xi *= np.abs(xi).max() > 1e-13 * np.abs(test.m).max()
    else:
        projector = twin(x_estimator, classifier=False)
        m_train, m = train.m, test.m
        if adjust:
            own = train.table.values[:, columns]
            ranks = ((np.arange(_REFERENCE_ROWS) + 0.5) * len(own) / _REFERENCE_ROWS).astype(int)
            references = own[np.argsort(own[:, 0], kind="stable")[ranks]]
            m_train, m = (_own_part(regressor, part, columns, references) for part in (train, test))
        projection = regress_x(projector, rests[0], m_train, seed)
        f_train, f = m_train - projection(rests[0]), m - projection(rests[1])
        xi = f - regress_x(projector, rests[1], f, seed)(rests[1])
        xi *= np.abs(xi).max() > 1e-10 * np.ptp(test.m) + 1e-13 * np.abs(test.m).max()
    if signed and np.mean((train.y.numbers - train.m + f_train) * f_train) < 0:
        xi = -xi
    return regress(estimator, rests[1], test.y, seed)(rests[1]), xi


class PCM(SplitSelector):
    """Tower PCM's test with regressions in place of the tower: 3 fits for each variable, and no model of X.

    Parameters
    ----------
    estimator : regresses y, on X and on all columns but each group.
    x_estimator : regresses functions of X on those columns. None takes `estimator`, or the like of it where
        the other of regressor and classifier is needed.
    variant : "vanilla" is Algorithm 1. "simulation" is what the paper's simulations run: it flips the
        direction of the test where the training rows say so, and for a column with at most 10 values it
        takes conditional means under a classifier of that column.
    adjust : as for `TowerPCM`, and m first loses its mean over a few fixed values of the group.

    The other parameters and the attributes are `TowerPCM`'s; `x_model_` is None.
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
        check_refittable("PCM", estimator=self.estimator, x_estimator=self.x_estimator)
        if self.variant == "vanilla" and is_classifier(self.x_estimator):
            raise ValueError('x_estimator must be a regressor, unless variant="simulation"')

    def _run_split(
        self, problem: Problem, train: Array, test: Array, rng: np.random.Generator
    ) -> tuple[Result, Any, Any]:
        seed, members = next_seed(rng), problem.groups.members
        halves = problem.rows(train), problem.rows(test)
        tables = [half.x.beside(half.covariates) for half in halves]
        check_width("PCM", tables[1])
        regressor, scores = learn_regressor(
            self.estimator, tables[0], halves[0].y, seed, self.n_jobs, self.verbose
        )
        parts = [
            Part(table, half.y, _predict(regressor, table.values))
            for table, half in zip(tables, halves, strict=True)
        ]
        estimator = template_of(regressor.estimator) if self.estimator is None else self.estimator
        shared = (
            estimator,
            estimator if self.x_estimator is None else self.x_estimator,
            self.variant == "simulation",
            self.adjust,
            seed,
        )
        jobs = ((regressor, *parts, columns, *shared) for columns in members)
        means, xi = np.array(for_each(_residuals, jobs, len(members), self.n_jobs, self.verbose)).transpose(
            1, 2, 0
        )
        held, y = halves[1], halves[1].y.numbers
        strength = np.einsum("ig,ig->g", xi, xi)[problem.groups.of_column]
        tests = product_tests(
            y,
            means,
            xi,
            held.x,
            held.covariates,
            members,
            strength,
            self.adjust,
            self.tail,
            make_run(self.n_jobs),
        )
        for g in np.flatnonzero(tests.status == "collinear"):
            moved = tables[1].values.copy()
            moved[:, members[g]] = np.roll(moved[:, members[g]], 1, axis=0)
            if np.array_equal(_predict(regressor, moved), _predict(regressor, tables[1].values.copy())):
                tests.status[g] = "unused"
        unit = regressor.ends[1] - regressor.ends[0]
        result = Result(
            problem.groups.names,
            tests.statistics,
            neg_log10_tail(tests.statistics),
            tests.status,
            tests.estimates * unit**2,
            tests.standard_errors * unit**2,
            np.full(len(members), np.nan),
            "PCM",
            diagnostics=Diagnostics(
                describe(regressor.estimator),
                candidates=scores,
                regressor_r2=r_squared(y, parts[1].m),
                n_train=len(train),
                n_test=len(test),
                dropped_covariates=problem.dropped,
            ),
        )
        return result, regressor.estimator, None
