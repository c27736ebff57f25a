"""How well the two fitted models do on the test rows."""

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from tpcm._checks import Array, listing, warn
from tpcm._data import Table
from tpcm._groups import Groups
from tpcm.inference._policy import policy
from tpcm.models._laws import Conditionals, Query, TableLaw


@dataclass(frozen=True)
class Diagnostics:
    """Measured on the test rows. NaN or empty where a method has no such part.

    Attributes
    ----------
    regressor, x_model : what was fitted, or chosen.
    candidates : with `estimator=None`, each candidate's cross-validated R^2 on the training rows.
    regressor_r2 : the share of y's variance that the regressor predicts.
    x_log_likelihood : the model of X's mean log-likelihood for each observed entry.
    x_r2 : the mean share of a column's variance that it predicts from the columns outside its group.
    x_calibration : the slope of the columns on those predictions: 1 if calibrated, less if overconfident.
    n_train, n_test : rows.
    dropped_covariates : those that were constant, or collinear with earlier ones.
    outcome : the kind that y was taken for.
    """

    regressor: str = ""
    x_model: str = ""
    candidates: dict[str, float] = field(default_factory=dict)
    regressor_r2: float = np.nan
    x_log_likelihood: float = np.nan
    x_r2: float = np.nan
    x_calibration: float = np.nan
    n_train: int = 0
    n_test: int = 0
    dropped_covariates: tuple[str, ...] = ()
    outcome: str = ""


def r_squared(y: Array, m: Array) -> float:
    return float(1 - np.mean((y - m) ** 2) / y.var()) if y.var() > 0 else np.nan


def _second_moments(values: Array, means: Array) -> Array:
    """For each column's observed entries, about their mean: x.x, x.prediction, prediction.prediction."""
    missing = np.isnan(values)
    if missing.any():
        centre = np.nansum(values, axis=0) / np.maximum((~missing).sum(axis=0), 1)
        x, fit = np.where(missing, 0, values - centre), np.where(missing, 0, means - centre)
    else:
        centre = values.mean(axis=0)
        x, fit = values - centre, means - centre
    return np.array([np.einsum("ij,ij->j", a, b) for a, b in ((x, x), (x, fit), (fit, fit))])


class XFit(NamedTuple):
    leftover: Array  # of each group: the mean share of its columns' variance that the model leaves
    log_likelihood: float
    r2: float
    calibration: float


def measure_x_model(conditionals: Conditionals, x: Table, groups: Groups) -> XFit:
    (n, p), order = x.values.shape, np.concatenate(groups.members)
    moments = np.empty((3, p))
    step, done = max(1, 2**24 * len(groups.members) // (n * p)), 0
    for first in range(0, len(groups.members), step):
        means = conditionals.means([Query(g, g) for g in groups.members[first : first + step]])
        columns = order[done : done + means.shape[1]]
        moments[:, columns] = _second_moments(x.values[:, columns], means)
        done += len(columns)
    for j in x.categorical:
        moments[:, j] = 0
        if conditionals.has_laws:
            law = conditionals.laws([Query(groups.members[groups.of_column[j]], np.array([j]))])[0]
            if isinstance(law, TableLaw):
                indicators = np.where(
                    np.isnan(x.values[:, j, None]), np.nan, x.values[:, j, None] == law.values
                )
                moments[:, j] = _second_moments(indicators, law.masses).sum(axis=1)
    varying = moments[0] > 0
    total, cross, square = moments[:, varying] / moments[0, varying]
    left = np.maximum(total - 2 * cross + square, 0)
    sums, counts = (np.bincount(groups.of_column[varying], w, len(groups.members)) for w in (left, None))
    density = conditionals.log_density()
    n_observed = max(np.sum(~np.isnan(x.values)), 1)
    has_slope = square.sum() > policy.advice.flat_share * len(left)
    return XFit(
        leftover=sums / np.where(counts > 0, counts, np.nan),
        log_likelihood=np.nan if density is None else density.sum() / n_observed,
        r2=1 - left.mean() if varying.any() else np.nan,
        calibration=cross.sum() / square.sum() if has_slope else np.nan,
    )


def warn_of_weakness(
    diagnostics: Diagnostics, names: Array, status: Array, leftover: Array, *, has_signals: bool
) -> None:
    if diagnostics.n_test < policy.advice.few_rows:
        warn(f"only {diagnostics.n_test} rows are tested, too few for accurate p-values; collect more rows")
    if (status == "unused").all():
        warn(
            "the regressor predicts nothing from X, so no variable is tested; regularise it less, or try another"
        )
    elif diagnostics.regressor_r2 <= 0:
        warn(
            f"the regressor predicts nothing on the test rows (R^2 = {diagnostics.regressor_r2:.3f}), so large "
            "p-values say little; regularise it, try another estimator, or collect more rows"
        )
    if (status == "no_residual").any():
        warn(
            f"{listing(names[status == 'no_residual'])} cannot be tested, since the other variables determine y; "
            "drop any column that was computed from y"
        )
    used = np.isin(status, ("unused", "no_residual"), invert=True)
    tight = used & ((status == "collinear") | (leftover < policy.advice.little_left))
    if tight.any():
        advice = (
            "read the signals, which test them in sets"
            if has_signals
            else "test them together with groups=, or use TowerOmnibus, whose signals test them in sets"
        )
        warn(
            f"{tight.sum()} of the {used.sum()} variables that the regressor uses ({listing(names[tight])}) are "
            f"constant, or too collinear with the others to test one by one; {advice}"
        )
