"""Fits the regressor m and the law of X on a fold's training rows."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from sklearn.dummy import DummyClassifier, DummyRegressor
from sklearn.pipeline import Pipeline

from tpcm import _core
from tpcm._core import MAX_SYMBOLS
from tpcm.data._checks import Array, listing, warn
from tpcm.data._scaling import is_badly_scaled
from tpcm.data._table import Table
from tpcm.data._weights import rows_by_weight
from tpcm.engine._problem import Problem
from tpcm.engine._settings import Settings
from tpcm.learners._choose import ChosenLearner, choose_regressor
from tpcm.learners._defaults import default_learners
from tpcm.models._base import Model
from tpcm.models._choose import chain_alphabet, choose_model
from tpcm.models._discrete import DiscreteHMM
from tpcm.models._hmm import HiddenMarkovModel
from tpcm.models._laws import Conditionals, ForeignConditionals
from tpcm.options._policy import policy
from tpcm.outcomes._base import Outcome, Scale
from tpcm.runtime._progress import say
from tpcm.runtime._threads import n_threads
from tpcm.towers._estimators import is_frozen, seeded_copy, unfreeze, unwrap
from tpcm.towers._feed import as_numbers
from tpcm.towers._readers import is_tree_model
from tpcm.towers._regressor import Regressor, as_fitted, fit_regressor, wrap_prefitted


def describe(model: Any) -> str:
    if isinstance(model, Pipeline):
        return describe(model[-1])
    return str(getattr(model, "__name__", type(model).__name__))


@dataclass(frozen=True)
class Fitted:
    regressor: Regressor
    x_model: Any
    candidates: dict[str, float] = field(default_factory=dict)
    n_train: int = 0
    # Whether the regressor was fitted elsewhere, and so may take covariates that were dropped here.
    is_prefitted: bool = False
    # Whether the model of X also holds the covariates.
    is_joint: bool = False


def _warn_of_units(estimator: Any, table: Table, y: Outcome) -> None:
    if not is_tree_model(unwrap(estimator)):
        return
    names = [name for name, is_so in zip(table.names, is_badly_scaled(table.values), strict=True) if is_so]
    if names := names + ["y"] * bool(y.has_mean and not y.has_classes and is_badly_scaled(y.values)):
        warn(
            f"trees split in single precision, and may miss the effects in {listing(names)}, whose values are tiny, "
            "huge or far from zero; centre and rescale them"
        )


def learn_regressor(
    table: Table, y: Outcome, settings: Settings, seed: int
) -> tuple[Regressor, dict[str, float]]:
    """A fit of a copy of the estimator, or if that is None of the best default, with the candidates' scores."""
    estimator = settings.estimator
    if isinstance(estimator, type):
        raise TypeError(f"estimator must be an instance, such as {estimator.__name__}(), not the class")
    if np.ptp(y.values) == 0:
        # A fold may have none of a rare class, and a classifier would refuse it.
        estimator = DummyClassifier() if y.has_many_outputs else DummyRegressor()
    if estimator is not None and not isinstance(estimator, ChosenLearner):
        _warn_of_units(estimator, table, y)
        return fit_regressor(seeded_copy(estimator, seed), table, y), {}
    if y.weights is not None:
        # Not all default learners take weights.
        rows = rows_by_weight(y.weights)
        return learn_regressor(table.rows(rows), replace(y.rows(rows), weights=None), settings, seed)
    feed = as_numbers(table).filling_from(table)
    X, target = feed(feed.filled(table.values)), y.default_target
    scores: dict[str, float] = {}
    if estimator is not None:
        model = estimator.refit(X, target)
    else:
        threads = n_threads(settings.n_jobs)
        model, scores = choose_regressor(
            default_learners(y), X, target, seed, threads, y.variance, settings.verbose
        )
        say(settings.verbose, f"chose the regressor {describe(model)}")
    return Regressor(model, feed, Scale()) if y.has_mean else as_fitted(model, feed, table, y), scores


def learn_x_model(train: Table, whole: Table | None, settings: Settings, seed: int) -> Any:
    """`whole` holds all rows, of which only the set of codes is used. None rules out a chain."""
    x_model = settings.x_model
    if x_model is None:
        chosen = choose_model(train, chain_alphabet(whole) if whole else 0, seed, settings.n_jobs)
        say(settings.verbose, f"chose the model of X {describe(chosen)}")
        return chosen
    if unfreeze(x_model) is not x_model:
        return unfreeze(x_model)
    can_draw = hasattr(x_model, "resample") or hasattr(x_model, "knockoffs")
    if isinstance(x_model, type) or not (hasattr(x_model, "fit") and can_draw):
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
    model = seeded_copy(x_model, seed, n_jobs=settings.n_jobs)
    if isinstance(model, DiscreteHMM) and model.n_symbols is None and whole:
        largest = np.nan_to_num(np.fmax.reduce(whole.values, axis=None))
        model.n_symbols = int(np.clip(largest, 1, MAX_SYMBOLS - 1)) + 1
    if settings.verbose and isinstance(model, HiddenMarkovModel):
        model.verbose = True
    return model.fit(train)


def fit_models(
    problem: Problem, rows: Array, settings: Settings, seed: int, *, is_joint: bool = False
) -> Fitted:
    """m, which estimates E[y | X], and the law of X; or if `is_joint`, of X and the covariates."""
    train = problem.rows(rows)
    if is_joint:
        law = learn_x_model(train.with_covariates(), None, settings, seed)
    else:
        law = learn_x_model(train.x, problem.x, settings, seed)
    if is_frozen(settings.estimator):
        whole = problem.rows()
        regressor = wrap_prefitted(settings.estimator, whole.regressor_x, whole.all_covariates, whole.y)
        return Fitted(regressor, law, n_train=len(rows), is_prefitted=True, is_joint=is_joint)
    say(settings.verbose, f"fitting the regressor on {len(rows)} rows")
    regressor, scores = learn_regressor(train.regressor_x.beside(train.covariates), train.y, settings, seed)
    return Fitted(regressor, law, scores, n_train=len(rows), is_joint=is_joint)


def condition(x_model: Any, x: Table, run: _core.Run) -> Conditionals:
    if isinstance(x_model, Model):
        return x_model._condition(x_model._table(x).values, run)
    return ForeignConditionals(x_model, x.values)


def possible_rows(x_model: Any, test: Problem, settings: Settings) -> Problem:
    """Without the rows that the model of X rules out, which have no conditional law."""
    if not isinstance(x_model, HiddenMarkovModel) or not x_model._rules_out_codes():
        return test
    density = condition(x_model, test.x, settings.run).log_density()
    assert density is not None
    possible = np.flatnonzero(np.isfinite(density))
    if len(possible) == test.n:
        return test
    message = f"the model of X deems {test.n - len(possible)} of {test.n} rows impossible"
    if len(possible) < policy.min_part:
        raise ValueError(f"{message}; fit it to these data, or give every code a small probability")
    warn(f"{message}, so they are left out; fit it to these data, or give every code a small probability")
    return test.rows(possible)
