"""How well the two fitted models do on the test rows."""

from dataclasses import dataclass, field

import numpy as np

from tpcm.data._checks import Array, listing, warn
from tpcm.options._policy import policy

_LITTLE_LEFT = 0.05  # a variable with less of its variance left is close to untestable alone


@dataclass(frozen=True)
class Diagnostics:
    """How well the two models fit the test rows. NaN or empty where a method has no such part.

    Attributes
    ----------
    regressor, x_model : str
        What was fitted, or chosen.
    candidates : dict
        With `estimator=None`, each candidate's cross-validated R^2 on the training rows.
    regressor_r2 : float
        The share of y's variance that the regressor predicts.
    x_log_likelihood : float
        The model of X's mean log-likelihood for each observed entry.
    x_r2 : float
        The mean share of a column's variance that it predicts from the columns outside its group.
    x_calibration : float
        The slope of the columns on those predictions: 1 if calibrated, less if overconfident.
    n_train, n_test : int
        The numbers of rows.
    dropped_covariates : tuple of str
        Those that were constant, or collinear with earlier ones.
    outcome : str
        The kind that y was taken for.
    warnings : tuple of str
        Each `TowerWarning` of the fit.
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
    warnings: tuple[str, ...] = ()


def r_squared(y: Array, m: Array, weights: Array | None = None) -> float:
    error, variance = (
        np.average((y - fit) ** 2, weights=weights) for fit in (m, np.average(y, weights=weights))
    )
    return float(1 - error / variance) if np.ptp(y) > 0 and variance > 0 else np.nan


def warn_of_weakness(
    diagnostics: Diagnostics, names: Array, status: Array, leftover: Array, *, has_signals: bool
) -> None:
    if diagnostics.n_test < policy.few_rows:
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
    tight = used & ((status == "collinear") | (leftover < _LITTLE_LEFT))
    if tight.any():
        advice = (
            "read the signals, which test them in sets"
            if has_signals
            else "test them together with groups=, or use TowerOmnibus, whose signals test them in sets"
        )
        which = "variables" if used.all() else "variables that the regressor uses"
        warn(
            f"{tight.sum()} of the {used.sum()} {which} ({listing(names[tight])}) are "
            f"constant, or too collinear with the others to test one by one; {advice}"
        )
