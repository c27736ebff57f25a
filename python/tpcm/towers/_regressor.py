"""The user's regressor as a function m of a matrix of numbers."""

import warnings
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from sklearn.base import clone
from sklearn.exceptions import NotFittedError
from sklearn.frozen import FrozenEstimator
from sklearn.pipeline import Pipeline
from sklearn.utils.validation import check_is_fitted

from tpcm._checks import Array, listing
from tpcm._data import Levels, Table, one_hot
from tpcm._extras import require
from tpcm.outcomes._base import Outcome, Scale
from tpcm.towers._readers import is_tree_model


def unfreeze(model: Any) -> Any:
    while isinstance(model, FrozenEstimator):
        model = model.estimator
    return model


def is_frozen(model: Any) -> bool:
    """Marked as fitted, or a plain function, which has nothing to fit."""
    return isinstance(model, FrozenEstimator) or (
        not hasattr(model, "fit") and (callable(model) or hasattr(model, "predict"))
    )


def unwrap(model: Any) -> Any:
    """The model that does the predicting, inside freezes, searches and one-step pipelines."""
    model = unfreeze(model)
    if _library(model) == "sklearn" and "SearchCV" in type(model).__name__:
        return unwrap(getattr(model, "best_estimator_", model.estimator))
    return unwrap(model[0]) if type(model) is Pipeline and len(model) == 1 else model


def seeded_copy(model: Any, seed: int, **defaults: Any) -> Any:
    """An unfitted copy. Every `random_state` in it that is None, and likewise each of `defaults`, gets a value."""
    model = clone(model, safe=False)
    if hasattr(model, "get_params") and hasattr(model, "set_params"):
        defaults["random_state"] = seed
        unset = [key for key, value in model.get_params().items() if value is None]
        model.set_params(
            **{key: defaults[name] for key in unset if (name := key.split("__")[-1]) in defaults}
        )
    return model


def _library(model: Any) -> str:
    return type(model).__module__.partition(".")[0]


def is_classifier(model: Any) -> bool:
    return (
        hasattr(model, "predict_proba") or hasattr(model, "classes_") or hasattr(model, "decision_function")
    )


@dataclass(frozen=True)
class Feed:
    """How a matrix of numbers and category codes becomes what the estimator takes."""

    levels: Levels
    fill: Array | None = None  # what stands in for NaN; None passes NaN on
    labels: list[Any] | None = None  # a frame's column labels; None passes an array
    indicators: bool = False  # categorical columns become one indicator a level

    def filled(self, values: Array) -> Array:
        if self.fill is None or not (missing := np.isnan(values)).any():
            return values
        return np.where(missing, self.fill, values)

    def __call__(self, values: Array) -> Any:
        if self.indicators:
            return one_hot(values, self.levels)[0]
        if self.labels is None:
            return values
        pandas = require("pandas", "tables", "A regressor that takes data frames")
        frame = pandas.DataFrame(values, columns=self.labels)
        for j, levels in enumerate(self.levels):
            if levels is not None:
                codes = np.nan_to_num(values[:, j], nan=-1).clip(-1, len(levels) - 1).astype(int)
                frame.isetitem(j, pandas.Categorical.from_codes(codes, levels))
        return frame


@dataclass(frozen=True)
class Regressor:
    estimator: Any
    feed: Feed
    scale: Scale

    @property
    def n_inputs(self) -> int:
        return len(self.feed.levels)

    def raw(self, values: Array) -> Array:
        """The predictions in the estimator's own precision."""
        model, data = self.estimator, self.feed(values)
        if hasattr(model, "predict_proba"):
            return np.asarray(model.predict_proba(data))[:, 1]
        if _library(model) == "xgboost" and type(model).__name__ == "Booster":
            return np.asarray(model.inplace_predict(data))
        return np.asarray(model.predict(data) if hasattr(model, "predict") else model(data))

    def checked(self, out: Array, rows: int) -> Array:
        if out.shape not in ((rows,), (rows, 1)) or out.dtype.kind not in "biuf":
            raise ValueError(
                f"the regressor must return one number a row, but gave {out.dtype} of shape {out.shape} for {rows} rows"
            )
        if not np.isfinite(out).all():
            raise ValueError(
                "the regressor returned NaN or infinite predictions; it must predict a number for every row, "
                "also where a column is redrawn from the model of X"
            )
        return out.astype(np.float64).ravel()

    def __call__(self, values: Array) -> Array:
        return self.checked(self.raw(values), len(values))

    def on_test_scale(self, values: Array) -> Array:
        """m, from rows that may hold NaN."""
        return self.scale.convert(self(self.feed.filled(values)))


def _check_kind(estimator: Any, y: Outcome | None) -> None:
    if isinstance(estimator, type) or not (
        callable(estimator) or hasattr(estimator, "predict") or hasattr(estimator, "predict_proba")
    ):
        raise TypeError(f"estimator must be an object with fit and predict, or a function, not {estimator!r}")
    if not is_classifier(estimator):
        return
    if not hasattr(estimator, "predict_proba"):
        raise ValueError(
            f"{type(estimator).__name__} is a classifier without predict_proba; wrap it in CalibratedClassifierCV, "
            "or use a regressor"
        )
    if len(getattr(estimator, "classes_", "01")) != 2 or (y is not None and not y.has_classes):
        raise ValueError(
            f"{type(estimator).__name__} is a classifier, which needs a y of two classes; use a regressor"
        )


def _takes_categories(model: Any) -> bool:
    if isinstance(model, Pipeline):
        steps = [step for _, step in model.steps if step not in (None, "passthrough")]
        if any(word in type(step).__name__ for step in steps for word in ("Column", "Encoder")):
            return True
        return _library(steps[0]) != "sklearn" or _takes_categories(steps[0])
    if _library(model) == "xgboost":
        return bool(model.enable_categorical)
    return (
        _library(model) in ("lightgbm", "catboost")
        or getattr(model, "categorical_features", None) is not None
    )


def fit_regressor(estimator: Any, table: Table, y: Outcome) -> Regressor:
    """Fits `estimator`, in place, on a float64 table."""
    _check_kind(estimator, y)
    inner = unwrap(estimator)
    feed = Feed(table.levels, table.fill_values(), table.labels)
    # Trees route a missing value by itself. An imputer might fill it in from the variable under test.
    if is_tree_model(inner) and not type(inner).__name__.startswith("GradientBoosting"):
        feed = replace(feed, fill=None)
    if table.categorical and (table.labels is None or not _takes_categories(inner)):
        feed = replace(feed, indicators=True, labels=None)
    elif table.labels is not None:
        # The boosting libraries refuse names with punctuation, and scikit-learn a mix of text and numbers.
        last = inner[-1] if isinstance(inner, Pipeline) else inner
        fussy = _library(last) in ("lightgbm", "xgboost") and not (
            last is not inner and "Column" in type(inner[0]).__name__
        )
        if fussy and not all(str(name).isidentifier() and str(name).isascii() for name in table.labels):
            feed = replace(feed, labels=[f"x{j}" for j in range(len(table.levels))])
        elif len({isinstance(label, str) for label in table.labels}) > 1:
            feed = replace(feed, labels=table.names)
    if is_classifier(estimator):
        target, scale = y.numbers.astype(int), Scale()
    else:
        target, scale = y.values, y.scale
    try:
        estimator.fit(feed(feed.filled(table.values)), target)
    except ValueError as error:
        if "early stopping" not in str(error):
            raise
        raise ValueError(
            f"{error} tpcm passes no validation set: fit this model on other rows, and wrap it in FrozenEstimator"
        ) from error
    return Regressor(estimator, feed, scale)


def _fitted_names(model: Any) -> list[str] | None:
    inner = unwrap(model)
    if type(inner).__name__ == "Booster":
        names = inner.feature_name() if _library(inner) == "lightgbm" else inner.feature_names
    else:
        names = getattr(model, "feature_names_in_", None)
    if names is None or list(names) == [f"Column_{j}" for j in range(len(names))]:
        return None
    return [str(name) for name in names]


def _input_table(estimator: Any, x: Table, covariates: Table) -> tuple[Table, Feed]:
    """The columns that a fitted estimator takes: X's, with or without the covariates."""
    names = _fitted_names(estimator)
    width = len(names) if names is not None else getattr(estimator, "n_features_in_", None)
    for table in (x.beside(covariates), x):
        if width in (None, len(table.levels)):
            break
        if (
            table.categorical
            and width == one_hot(table.values[:1], table.levels)[0].shape[1]
            and names is None
        ):
            return table, Feed(table.levels, indicators=True)
    else:
        raise ValueError(
            f"the regressor was fitted on {width} columns, but X has {len(x.levels)} and there are "
            f"{len(covariates.levels)} covariates; fit it on X's columns, followed by the covariates if any"
        )
    if names is None:
        knows_no_names = width is not None and not table.categorical
        return table, Feed(table.levels, labels=None if knows_no_names else table.labels)
    # LightGBM writes spaces as underscores. Columns that came as arrays have no names to check.
    known, p = [name.replace(" ", "_") for name in names], len(x.levels)
    stand_ins = names == [f"x{j}" for j in range(len(names))] and sorted(x.names) != sorted(names[:p])
    for what, part, expected in (("X", x, known[:p]), ("covariates", covariates, known[p:])):
        given = [name.replace(" ", "_") for name in part.names]
        if part.labels is not None and expected and given != expected and not stand_ins:
            raise ValueError(
                f"{what} must have the columns that the regressor was fitted on, in order: {listing(expected)}"
            )
    return table, Feed(table.levels, labels=names)


def adopt_regressor(estimator: Any, x: Table, covariates: Table, y: Outcome | None) -> Regressor:
    """Wraps an estimator that is already fitted."""
    estimator = unfreeze(estimator)
    if (
        not isinstance(estimator, type)
        and _library(estimator) in ("sklearn", "tpcm", "lightgbm", "xgboost")
        and hasattr(estimator, "fit")
    ):
        try:
            check_is_fitted(estimator)
        except NotFittedError:
            raise NotFittedError(
                f"the {type(estimator).__name__} is not fitted; fit it on other rows first, or let TowerPCM do so"
            ) from None
    _check_kind(estimator, y)
    table, feed = _input_table(estimator, x, covariates)
    regressor = _with_accepted_input(Regressor(estimator, feed, Scale()), table, x)
    if y is None:
        return regressor
    values = table.values[:, : regressor.n_inputs]
    return replace(regressor, scale=y.scale_of(estimator, lambda: regressor.on_test_scale(values)))


def _accepts(regressor: Regressor, values: Array) -> bool:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        try:
            regressor(values[:, : regressor.n_inputs])
        except ValueError:
            return False
    return True


def _with_accepted_input(regressor: Regressor, table: Table, x: Table) -> Regressor:
    """Finds out by trial whether a function wants the covariates, and whether an estimator takes NaN."""
    feed, fill, p = regressor.feed, table.fill_values(), len(x.levels)
    if regressor.n_inputs > p and not _accepts(regressor, replace(feed, fill=fill).filled(table.values[:8])):
        feed = replace(feed, levels=x.levels, labels=feed.labels and feed.labels[:p])
        regressor = replace(regressor, feed=feed)
    incomplete = np.isnan(table.values).any(axis=1)
    if incomplete.any() and not _accepts(regressor, table.values[incomplete]):
        return replace(regressor, feed=replace(feed, fill=fill[: regressor.n_inputs]))
    return regressor
