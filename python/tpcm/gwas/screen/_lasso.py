"""A lasso on all variants, which holds only those that come near its penalty, and scans the files for more."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from tpcm import _core
from tpcm.data._checks import Array
from tpcm.gwas.data._cohort import Cohort, UnusableTrait, covariate_basis
from tpcm.gwas.data._panel import Panel
from tpcm.gwas.schedule._jobs import Jobs
from tpcm.gwas.screen._passes import score_each
from tpcm.options._policy import policy
from tpcm.runtime._threads import make_run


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


def require_room_for(basis: Array) -> None:
    n_rows, n_columns = basis.shape
    if n_columns > policy.columns_per_row * n_rows:
        raise UnusableTrait(
            f"{n_columns - 1} covariate columns are too many to fit on {n_rows} samples; drop some"
        )


class Screening(NamedTuple):
    """A lasso that is to be fitted on some rows of a cohort."""

    panel: Panel
    cohort: Cohort
    rows: Array

    def start(self, run: _core.Run) -> _core.ScreenedLasso:
        panel, cohort, rows = self
        basis = cohort.basis if len(rows) == len(cohort.samples) else covariate_basis(cohort.covariates[rows])
        require_room_for(basis)
        return _core.ScreenedLasso(
            panel.for_core(),
            cohort.samples[rows],
            cohort.y.values[rows] if cohort.y.has_classes else cohort.y.numbers[rows],
            basis,
            policy.screen,
            run,
        )


def fit_lassos(screenings: Sequence[Screening], jobs: Jobs) -> list[Lasso]:
    """Each pass over the files serves all that are not finished."""
    run = make_run(jobs.threads)
    fits = [screening.start(run) for screening in screenings]
    going = list(range(len(fits)))
    while going:
        scores = score_each([screenings[k].panel for k in going], [fits[k].weights() for k in going], jobs)
        going = [k for k, of_fit in zip(going, scores, strict=True) if fits[k].refit(of_fit, run)]
    return [Lasso(**fit.result(run)._asdict()) for fit in fits]
