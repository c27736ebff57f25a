"""The genome-wide regressor: a lasso on stored genotypes, or the user's on the variants that it screens."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from sklearn.linear_model import LinearRegression

from tpcm import _core
from tpcm.data._checks import Array
from tpcm.data._table import Table
from tpcm.gwas.data._cohort import RANK_TOLERANCE, Cohort
from tpcm.gwas.data._panel import Panel
from tpcm.gwas.screen._lasso import Lasso
from tpcm.runtime._threads import make_run
from tpcm.towers._build import build_tower
from tpcm.towers._generic import Tower
from tpcm.towers._regressor import InputEncoder, Regressor, fit_regressor


@dataclass(frozen=True)
class GenomeModel:
    """m, whose inputs are the variants of `panel`, at `places`, and then the covariates."""

    regressor: Regressor
    places: Array
    panel: Panel
    strength: Array  # of each variant, as the lasso has it

    def tower(self, cohort: Cohort, rows: Array, run: _core.Run) -> Tower:
        return build_tower(self.regressor, _inputs(self.panel, cohort, rows, run), run)

    def inputs_at(self, places: Array) -> Array:
        """The regressor's input for each place, or -1."""
        return np.where(np.isin(places, self.places), np.searchsorted(self.places, places), -1)


def _inputs(panel: Panel, cohort: Cohort, rows: Array, run: _core.Run) -> Array:
    end = len(panel) + cohort.covariates.shape[1]
    # A constant stands in if there would be no column at all.
    out = np.zeros((len(rows), max(1, end)), order="F")
    panel.values(cohort.samples[rows], run, out[:, : len(panel)])
    out[:, len(panel) : end] = cohort.covariates[rows]
    return out


def screened_model(
    estimator: Any, lasso: Lasso, count: int, panel: Panel, cohort: Cohort, rows: Array
) -> GenomeModel:
    """Fits `estimator`, in place, on the `count` variants that the lasso ranks first."""
    sizes = np.abs(lasso.beta)
    rank = lasso.ranking(lasso.places, sizes / sizes.max(initial=1e-300))
    places = np.sort(np.argsort(-rank, kind="stable")[:count])
    table = Table.of_numbers(_inputs(panel.take(places), cohort, rows, make_run(1)))
    return GenomeModel(
        fit_regressor(estimator, table, cohort.y.rows(rows)), places, panel.take(places), rank[places]
    )


def lasso_model(lasso: Lasso, panel: Panel, cohort: Cohort, rows: Array, run: _core.Run) -> GenomeModel:
    """The lasso itself, with the covariates fitted to what it leaves."""
    used, covariates = panel.take(lasso.places), cohort.covariates[rows]
    rest = cohort.y.values[rows] - used.predict(lasso.beta, run)[cohort.samples[rows]]
    spread = np.maximum(covariates.std(axis=0), 1e-300)
    design = (covariates - covariates.mean(axis=0)) / spread
    gamma = np.linalg.lstsq(design, rest - rest.mean(), rcond=RANK_TOLERANCE)[0] / spread
    centre = np.append(used.rarer_mean, covariates.mean(axis=0))
    slopes = np.append(lasso.beta / used.sd, gamma)
    if not len(slopes):
        centre = slopes = np.zeros(1)
    linear = LinearRegression()
    linear.coef_, linear.n_features_in_ = slopes, len(slopes)
    linear.intercept_ = rest.mean() - slopes @ centre
    regressor = Regressor(linear, InputEncoder([None] * len(slopes), centre), cohort.y.scale)
    return GenomeModel(regressor, lasso.places, used, np.abs(lasso.beta))
