"""Fits the regressor and the model of X, and binds them to held-out rows."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from sklearn.pipeline import Pipeline

from tpcm import _core
from tpcm._checks import Array, warn
from tpcm._core import MAX_SYMBOLS
from tpcm._data import Response, Table, one_hot, one_hot_sources
from tpcm._runtime import make_run, n_threads, next_seed, say
from tpcm.inference._diagnostics import Diagnostics, measure_x_model, r_squared
from tpcm.inference._products import Tests, product_tests
from tpcm.learners._choose import choose_regressor
from tpcm.methods._joint import with_covariates
from tpcm.methods._problem import MIN_PART, Problem
from tpcm.models._base import Model
from tpcm.models._choose import chain_alphabet, choose_model
from tpcm.models._discrete import DiscreteHMM
from tpcm.models._hmm import HiddenMarkovModel
from tpcm.models._laws import Conditionals, ForeignConditionals, Query, TableLaw
from tpcm.towers._build import build_tower
from tpcm.towers._regressor import (
    Feed,
    Regressor,
    adopt_regressor,
    fit_regressor,
    is_frozen,
    seeded_copy,
    unfreeze,
)

_IMPUTING_DRAWS = 32


def describe(model: Any) -> str:
    if isinstance(model, Pipeline):
        return describe(model[-1])
    return str(getattr(model, "__name__", type(model).__name__))


@dataclass(frozen=True)
class Fitted:
    regressor: Regressor
    x_model: Any
    candidates: dict[str, float] = field(default_factory=dict)
    # Whether the regressor was fitted elsewhere, and so may take covariates that were dropped here.
    adopted: bool = False
    n_train: int = 0
    # Whether the model of X also holds the covariates.
    joint: bool = False


def learn_regressor(
    estimator: Any, table: Table, y: Response, seed: int, n_jobs: int | None, verbose: bool = False
) -> tuple[Regressor, dict[str, float]]:
    """A fit of a copy of `estimator`, or if that is None of the best default, with the candidates' scores."""
    if estimator is not None:
        if isinstance(estimator, type):
            raise TypeError(f"estimator must be an instance, such as {estimator.__name__}(), not the class")
        return fit_regressor(seeded_copy(estimator, seed), table, y), {}
    feed = Feed(table.levels, table.fill_values(), indicators=bool(table.categorical))
    chosen, scores = choose_regressor(feed(feed.filled(table.values)), y.values, seed, n_threads(n_jobs))
    say(verbose, f"chose the regressor {describe(chosen)}")
    return Regressor(chosen, feed, y.ends), scores


def learn_x_model(
    x_model: Any, train: Table, whole: Table | None, seed: int, n_jobs: int | None, verbose: bool
) -> Any:
    """`whole` holds all rows, of which only the set of codes is used. None rules out a chain."""
    if x_model is None:
        chosen = choose_model(train, chain_alphabet(whole) if whole else 0, seed, n_jobs)
        say(verbose, f"chose the model of X {describe(chosen)}")
        return chosen
    if unfreeze(x_model) is not x_model:
        return unfreeze(x_model)
    if isinstance(x_model, type) or not hasattr(x_model, "fit"):
        raise TypeError(
            f"x_model must be an object with fit and resample, such as tpcm.Gaussian(), not {x_model!r}"
        )
    if not isinstance(x_model, Model):
        model = seeded_copy(x_model, seed)
        model.fit(train.values)
        return model
    if x_model.__sklearn_is_fitted__():
        warn(
            "x_model is already fitted, and is fitted again; wrap it in sklearn.frozen.FrozenEstimator to keep it"
        )
    model = seeded_copy(x_model, seed, n_jobs=n_jobs)
    if isinstance(model, DiscreteHMM) and model.n_symbols is None and whole:
        model.n_symbols = (
            int(np.clip(np.nan_to_num(np.fmax.reduce(whole.values, axis=None)), 1, MAX_SYMBOLS - 1)) + 1
        )
    if verbose and isinstance(model, HiddenMarkovModel):
        model.verbose = True
    return model.fit(train)


def fit_both(
    estimator: Any,
    x_model: Any,
    problem: Problem,
    rows: Array,
    seed: int,
    n_jobs: int | None,
    verbose: bool,
    joint: bool = False,
) -> Fitted:
    train = problem.rows(rows)
    law = learn_x_model(
        x_model,
        with_covariates(train) if joint else train.x,
        None if joint else problem.x,
        seed,
        n_jobs,
        verbose,
    )
    if is_frozen(estimator):
        whole = problem.rows(np.arange(problem.n))
        return Fitted(
            adopt_regressor(estimator, whole.x, whole.all_covariates, whole.y),
            law,
            {},
            True,
            len(rows),
            joint,
        )
    say(verbose, f"fitting the regressor on {len(rows)} rows")
    regressor, scores = learn_regressor(
        estimator, train.x.beside(train.covariates), train.y, seed, n_jobs, verbose
    )
    return Fitted(regressor, law, scores, False, len(rows), joint)


def condition(x_model: Any, x: Table, run: _core.Run) -> Conditionals:
    if isinstance(x_model, Model):
        return x_model._condition(x_model._table(x).values, run)
    return ForeignConditionals(x_model, x.values)


def possible_rows(x_model: Any, test: Problem, n_jobs: int | None) -> Problem:
    """Without the rows that the model of X rules out, which have no conditional law."""
    if not isinstance(x_model, HiddenMarkovModel) or not x_model._rules_out_codes():
        return test
    density = condition(x_model, test.x, make_run(n_jobs)).log_density()
    assert density is not None
    possible = np.flatnonzero(np.isfinite(density))
    if len(possible) == test.n:
        return test
    message = f"the model of X deems {test.n - len(possible)} of {test.n} rows impossible"
    if len(possible) < MIN_PART:
        raise ValueError(f"{message}; fit it to these data, or give every code a small probability")
    warn(f"{message}, so they are left out; fit it to these data, or give every code a small probability")
    return test.rows(possible)


class HeldOut:
    """Both fitted models on test rows. Two classes count as 0 and 1, and `unit` converts m to that scale."""

    def __init__(self, fitted: Fitted, test: Problem, n_jobs: int | None) -> None:
        self.fitted, self.test, self.run = fitted, test, make_run(n_jobs)
        self.conditionals = condition(
            fitted.x_model, with_covariates(test) if fitted.joint else test.x, self.run
        )
        inputs = test.x.beside(test.all_covariates if fitted.adopted else test.covariates)
        self.tower = build_tower(fitted.regressor, inputs.values[:, : fitted.regressor.n_inputs], self.run)
        self.y = test.y.numbers
        self.origin, high = fitted.regressor.ends
        self.unit = high - self.origin

    def scaled(self, m: Array) -> Array:
        return m if (self.origin, self.unit) == (0, 1) else (m - self.origin) / self.unit

    def strength(self, xi: Array) -> Array:
        """How much m rests on each column of X; 0 for those that it does not use."""
        p = len(self.test.x.levels)
        own = self.tower.strength()
        if own is None:
            return np.einsum("ig,ig->g", xi, xi)[self.test.groups.of_column]
        return np.where(self.tower.used[:p], own[:p] + 1e-300, 0)

    def one_hot_means(self, members: Sequence[Array], n_draws: int, rng: np.random.Generator) -> Array:
        """The mean of each one-hot column of X, given the columns outside its group."""
        x, conditionals = self.test.x, self.conditionals
        source = one_hot_sources(x.levels)
        out = np.zeros((self.test.n, len(source)))
        if not conditionals.has_means:
            for columns in members:
                draws = conditionals.draws(Query(columns, columns), n_draws, next_seed(rng))
                coded = one_hot(draws.reshape(-1, len(columns)), [x.levels[j] for j in columns])[0]
                out[:, np.isin(source, columns)] = coded.reshape(n_draws, len(out), -1).mean(axis=0)
            return out
        first = np.searchsorted(source, np.arange(len(x.levels)))
        out[:, first[np.concatenate(members)]] = conditionals.means([Query(g, g) for g in members])
        for j, group in ((j, g) for g in members for j in g if x.levels[j] is not None):
            law = conditionals.laws([Query(group, np.array([j]))])[0]
            if not isinstance(law, TableLaw):
                raise ValueError(
                    f"the model of X takes the categorical {x.names[j]} for a number; use GaussianCopula"
                )
            out[:, source == j] = law.masses @ (law.values[:, None] == np.arange(np.sum(source == j)))
        return out

    def expected(self, rng: np.random.Generator) -> Array:
        """The same, each given all other columns, for the columns that have missing entries."""
        gappy = np.flatnonzero(np.isnan(self.test.x.values).any(axis=0))
        if len(gappy):
            return self.one_hot_means(list(gappy[:, None]), _IMPUTING_DRAWS, rng)
        return np.zeros(one_hot(self.test.x.values, self.test.x.levels)[0].shape)

    def product_tests(
        self, means: Array, xi: Array, adjust: bool, tail: str, rng: np.random.Generator
    ) -> tuple[Tests, Array]:
        """Tower PCM's tests, from towers on m's own scale, and whether m uses each group."""
        test, xi = self.test, xi / self.unit
        strength, members = self.strength(xi), test.groups.members
        expected = self.expected(rng) if adjust and np.isnan(test.x.values).any() else None
        data = self.y, self.scaled(means), xi, test.x, test.covariates
        tests = product_tests(*data, members, strength, adjust, tail, self.run, None, expected)
        return tests, np.bincount(test.groups.of_column, strength) > 0

    def diagnose(self) -> tuple[Array, Diagnostics]:
        """Each group's leftover variance, and the rest."""
        leftover, figures = measure_x_model(self.conditionals, self.test.x, self.test.groups)
        return leftover, Diagnostics(
            describe(self.fitted.regressor.estimator),
            describe(self.fitted.x_model),
            self.fitted.candidates,
            r_squared(self.y, self.scaled(self.tower.m)),
            figures["x_log_likelihood"],
            figures["x_r2"],
            figures["x_calibration"],
            self.fitted.n_train,
            self.test.n,
            self.test.dropped,
        )
