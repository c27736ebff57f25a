"""The checked inputs of a test, and their splits."""

from dataclasses import dataclass, replace
from numbers import Integral
from typing import Any

import numpy as np

from tpcm._calls import warn_of_centred_calls, without_missing_calls
from tpcm._checks import Array, check_number, listing, warn
from tpcm._data import (
    Response,
    Table,
    as_covariates,
    as_response,
    as_table,
    check_aligned,
    check_finite,
    redundant_covariates,
)
from tpcm._groups import Groups, as_groups
from tpcm.models._base import Model
from tpcm.models._clusters import GenotypeHMM
from tpcm.models._hmm import HiddenMarkovModel
from tpcm.towers._regressor import unfreeze

MIN_ROWS = 10
MIN_PART = 4


@dataclass(frozen=True)
class Problem:
    x: Table
    y: Response
    covariates: Table  # without the dropped ones
    all_covariates: Table
    dropped: tuple[str, ...]
    groups: Groups

    @property
    def n(self) -> int:
        return len(self.y.values)

    def rows(self, rows: Array) -> "Problem":
        """With X as float64."""
        return replace(
            self,
            x=self.x.rows(rows),
            y=self.y.rows(rows),
            covariates=self.covariates.rows(rows),
            all_covariates=self.all_covariates.rows(rows),
        )


def as_predictors(X: Any, x_model: Any) -> Table:
    """With a fitted model's columns and levels, and with an HMM's negative codes as NaN."""
    model = unfreeze(x_model)
    fitted = isinstance(model, Model) and model is not x_model
    table = check_finite(model._table(X) if fitted else as_table(X), "X")
    if not isinstance(model, HiddenMarkovModel):
        return without_missing_calls(table)
    if (negative := table.values < 0).any():
        values = table.values.astype(np.float64 if table.values.itemsize > 2 else np.float32)
        values[negative & (values == np.floor(values))] = np.nan
        if isinstance(model, GenotypeHMM):
            warn_of_centred_calls(table.values)
        return replace(table, values=values)
    return table


def _warn_of_a_gross_value(y: Response) -> None:
    squares = ((y.values - y.values.mean()) / np.ptp(y.values)) ** 2
    if y.classes is None and len(squares) >= 100 and squares.max() > squares.sum() / 2:
        row = squares.argmax()
        warn(
            f"row {row} of y ({y.values[row]:g}) holds most of its variance, which can distort the p-values; "
            "mend or drop that row, or transform y"
        )


def as_problem(
    X: Any, y: Any, covariates: Any, groups: Any, x_model: Any = None, least: int = MIN_ROWS
) -> Problem:
    check_aligned(X=X, y=y, covariates=covariates)
    x = as_predictors(X, x_model)
    n = len(x.values)
    if n < least:
        raise ValueError(f"too few rows: X has {n} sample(s), and the test needs at least {least}")
    response, given = as_response(y, n), as_covariates(covariates, n)
    _warn_of_a_gross_value(response)
    if both := {label for label in x.labels or () if isinstance(label, str)} & set(given.names):
        raise ValueError(
            f"{listing(sorted(both))} cannot be both a column of X and a covariate; drop one of the two"
        )
    redundant = redundant_covariates(given)
    dropped = tuple(given.names[j] for j in redundant)
    if dropped:
        warn(f"dropped covariates that are constant, or collinear with earlier ones: {', '.join(dropped)}")
    kept = given.columns([j for j in range(len(given.levels)) if j not in redundant])
    return Problem(x, response, kept, given, dropped, as_groups(groups, x))


def _strata(y: Response, rng: np.random.Generator) -> list[Array]:
    """The rows in random order, class by class."""
    order = rng.permutation(len(y.values))
    if y.classes is None:
        return [order]
    strata = [order[y.values[order] == end] for end in y.ends]
    for label, rows in zip(y.classes, strata, strict=True):
        if len(rows) < 2:
            raise ValueError(f"only one row has y = {label}; each class needs rows to train on and to test")
    return strata


def split_rows(y: Response, train_size: Any, rng: np.random.Generator) -> tuple[Array, Array]:
    """Training and test rows, with each class divided in the same proportion."""
    n = len(y.values)
    counted = isinstance(train_size, Integral) and int(train_size) > 1
    share = check_number("train_size", train_size / n if counted else train_size, 0, 1, closed=False)
    train = np.zeros(n, dtype=bool)
    for rows in _strata(y, rng):
        train[rows[: np.clip(round(share * len(rows)), 1, len(rows) - 1)]] = True
    if min(train.sum(), n - train.sum()) < MIN_PART:
        raise ValueError(
            f"too few rows: train_size={train_size} leaves {train.sum()} to train on and {n - train.sum()} to "
            f"test, and each part needs at least {MIN_PART}"
        )
    return np.flatnonzero(train), np.flatnonzero(~train)


def assign_folds(y: Response, n_folds: int, rng: np.random.Generator) -> Array:
    folds = np.empty(len(y.values), dtype=np.int64)
    folds[np.concatenate(_strata(y, rng))] = np.arange(len(folds)) % n_folds
    return folds
