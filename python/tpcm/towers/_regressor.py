"""The user's regressor as a function m of a matrix of numbers."""

import warnings
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from sklearn.exceptions import NotFittedError
from sklearn.utils.validation import check_is_fitted

from tpcm.data._checks import Array, listing
from tpcm.data._table import Table, one_hot_sources
from tpcm.outcomes._base import Outcome, Scale, TestScale
from tpcm.towers._estimators import (
    fitted_names,
    fitted_width,
    is_classifier,
    is_frozen,
    library_of,
    picks_columns,
    seeded_copy,
    unfreeze,
    unwrap,
    weight_keyword,
)
from tpcm.towers._feed import InputEncoder, as_frames, as_numbers, first_taken
from tpcm.towers._readers import routes_missing

# Rows on which an estimator is tried out: in a fit, and in a prediction.
_TRIAL_FIT, _TRIAL_PREDICTION = 200, 8


def _predict(model: Any, data: Any, has_many_outputs: bool) -> Any:
    if hasattr(model, "predict_proba"):
        return np.asarray(model.predict_proba(data))[:, slice(None) if has_many_outputs else 1]
    if library_of(model) == "xgboost" and type(model).__name__ == "Booster":
        return model.inplace_predict(data)
    return model.predict(data) if hasattr(model, "predict") else model(data)


@dataclass(frozen=True)
class Regressor:
    estimator: Any
    feed: InputEncoder
    scale: TestScale
    has_many_outputs: bool = False  # m is then (rows, classes)

    @property
    def n_inputs(self) -> int:
        return len(self.feed.levels)

    def raw(self, values: Array) -> Array:
        """The predictions in the estimator's own precision."""
        try:
            return np.asarray(_predict(self.estimator, self.feed(values), self.has_many_outputs))
        except TypeError as error:
            raise ValueError(
                f"the regressor could not predict from {self.feed.description} ({error}); it must take X as its one "
                "argument"
            ) from error

    def checked(self, out: Array, rows: int) -> Array:
        if self.has_many_outputs:
            wanted, has_shape = "each class's probability in each row", out.ndim == 2 and len(out) == rows
        else:
            wanted, has_shape = "one number a row", out.shape in ((rows,), (rows, 1))
        if not has_shape or out.dtype.kind not in "biuf":
            raise ValueError(
                f"the regressor must return {wanted}, but gave {out.dtype} of shape {out.shape} for {rows} rows"
            )
        if not np.isfinite(out).all():
            raise ValueError(
                "the regressor returned NaN or infinite predictions; it must predict a number for every row, "
                "also where a column is redrawn from the model of X"
            )
        return out.astype(np.float64).reshape(out.shape if self.has_many_outputs else rows)

    def __call__(self, values: Array) -> Array:
        return self.checked(self.raw(values), len(values))

    def on_test_scale(self, values: Array) -> Array:
        """m, from rows that may hold NaN."""
        return self.scale.convert(self(self.feed.filled(values)))


def _check_kind(estimator: Any, y: Outcome | None) -> None:
    if isinstance(estimator, type) or not (hasattr(estimator, "fit") or is_frozen(estimator)):
        raise TypeError(f"estimator must be an object with fit and predict, or a function, not {estimator!r}")
    name, classes = type(estimator).__name__, getattr(estimator, "classes_", None)
    if y is not None and y.has_many_outputs:
        if hasattr(estimator, "fit") and not is_classifier(estimator):
            raise ValueError(f"y has {y.name}, so the estimator must be a classifier, which {name} is not")
    elif is_classifier(estimator) and (
        (classes is not None and len(classes) > 2) or (y is not None and not y.has_classes)
    ):
        raise ValueError(
            f"{name} is a classifier, which needs a y of two classes, or of more as text or categories; otherwise "
            "use a regressor"
        )


def _check_predicts(estimator: Any) -> None:
    """A stack has no such methods until it is fitted."""
    if is_classifier(estimator) and not hasattr(estimator, "predict_proba"):
        raise ValueError(
            f"{type(estimator).__name__} is a classifier without predict_proba; wrap it in CalibratedClassifierCV, "
            "or use a regressor"
        )
    if not (callable(estimator) or hasattr(estimator, "predict") or hasattr(estimator, "predict_proba")):
        raise TypeError(f"estimator must be an object with fit and predict, or a function, not {estimator!r}")


def _are_numerals(levels: list[Any] | None) -> bool:
    with suppress(TypeError, ValueError):
        return levels is not None and np.array(levels, dtype=float).ndim == 1
    return False


def _reads_labels_as_numbers(estimator: Any, feed: InputEncoder, table: Table, target: Array) -> bool:
    """Whether it would fit categories such as 1, 2 and 3 only because their labels convert to numbers."""
    if not any(map(_are_numerals, table.levels)):
        return False
    words = [levels and [f"level{code}" for code in range(len(levels))] for levels in table.levels]
    trial = InputEncoder(words, table.fill_values(), feed.labels)
    rows = np.linspace(0, len(target) - 1, min(len(target), _TRIAL_FIT)).astype(int)
    try:
        with warnings.catch_warnings(action="ignore"):
            seeded_copy(estimator, 0).fit(trial(trial.filled(table.values[rows])), target[rows])
    except Exception as error:
        return "convert string to float" in str(error)
    return False


def _feeds_to_fit(estimator: Any, table: Table, target: Array) -> list[InputEncoder]:
    """The user's frame comes first. The others are for an estimator that could not be fitted to it alone."""
    feeds, numbers = as_frames(table, estimator), as_numbers(table)
    if not feeds:
        feeds = [numbers]
    elif picks_columns(estimator):
        # In another form it could silently pick other columns.
        feeds = feeds[:1]
    elif _reads_labels_as_numbers(estimator, feeds[0], table, target):
        feeds = [numbers, *feeds]
    else:
        # The boosting libraries refuse names with punctuation.
        feeds += [InputEncoder(table.levels, labels=[f"x{j}" for j in range(len(table.levels))]), numbers]
    # Trees route a missing value by itself. An imputer might fill it in from the variable under test.
    if routes_missing(unwrap(estimator)):
        return feeds
    return [feed.filling_from(table) for feed in feeds]


def fit_on_table(estimator: Any, table: Table, target: Array, weights: Array | None = None) -> InputEncoder:
    """Fits `estimator`, in place, on a float64 table."""
    # With a mean of 1, a penalty or a leaf's least weight means what it does without weights.
    weighting = {} if weights is None else {weight_keyword(estimator): weights / weights.mean()}

    def fit(feed: InputEncoder) -> InputEncoder:
        estimator.fit(feed(feed.filled(table.values)), target, **weighting)
        return feed

    feeds = _feeds_to_fit(estimator, table, target)
    try:
        return first_taken(feeds, fit, f"{type(estimator).__name__} could not be fitted")
    except ValueError as error:
        if "early stopping" not in str(error):
            raise
        raise ValueError(
            f"{error} tpcm passes no validation set: fit this model on other rows, and wrap it in FrozenEstimator"
        ) from error


def as_fitted(estimator: Any, feed: InputEncoder, table: Table, y: Outcome) -> Regressor:
    """An estimator that was fitted here, to one of y's targets."""
    regressor = Regressor(estimator, feed, Scale(), y.has_many_outputs)
    return replace(regressor, scale=y.fitted_scale(lambda: regressor.on_test_scale(table.values)))


def fit_regressor(estimator: Any, table: Table, y: Outcome) -> Regressor:
    """Fits `estimator`, in place, on a float64 table."""
    _check_kind(estimator, y)
    is_probability = is_classifier(estimator) and y.has_mean
    errors: list[ValueError] = []
    for target in [y.numbers.astype(int)] if is_probability else y.targets(estimator):
        try:
            feed = fit_on_table(estimator, table, target, y.weights)
        except ValueError as error:
            errors.append(error)
            continue
        _check_predicts(estimator)
        return Regressor(estimator, feed, Scale()) if is_probability else as_fitted(estimator, feed, table, y)
    if len(errors) == 1:
        raise errors[0]
    raise ValueError(
        f"{type(estimator).__name__} could be fitted neither to (event, time): {errors[0]}\n"
        f"nor to the log-rank scores: {errors[1]}"
    )


def _check_names(names: list[str], x: Table, covariates: Table) -> None:
    # LightGBM writes spaces as underscores. Columns that came as arrays have no names to check.
    known, p = [name.replace(" ", "_") for name in names], len(x.levels)
    stand_ins = names == [f"x{j}" for j in range(len(names))] and sorted(x.names) != sorted(names[:p])
    for what, part, expected in (("X", x, known[:p]), ("covariates", covariates, known[p:])):
        given = [name.replace(" ", "_") for name in part.names]
        if part.labels is not None and expected and given != expected and not stand_ins:
            raise ValueError(
                f"{what} must have the columns that the regressor was fitted on, in order: {listing(expected)}"
            )


def _feeds_to_predict(estimator: Any, x: Table, covariates: Table) -> list[InputEncoder]:
    """A fitted estimator takes X's columns, with or without the covariates."""
    names = fitted_names(estimator)
    width = len(names) if names is not None else fitted_width(estimator)
    feeds = []
    for table in [x.beside(covariates), x] if covariates.levels else [x]:
        if width in (None, len(table.levels)):
            if names is not None:
                _check_names(names, x, covariates)
                return as_frames(table, estimator, names)
            # An array holds the codes of a categorical column, which mean nothing to an estimator of frames.
            frames, array = as_frames(table, estimator), [InputEncoder(table.levels)]
            if frames and table.categorical:
                feeds += frames
            else:
                feeds += frames + array if width is None else array + frames
        elif names is None and width == len(one_hot_sources(table.levels)):
            feeds.append(as_numbers(table))
    if not feeds:
        raise ValueError(
            f"the regressor was fitted on {width} columns, but X has {len(x.levels)} and there are "
            f"{len(covariates.levels)} covariates; fit it on X's columns, followed by the covariates if any"
        )
    return feeds


def _check_fitted(estimator: Any) -> None:
    is_known = library_of(estimator) in ("sklearn", "sksurv", "tpcm", "lightgbm", "xgboost")
    if isinstance(estimator, type) or not is_known or not hasattr(estimator, "fit"):
        return
    try:
        check_is_fitted(estimator)
    except NotFittedError:
        raise NotFittedError(
            f"the {type(estimator).__name__} is not fitted; fit it on other rows first, or let TowerPCM do so"
        ) from None


def wrap_prefitted(estimator: Any, x: Table, covariates: Table, y: Outcome | None) -> Regressor:
    """Wraps an estimator that is already fitted. Trials show which feed it takes, and whether it takes NaN."""
    estimator = unfreeze(estimator)
    _check_fitted(estimator)
    _check_kind(estimator, y)
    _check_predicts(estimator)
    table, feeds = x.beside(covariates), _feeds_to_predict(estimator, x, covariates)
    incomplete = table.values[np.isnan(table.values).any(axis=1)]

    def predict(feed: InputEncoder) -> Regressor:
        regressor = Regressor(estimator, feed, Scale(), y is not None and y.has_many_outputs)
        if len(incomplete):
            with suppress(Exception):
                regressor(incomplete[:, : regressor.n_inputs])
                return regressor
            regressor = replace(regressor, feed=feed.filling_from(table))
        if len(feeds) > 1:
            regressor(regressor.feed.filled(table.values[:_TRIAL_PREDICTION, : regressor.n_inputs]))
        return regressor

    with warnings.catch_warnings(action="ignore"):
        regressor = first_taken(feeds, predict, "the fitted regressor could not predict")
    if y is None:
        return regressor
    values = table.values[:, : regressor.n_inputs]
    return replace(regressor, scale=y.scale_of(estimator, lambda: regressor.on_test_scale(values)))
