"""Each variant's association with a trait, given the covariates alone."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np

from tpcm import _core
from tpcm.data._checks import Array
from tpcm.gwas.data._cohort import Cohort
from tpcm.gwas.data._panel import Panel
from tpcm.gwas.schedule._jobs import Jobs
from tpcm.gwas.screen._passes import Scan, one_pass_for_traits
from tpcm.runtime._threads import make_run


class Marginal(NamedTuple):
    """An entry for each place; NaN where the covariates determine the variant."""

    beta: Array  # for one copy of the effect allele
    standard_error: Array
    neg_log10_p: Array
    n_cases: Array  # with a call; NaN for a quantitative trait


def fit_risks(cohort: Cohort) -> Array:
    """Each row's chance of being a case, by a logistic regression on the covariates."""
    return _core.fit_risks(cohort.for_core(), make_run(1))


@dataclass(frozen=True)
class MarginalScan:
    """Of traits with the same samples."""

    seen: Array
    has_classes: Array
    units: Array
    least_squares: _core.LeastSquaresScan | None  # of the others
    logistic: list[_core.LogisticScan]

    @classmethod
    def of(cls, traits: Sequence[Cohort], seen: Array, panel: Panel, run: _core.Run) -> Self:
        n_samples = panel.reader.n_samples
        measured = np.transpose([trait.y.numbers for trait in traits if not trait.y.has_classes])
        return cls(
            seen,
            np.array([trait.y.has_classes for trait in traits]),
            np.array([trait.unit for trait in traits]),
            _core.LeastSquaresScan(traits[0].for_core(), measured, n_samples) if measured.size else None,
            [_core.LogisticScan(trait.for_core(), n_samples, run) for trait in traits if trait.y.has_classes],
        )

    def __call__(self, panel: Panel, places: Array, run: _core.Run) -> Array:
        """(variants, traits, the fields of `Marginal`)."""
        block, stored, n_fields = panel.for_core(), panel.stored(), len(Marginal._fields)
        found = np.empty((len(panel), len(self.has_classes), n_fields))
        if self.least_squares:
            tests = self.least_squares.test(block, stored, self.seen[places], run)
            found[:, ~self.has_classes] = tests.reshape(len(panel), -1, n_fields)
        for k, scan in zip(np.flatnonzero(self.has_classes), self.logistic, strict=True):
            found[:, k] = scan.test(block, stored, run)
        found[:, :, :2] *= self.units[:, None]
        return found


def scan_marginally(
    panels: Sequence[Panel], seen: Sequence[Array], cohorts: Sequence[Cohort], jobs: Jobs
) -> list[Marginal]:
    """An entry for each trait. `seen` is how many of its cohort have each variant's call."""
    run = make_run(jobs.threads)

    def scan_of(numbers: list[int]) -> Scan:
        return MarginalScan.of([cohorts[number] for number in numbers], seen[numbers[0]], panels[0], run)

    return [Marginal(*found.T) for found in one_pass_for_traits("Marginal scan", panels, scan_of, jobs)]
