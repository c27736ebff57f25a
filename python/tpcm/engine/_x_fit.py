"""How well the model of X predicts the test rows."""

from typing import NamedTuple

import numpy as np

from tpcm.data._checks import Array
from tpcm.data._groups import Groups
from tpcm.data._table import Table
from tpcm.models._laws import Conditionals, Query, TableLaw

_FLAT_SHARE = 0.01  # predictions with less of a column's variance have no slope to report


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
    has_slope = square.sum() > _FLAT_SHARE * len(left)
    return XFit(
        leftover=sums / np.where(counts > 0, counts, np.nan),
        log_likelihood=np.nan if density is None else density.sum() / n_observed,
        r2=1 - left.mean() if varying.any() else np.nan,
        calibration=cross.sum() / square.sum() if has_slope else np.nan,
    )
