"""The genome-wide regressor: a lasso on stored genotypes, or the user's on the variants that it screens."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy.special import ndtri
from sklearn.linear_model import LinearRegression

from tpcm import _core
from tpcm._checks import Array
from tpcm._data import Table
from tpcm._runtime import make_run
from tpcm.gwas._cohort import RANK_TOLERANCE, Cohort, UnusableTrait, covariate_basis
from tpcm.gwas._jobs import Jobs
from tpcm.gwas._panel import Panel
from tpcm.inference._policy import policy
from tpcm.towers._build import build_tower
from tpcm.towers._generic import Tower
from tpcm.towers._regressor import Feed, Regressor, fit_regressor

if TYPE_CHECKING:
    _Fit = _core.LassoFit | _core.DosageLassoFit

# A score counts as at the penalty, and the penalty as at its target, within these factors.
_AT_PENALTY, _AT_TARGET = 1.001, 1.01


@dataclass(frozen=True)
class Lasso:
    places: Array  # of the variants in the fit, ascending
    beta: Array  # their effects, for one standard deviation
    marginal: Array  # every variant's absolute score before the fit
    scans: int
    converged: bool

    def ranking(self, places: Array, strength: Array) -> Array:
        """A score for every variant: those at `places` lead, by `strength`, and the rest follow by marginal score."""
        rank = self.marginal / (1 + self.marginal.max())
        rank[places] = 1 + strength
        return np.asarray(rank)


@dataclass(frozen=True)
class _Path:
    x: _core.Standardised | _core.StandardisedDosages
    basis: Array
    y: Array
    level: float  # the target penalty, for a residual of unit scale
    most: int  # variants in a model that can be tested
    run: _core.Run

    def is_large(self, fit: "_Fit") -> bool:
        return bool(np.count_nonzero(fit.beta) > self.most)

    def descend(self, beta: Array, penalty: float, step: float) -> tuple["_Fit", float]:
        """The first fit that is too large or whose penalty is at its target, and that penalty."""
        while True:
            fit = self.x.lasso(self.basis, self.y, penalty, beta, self.run)
            target = self.level * max(float(fit.residual.std()), policy.genome.least_noise)
            if penalty < _AT_TARGET * target or self.is_large(fit):
                return fit, penalty
            beta, penalty = fit.beta, max(step * penalty, target)


def fit_lasso(panel: Panel, cohort: Cohort, rows: Array, jobs: Jobs) -> Lasso:
    """Screens on scores, fits, and scans again until no variant outside the fit breaks the optimality conditions.

    The penalty is a multiple of the residual's own scale, as in the scaled lasso, so nothing is cross-validated.
    """
    samples, n, run, rules = cohort.samples[rows], len(rows), make_run(jobs.threads), policy.genome
    basis = covariate_basis(cohort.covariates[rows])
    if basis.shape[1] > policy.advice.columns_per_row * n:
        raise UnusableTrait(
            f"{basis.shape[1] - 1} covariate columns are too many to fit on {n} samples; drop some"
        )
    y = cohort.y.values[rows] - basis @ (basis.T @ cohort.y.values[rows])
    unit = float(y.std()) or 1.0
    y = residual = y / unit
    chance_score = -ndtri(min(rules.chance_entries / len(panel), 1) / 2)
    level = penalty = max(chance_score, rules.least_score) / np.sqrt(n)
    working, beta = np.empty(0, dtype=np.int64), np.empty(0)
    stored: list[Array] = []
    marginal, scans, converged = None, 0, True
    while True:
        weights = np.zeros((1, panel.reader.n_samples))
        weights[0, samples] = residual / n
        scores = np.abs(panel.scan(weights, jobs)[:, 0])
        scans += 1
        marginal = scores.copy() if marginal is None else marginal
        scores[working] = 0
        if scores.max() <= _AT_PENALTY * penalty:
            break
        fresh = np.argsort(-scores, kind="stable")[: rules.screen]
        fresh = np.sort(fresh[scores[fresh] > rules.screen_share * penalty])
        # In genome order, since the core moves neighbours together.
        order = np.argsort(np.append(working, fresh))
        stored = [np.vstack([*stored, panel.take(fresh).subset(samples, run)])]
        stored = [stored.pop()[order]]
        working, beta = np.append(working, fresh)[order], np.append(beta, np.zeros(len(fresh)))[order]
        x = panel.take(working).standardised(stored[0], n)
        path = _Path(x, basis, y, level, min(rules.max_active, n // rules.rows_per_active), run)
        # The small steps serve only to stop where the model grows too large.
        fit, reached = path.descend(beta, penalty, 0)
        if path.is_large(fit):
            fit, reached = path.descend(beta, max(scores.max(), penalty), rules.path_step)
        beta, residual, converged, penalty = fit.beta, fit.residual, fit.converged, reached
    active = beta != 0
    return Lasso(working[active], beta[active] * unit, marginal, scans, converged)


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
    regressor = Regressor(linear, Feed([None] * len(slopes), centre), cohort.y.scale)
    return GenomeModel(regressor, lasso.places, used, np.abs(lasso.beta))
