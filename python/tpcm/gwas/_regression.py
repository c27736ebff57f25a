"""The genome-wide regressor: a lasso on packed genotypes, or the user's on the variants that it screens."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import linalg
from scipy.special import ndtri
from sklearn.linear_model import LinearRegression

from tpcm import _core
from tpcm._checks import Array
from tpcm._data import Table
from tpcm._runtime import make_run
from tpcm.gwas._cohort import Cohort
from tpcm.gwas._jobs import Jobs, Piece
from tpcm.gwas._panel import Panel, as_floats
from tpcm.towers._regressor import Feed, Regressor, fit_regressor, seeded_copy

# The penalty lets in about this many variants by chance, if none were linked. More cost power in the
# correction for multiplicity, and fewer lose weak signals.
_CHANCE_ENTRIES = 30
MAX_ACTIVE = 2000
SCREEN = 2000


def _subset(panel: Panel, samples: Array, run: _core.Run) -> Array:
    parts = [panel.take(slice(first, first + 256)) for first in range(0, len(panel), 256)]
    return np.vstack([_core.subset(part.packed(), panel.reader.n_samples, samples, run) for part in parts])


def fit_lasso(panel: Panel, cohort: Cohort, rows: Array, jobs: Jobs) -> Piece:
    """Screens on scores, fits, and scans again until no variant outside the fit breaks the optimality conditions.

    The penalty is a multiple of the residual's own scale, as in the scaled lasso, so nothing is cross-validated.
    """
    samples, n, run = cohort.samples[rows], len(rows), make_run(jobs.threads)
    design = np.column_stack([np.ones(n), cohort.covariates[rows] - cohort.covariates[rows].mean(axis=0)])
    design /= np.maximum(np.linalg.norm(design, axis=0), 1e-300)
    basis = linalg.orth(design, rcond=1e-9)
    if basis.shape[1] > n // 4:
        raise ValueError(
            f"{basis.shape[1] - 1} covariate columns are too many for {n} training samples; drop some"
        )
    y = cohort.y.values[rows] - basis @ (basis.T @ cohort.y.values[rows])
    unit = float(y.std()) or 1.0
    y = residual = y / unit
    level = max(-ndtri(min(_CHANCE_ENTRIES / len(panel), 1) / 2), 1.5) / np.sqrt(n)
    working, beta, packed = (
        np.empty(0, dtype=np.int64),
        np.empty(0),
        np.empty((0, (n + 3) // 4), dtype=np.uint8),
    )
    penalty, marginal, scans = level, None, 0
    while True:
        weights = np.zeros((1, panel.reader.n_samples))
        weights[0, samples] = residual / n
        scores, scans = np.abs(panel.scan(weights, jobs)[:, 0]), scans + 1
        marginal = scores.copy() if marginal is None else marginal
        scores[working] = 0
        if scores.max() <= 1.001 * penalty:
            break
        fresh = np.argsort(-scores, kind="stable")[:SCREEN]
        fresh = np.sort(fresh[scores[fresh] > 0.8 * penalty])
        packed = np.vstack([packed, _subset(panel.take(fresh), samples, run)])
        working, beta = np.append(working, fresh), np.append(beta, np.zeros(len(fresh)))
        part, penalty = panel.take(working), max(scores.max(), penalty)
        # Down the path, while the penalty exceeds its target and the model stays small enough to test.
        while True:
            beta, residual = _core.lasso(packed, n, part.mean, part.scale, basis, y, penalty, beta, run)
            target = level * max(float(residual.std()), 0.05)
            if penalty < 1.01 * target or np.count_nonzero(beta) > min(MAX_ACTIVE, n // 5):
                break
            penalty = max(0.85 * penalty, target)
    order = np.argsort(working)[beta[np.argsort(working)] != 0]
    return {
        "places": working[order],
        "beta": beta[order] * unit,
        "marginal": marginal,
        "scans": np.array(scans),
    }


def ranking(lasso: Piece, places: Array, strength: Array) -> Array:
    """A score for every variant: those at `places` lead, by `strength`, and the rest follow by marginal score."""
    rank = lasso["marginal"] / (1 + lasso["marginal"].max())
    rank[places] = 1 + strength
    return np.asarray(rank)


@dataclass(frozen=True)
class GenomeModel:
    """m, whose inputs are the variants of `panel`, at `places`, and then the covariates."""

    regressor: Regressor
    places: Array
    panel: Panel
    strength: Array

    def inputs(self, cohort: Cohort, rows: Array, run: _core.Run) -> Array:
        return _inputs(self.panel, cohort, rows, run)


def _inputs(panel: Panel, cohort: Cohort, rows: Array, run: _core.Run) -> Array:
    # A constant stands in if there would be no column at all.
    out = np.zeros((len(rows), max(1, len(panel) + cohort.covariates.shape[1])), order="F")
    for first in range(0, len(panel), 64):
        part = panel.take(slice(first, first + 64))
        out[:, first : first + len(part)] = as_floats(part.codes(cohort.samples[rows], run))
    out[:, len(panel) : len(panel) + cohort.covariates.shape[1]] = cohort.covariates[rows]
    return out


def build_model(
    lasso: Piece,
    panel: Panel,
    cohort: Cohort,
    rows: Array,
    estimator: Any,
    n_screened: int,
    seed: int,
    threads: int,
) -> GenomeModel:
    places, run = lasso["places"], make_run(threads)
    if estimator is not None:
        rank = ranking(lasso, places, np.abs(lasso["beta"]) / np.abs(lasso["beta"]).max(initial=1e-300))
        places = np.sort(np.argsort(-rank, kind="stable")[:n_screened])
        values = _inputs(panel.take(places), cohort, rows, run)
        table = Table(values, None, [None] * values.shape[1])
        regressor = fit_regressor(seeded_copy(estimator, seed), table, cohort.y.rows(rows))
        return GenomeModel(regressor, places, panel.take(places), rank[places])

    used, n, c = panel.take(places), panel.reader.n_samples, cohort.covariates.shape[1]
    genetic = _core.linear_predictor(used.packed(), n, used.mean, used.scale, lasso["beta"], run)
    rest = cohort.y.values[rows] - genetic[cohort.samples[rows]]
    given = cohort.covariates[rows] - cohort.covariates[rows].mean(axis=0)
    spread = np.maximum(given.std(axis=0), 1e-300)
    gamma = np.linalg.lstsq(given / spread, rest - rest.mean(), rcond=1e-9)[0] / spread if c else np.empty(0)
    centre = np.append(np.minimum(used.mean, 2 - used.mean), cohort.covariates[rows].mean(axis=0))
    slopes = np.append(lasso["beta"] / used.sd, gamma)
    if not len(slopes):
        centre = slopes = np.zeros(1)
    linear = LinearRegression()
    linear.coef_, linear.intercept_, linear.n_features_in_ = (
        slopes,
        rest.mean() - slopes @ centre,
        len(slopes),
    )
    regressor = Regressor(linear, Feed([None] * len(slopes), centre), cohort.y.ends)
    return GenomeModel(regressor, places, used, np.abs(lasso["beta"]))
