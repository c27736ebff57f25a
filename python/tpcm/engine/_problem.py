"""The checked inputs of a test."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from tpcm.data._checks import Array, listing, warn
from tpcm.data._genotype_codes import warn_of_centred_calls, without_missing_calls
from tpcm.data._groups import Groups, as_groups
from tpcm.data._row_groups import as_row_groups, one_of_each
from tpcm.data._table import (
    Table,
    as_covariates,
    as_table,
    check_aligned,
    check_finite,
    check_levels,
    check_not_tiny,
    one_hot,
    redundant_covariates,
    warn_of_spellings,
)
from tpcm.data._weights import as_weights
from tpcm.models._base import Model
from tpcm.models._clusters import GenotypeHMM
from tpcm.models._hmm import HiddenMarkovModel
from tpcm.options._policy import policy
from tpcm.outcomes import Outcome, as_outcome
from tpcm.towers._estimators import unfreeze


@dataclass(frozen=True)
class Problem:
    x: Table
    y: Outcome
    covariates: Table  # without the dropped ones
    all_covariates: Table
    dropped: tuple[str, ...]
    groups: Groups
    # If `x` has merged some categories' levels: X as it came, and whether the regressor takes that.
    unmerged: Table | None = None
    regresses_on_unmerged: bool = False

    @property
    def regressor_x(self) -> Table:
        return self.unmerged if self.unmerged and self.regresses_on_unmerged else self.x

    @property
    def n(self) -> int:
        return len(self.y.values)

    def rows(self, rows: Array | None = None) -> "Problem":
        """Some rows, or all, with X as float64."""
        taken = slice(None) if rows is None else rows
        return replace(
            self,
            x=self.x.rows(taken),
            y=self.y if rows is None else self.y.rows(rows),
            covariates=self.covariates.rows(taken),
            all_covariates=self.all_covariates.rows(taken),
            unmerged=self.unmerged and self.unmerged.rows(taken),
        )

    def weighted(self, sample_weight: Any) -> "Problem":
        """Without the rows of weight zero."""
        weights = as_weights(sample_weight, self.n)
        if not self.y.takes_weights:
            raise ValueError(
                f"sample_weight is not supported for {self.y.name}; resample the rows, or test without it"
            )
        kept = np.flatnonzero(weights)
        problem = self if len(kept) == self.n else self.rows(kept)
        if np.ptp(problem.y.values) == 0:
            raise ValueError(
                "y is constant in the rows whose sample_weight is not zero, so nothing can be tested"
            )
        return replace(
            problem, y=replace(problem.y, weights=weights[kept] if np.ptp(weights[kept]) else None)
        )

    def independent_rows(self, method: str, rng: np.random.Generator) -> "Problem":
        """For the methods that redraw each row by itself: one row of each of y's row groups."""
        if self.y.row_groups is None:
            return self
        rows = one_of_each(self.y.row_groups, rng)
        warn(
            f"{method} needs independent rows, so it tests one of each row group: {len(rows)} of {self.n}; "
            "TowerOmnibus and TowerPCM use them all"
        )
        return self.rows(rows)

    def covariate_matrix(self) -> Array:
        return one_hot(self.covariates.values, self.covariates.levels)[0]

    def with_covariates(self) -> Table:
        """X's columns, then the covariates as numbers. A model of these gives X's law given the covariates."""
        values, source = one_hot(self.covariates.values, self.covariates.levels)
        is_first_level = np.isin(source, self.covariates.categorical) & (np.diff(source, prepend=-1) > 0)
        return self.x.beside(Table.of_numbers(values[:, ~is_first_level]))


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


def as_problem(
    X: Any,
    y: Any,
    covariates: Any,
    groups: Any,
    x_model: Any = None,
    *,
    row_groups: Any = None,
    least: int = policy.min_rows,
    takes_many_levels: bool = False,
) -> Problem:
    check_aligned(X=X, y=y, covariates=covariates, row_groups=row_groups)
    x = check_not_tiny(as_predictors(X, x_model), "X")
    if not takes_many_levels:
        check_levels(x)
    n = len(x.values)
    if n < least:
        raise ValueError(f"too few rows: X has {n} sample(s), and the test needs at least {least}")
    outcome, given = as_outcome(y, n), check_not_tiny(as_covariates(covariates, n), "covariates")
    outcome = replace(outcome, row_groups=as_row_groups(row_groups, n))
    warn_of_spellings(x)
    warn_of_spellings(given)
    if advice := outcome.advice():
        warn(advice)
    if both := {label for label in x.labels or () if isinstance(label, str)} & set(given.names):
        raise ValueError(
            f"{listing(sorted(both))} cannot be both a column of X and a covariate; drop one of the two"
        )
    redundant = redundant_covariates(given)
    dropped = tuple(given.names[j] for j in redundant)
    if dropped:
        warn(f"dropped covariates that are constant, or collinear with earlier ones: {', '.join(dropped)}")
    kept = given.columns([j for j in range(len(given.levels)) if j not in redundant])
    return Problem(x, outcome, kept, given, dropped, as_groups(groups, x))
