"""The law of X on all rows, such that no row's law was fitted to that row."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from tpcm import _core
from tpcm.data._checks import Array
from tpcm.data._table import Table
from tpcm.engine._fit import condition
from tpcm.engine._folds import Fold
from tpcm.engine._settings import Settings
from tpcm.models import Gaussian, GaussianCopula
from tpcm.models._base import Model
from tpcm.models._copula import CopulaConditionals
from tpcm.models._gaussian import GaussianConditionals
from tpcm.models._laws import Conditionals, Query
from tpcm.models._leave_one_out import LeaveOneOut
from tpcm.runtime._threads import next_seed
from tpcm.towers._estimators import seeded_copy, unfreeze

# A law of X with more parameters for each entry of X knows its own rows too well, and is refitted without each
# fold. With fewer, it understates what is left of a column by at most a few percent.
_PARAMETERS_PER_ENTRY = 0.02
# A banded law leaves out at most so many of a set's columns, the nearest. It may depend on the rest of the set.
_MOST_LEFT_OUT = 256


def _normal_part(x_model: Any) -> Any:
    return x_model._normal if isinstance(x_model, GaussianCopula) else x_model


def _has_closed_form(x_model: Any) -> bool:
    normal = _normal_part(x_model)
    return isinstance(normal, Gaussian) and normal._method == "shrinkage"


def needs_refits(x_model: Any, n_rows: int, settings: Settings) -> bool:
    """Whether a model that was fitted to all rows knows them too well, and has no closed form without each."""
    if unfreeze(settings.x_model) is not settings.x_model or _has_closed_form(x_model):
        return False
    if not isinstance(x_model, Model):
        return True
    parameters = sum(map(np.count_nonzero, _normal_part(x_model)._state().values()))
    return bool(parameters > _PARAMETERS_PER_ENTRY * n_rows * (x_model.n_features_in_ or 1))


def _on_all_rows(x_model: Any, x: Table, settings: Settings) -> Conditionals:
    run, every = settings.run, np.arange(len(x.values))
    if unfreeze(settings.x_model) is not settings.x_model or not _has_closed_form(x_model):
        return condition(x_model, x, run)
    if isinstance(x_model, Gaussian):
        return LeaveOneOut(x_model, x.values, run)(every)
    return CopulaConditionals(
        x_model, x.values, LeaveOneOut(x_model._normal, x_model._scores(x.values), run)(every)
    )


def _nearest_hidden(query: Query) -> Query:
    """A band ties a column to those near it, and the work grows as the cube of those that are left out."""
    if len(query.group) <= _MOST_LEFT_OUT:
        return query
    distances = np.abs(query.group[:, None] - query.wanted).min(axis=1)
    nearest = np.argsort(distances, kind="stable")[: max(_MOST_LEFT_OUT, len(query.wanted))]
    return Query(np.sort(query.group[nearest]), query.wanted)


def _without_fold(x_model: Any, x: Table, run: _core.Run, seed: int, fold: Fold) -> Conditionals:
    others = x.rows(np.delete(np.arange(len(x.values)), fold.test))
    if isinstance(x_model, Model):
        model = x_model._refitted(others)
    else:
        model = seeded_copy(x_model, seed)
        model.fit(others.values)
    return condition(model, x.rows(fold.test), run)


@dataclass(frozen=True)
class HeldOutLaw:
    of_fold: Callable[[int], Conditionals]  # on a fold's test rows
    parts: list[tuple[Array, Conditionals]]  # on as few sets of rows as hold them all
    is_banded: bool

    @classmethod
    def of(
        cls, x_model: Any, x: Table, folds: list[Fold], settings: Settings, rng: np.random.Generator
    ) -> "HeldOutLaw":
        """`x_model` was fitted to all of x, unless it is the user's frozen one."""
        every = np.arange(len(x.values))
        is_banded = getattr(_normal_part(x_model), "bandwidth_", None) is not None
        if needs_refits(x_model, len(every), settings):
            refits = list(map(partial(_without_fold, x_model, x, settings.run, next_seed(rng)), folds))
            return cls(
                refits.__getitem__,
                [(fold.test, law) for fold, law in zip(folds, refits, strict=True)],
                is_banded,
            )
        whole = _on_all_rows(x_model, x, settings)

        def of_fold(k: int) -> Conditionals:
            if isinstance(whole, GaussianConditionals | CopulaConditionals):
                return whole.on_rows(folds[k].test)
            return condition(x_model, x.rows(folds[k].test), settings.run)

        return cls(of_fold, [(every, whole)], is_banded)

    def for_core(
        self, n_draws: int, rng: np.random.Generator, pairs: Sequence[tuple[Array, Array]]
    ) -> list[tuple[Array, list[dict[str, Array]]]]:
        """The core's `LawOfX`, for pairs of a group and its wanted columns."""
        queries = [_nearest_hidden(Query(*pair)) if self.is_banded else Query(*pair) for pair in pairs]

        def laws(conditionals: Conditionals) -> list[dict[str, Array]]:
            if conditionals.has_laws:
                return [law.for_core() for law in conditionals.laws(queries)]
            drawn = (conditionals.draws(query, n_draws, next_seed(rng)) for query in queries)
            return [{"draws": column} for draws in drawn for column in draws.T]

        return [(rows, laws(conditionals)) for rows, conditionals in self.parts]
