"""Picks the fastest tower that reproduces the regressor."""

import copy
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np
from sklearn.pipeline import Pipeline
from sklearn.preprocessing import StandardScaler

from tpcm import _core
from tpcm.data._checks import Array, warn
from tpcm.data._table import Levels
from tpcm.towers._additive import AdditiveTower, read_terms
from tpcm.towers._columnwise import ColumnwiseTower, read_columnwise
from tpcm.towers._estimators import unwrap
from tpcm.towers._generic import Tower
from tpcm.towers._readers import Unsupported, is_tree_model, read_class_ensembles, read_ensemble
from tpcm.towers._regressor import Regressor
from tpcm.towers._trees import ClassTreesTower, TreeTower, onto_codes, unscaled

_CHECKED_ROWS = 32


def _tree_tower(
    regressor: Regressor, values: Array, run: _core.Run, model: Any, scaler: StandardScaler | None
) -> Tower | None:
    feed = regressor.feed
    levels: Levels = feed.levels if feed.labels is not None else [None] * len(feed.sources)
    ensembles = (
        read_class_ensembles(model, levels) if regressor.has_many_outputs else [read_ensemble(model, levels)]
    )
    if scaler is not None:
        ensembles = [unscaled(ensemble, scaler) for ensemble in ensembles]
    if feed.indicators:
        ensembles = [onto_codes(ensemble, feed.levels) for ensemble in ensembles]
    if not regressor.has_many_outputs:
        return TreeTower(regressor, values, run, ensembles[0])
    return ClassTreesTower(regressor, values, run, ensembles) if ensembles else None


def _fast_tower(regressor: Regressor, values: Array, run: _core.Run) -> Tower | None:
    model, feed = unwrap(regressor.estimator), regressor.feed
    # A scaler and the terms take a column's numbers as they are, so they know nothing of labels.
    has_labels = feed.labels is not None and any(feed.levels)
    scaler, rest = None, model
    if not has_labels and type(model) is Pipeline and len(model) == 2 and type(model[0]) is StandardScaler:
        scaler, rest = model[0], unwrap(model[1])
    if is_tree_model(rest):
        return _tree_tower(regressor, values, run, rest, scaler)
    if not has_labels and (terms := read_terms(model)) is not None:
        return AdditiveTower(regressor, values, run, terms)
    form = read_columnwise(model, regressor)
    return None if form is None else ColumnwiseTower(regressor, values, run, form)


def _tree_average(model: Any, data: Any) -> Array:
    rows = np.ascontiguousarray(data, dtype=np.float32)
    return np.mean([tree.tree_.predict(rows)[:, -1] for tree in model.estimators_], axis=0)


def _direct_predictions(regressor: Regressor, values: Array) -> Array:
    """A scikit-learn forest spends far longer dispatching a tree than running it on a few rows. So its trees
    are asked directly, once a forest of two of them has shown that this is what `predict` does."""
    model = unwrap(regressor.estimator)
    if type(model).__module__ != "sklearn.ensemble._forest" or regressor.has_many_outputs:
        return regressor(values)
    pair = copy.copy(model)
    pair.estimators_, pair.n_jobs, pair.verbose = model.estimators_[:2], 1, 0
    expected, data = replace(regressor, estimator=pair)(values), regressor.feed(values)
    with suppress(AttributeError, TypeError, ValueError):
        if np.allclose(_tree_average(pair, data), expected, rtol=1e-12, atol=0):
            return _tree_average(model, data)
    return regressor(values)


def build_tower(regressor: Regressor, values: Array, run: _core.Run) -> Tower:
    """`values` holds the regressor's input columns, with NaN where missing."""
    try:
        tower = _fast_tower(regressor, values, run)
    except (Unsupported, AttributeError, KeyError, IndexError, TypeError, ValueError) as error:
        # The readers depend on other libraries' internals, which a new version may change.
        reason = str(error)
    else:
        if tower is None:
            return Tower(regressor, values, run)
        rows = np.linspace(0, len(values) - 1, _CHECKED_ROWS).astype(int)
        rows = np.union1d(rows, np.flatnonzero(tower.missing.any(axis=1))[:_CHECKED_ROWS])
        direct = _direct_predictions(regressor, tower.values[rows])
        # Some libraries sum in single precision.
        if (
            np.abs(tower.m[rows] - direct).max()
            <= 1e-4 * tower.m.std() + 1e-5 * np.abs(direct).max() + 1e-300
        ):
            return tower
        reason = "the copy of it does not reproduce its predictions"
    warn(
        f"{type(unwrap(regressor.estimator)).__name__} has no fast tower ({reason}), so predict is called instead"
    )
    return Tower(regressor, values, run)
