"""A lasso on all variants, which holds only those that come near its penalty, and scans the files for more."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
from scipy.special import ndtri

from tpcm import _core
from tpcm._checks import Array
from tpcm._runtime import make_run
from tpcm.gwas.data._cohort import Cohort, UnusableTrait, covariate_basis
from tpcm.gwas.data._panel import Panel
from tpcm.gwas.schedule._jobs import Jobs
from tpcm.gwas.schedule._passes import score_each
from tpcm.inference._policy import policy

if TYPE_CHECKING:
    _Fit = _core.LassoFit | _core.DosageLassoFit

# A score counts as at the penalty, and the penalty as at its target, within these factors.
_AT_PENALTY, _AT_TARGET = 1.001, 1.01
# The scores of copies, which are correlations summed in single precision, differ by less.
_SAME_SCORE = 1e-6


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


def require_room_for(basis: Array) -> None:
    n_rows, n_columns = basis.shape
    if n_columns > policy.advice.columns_per_row * n_rows:
        raise UnusableTrait(
            f"{n_columns - 1} covariate columns are too many to fit on {n_rows} samples; drop some"
        )


class Screening:
    """Screens on scores, fits, and scans again until no variant outside the fit breaks the optimality conditions.

    The penalty is a multiple of the residual's own scale, as in the scaled lasso, so nothing is cross-validated.
    """

    def __init__(self, panel: Panel, cohort: Cohort, rows: Array) -> None:
        self.panel, self._samples, rules = panel, cohort.samples[rows], policy.genome
        self._basis = (
            cohort.basis if len(rows) == len(cohort.samples) else covariate_basis(cohort.covariates[rows])
        )
        require_room_for(self._basis)
        y = cohort.y.values[rows] - self._basis @ (self._basis.T @ cohort.y.values[rows])
        self._unit = float(y.std()) or 1.0
        self._y = self._residual = y / self._unit
        chance_score = -ndtri(min(rules.chance_entries / len(panel), 1) / 2)
        self._level = self._penalty = max(chance_score, rules.least_score) / np.sqrt(len(rows))
        self._working, self._beta, self._marginal = np.empty(0, dtype=np.int64), np.empty(0), np.empty(0)
        self._scans, self._converged, self._was_large = 0, True, False

    @property
    def weights(self) -> Array:
        """(all samples,): the next scan's."""
        weights = np.zeros(self.panel.reader.n_samples)
        weights[self._samples] = self._residual / len(self._samples)
        return weights

    def refit(self, scores: Array, run: _core.Run) -> bool:
        """From that scan's absolute scores. False if the fit stands."""
        rules, n = policy.genome, len(self._samples)
        self._scans += 1
        if self._scans == 1:
            self._marginal = scores.copy()
        scores[self._working] = 0
        if scores.max() <= _AT_PENALTY * self._penalty:
            return False
        fresh = np.argsort(-scores, kind="stable")[: rules.screen]
        fresh = fresh[scores[fresh] > rules.screen_share * self._penalty]
        # In genome order, since the core moves neighbours together.
        working = np.sort(np.append(self._working, fresh))
        beta = np.zeros(len(working))
        beta[np.searchsorted(working, self._working)] = self._beta
        held = self.panel.take(working)
        x = held.standardised(held.subset(self._samples, run), n)
        path = _Path(
            x, self._basis, self._y, self._level, min(rules.max_active, n // rules.rows_per_active), run
        )
        if not self._was_large:
            fit, penalty = path.descend(beta, self._penalty, 0)
            self._was_large = path.is_large(fit)
        # The small steps serve only to stop where the model grows too large.
        if self._was_large:
            fit, penalty = path.descend(beta, max(scores.max(), self._penalty), rules.path_step)
        self._working, self._beta, self._penalty = working, fit.beta, penalty
        self._residual, self._converged = fit.residual, fit.converged
        return True

    def _first_copy(self, k: int, run: _core.Run) -> int:
        """The first of the working variants that equals the k-th in every sample."""
        scores = self._marginal[self._working[: k + 1]]
        for earlier in np.flatnonzero(np.abs(scores[:k] - scores[k]) <= _SAME_SCORE).tolist():
            pair = self.panel.take(self._working[[earlier, k]]).values(self._samples, run)
            if np.array_equal(pair[:, 0], pair[:, 1], equal_nan=True):
                return earlier
        return k

    def lasso(self, run: _core.Run) -> Lasso:
        """Rounding decides how copies share an effect, and would so pick the lead. The first gets it all."""
        beta = np.zeros(len(self._beta))
        for k in np.flatnonzero(self._beta).tolist():
            beta[self._first_copy(k, run)] += self._beta[k]
        active = beta != 0
        return Lasso(
            self._working[active],
            beta[active] * self._unit,
            self._marginal,
            self._scans,
            self._converged,
        )


def fit_lassos(screenings: Sequence[Screening], jobs: Jobs) -> list[Lasso]:
    """Each pass over the files serves all that are not finished."""
    going, run = list(screenings), make_run(jobs.threads)
    while going:
        scores = score_each([own.panel for own in going], [own.weights for own in going], jobs)
        going = [own for own, each in zip(going, scores, strict=True) if own.refit(np.abs(each), run)]
    return [own.lasso(run) for own in screenings]
