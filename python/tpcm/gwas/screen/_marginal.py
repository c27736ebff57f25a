"""Each variant's own association with a trait, given the covariates alone."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.special import betaln, stdtr
from sklearn.linear_model import LogisticRegression

from tpcm import _core
from tpcm._checks import Array
from tpcm.gwas.data._cohort import Cohort
from tpcm.gwas.data._panel import Panel
from tpcm.gwas.schedule._jobs import Jobs
from tpcm.gwas.schedule._passes import Scan, one_pass_for_traits
from tpcm.inference._policy import policy
from tpcm.inference._result import neg_log10_tail
from tpcm.io import MISSING_DOSAGE, ONE_ALLELE

# With less of its sum of squares left, the covariates determine a variant up to the scores' single precision.
_DETERMINED = 1e-5
# Numbers that are held at a time for the variants with missing calls.
_PRODUCTS_AT_ONCE = 2**21
_COPIES = np.arange(3)


class Marginal(NamedTuple):
    """An entry for each place; NaN where the covariates determine the variant."""

    beta: Array  # for one copy of the effect allele
    standard_error: Array
    neg_log10_p: Array
    n_cases: Array  # with a call; NaN for a quantitative trait


def _neg_log10_student(t: Array, freedom: Array) -> Array:
    """Two-sided. Past the range of doubles, the first term of the tail's continued fraction takes over."""
    x = freedom / (freedom + t**2)
    with np.errstate(divide="ignore", invalid="ignore"):
        near = np.log(2 * stdtr(freedom, -np.abs(t)))
        far = freedom / 2 * np.log(x) - np.log1p(-x) / 2 - np.log(freedom / 2) - betaln(freedom / 2, 0.5)
    return np.asarray(-np.where(np.isinf(near), far, near) / np.log(10) + 0.0)


@dataclass(frozen=True)
class _LeastSquares:
    """Each y on a variant and the covariates, over the samples that have its call."""

    # (all samples, k + traits), zero outside the cohort: the covariates' basis, and each y's residual at length one
    columns: Array
    units: Array  # the lengths of those residuals
    n: int

    @classmethod
    def of(cls, cohorts: Sequence[Cohort], n_samples: int) -> "_LeastSquares":
        """They differ only in y."""
        residuals = [cohort.residual(cohort.y.numbers) for cohort in cohorts]
        units, basis = np.array([np.linalg.norm(residual) for residual in residuals]), cohorts[0].basis
        columns = np.zeros((n_samples, basis.shape[1] + len(cohorts)))
        columns[cohorts[0].samples] = np.column_stack([basis, np.transpose(residuals) / units])
        return cls(columns, units, len(basis))

    @property
    def _k(self) -> int:
        return self.columns.shape[1] - len(self.units)

    @cached_property
    def _weights(self) -> Array:
        return np.ascontiguousarray(self.columns.T, dtype=np.float32)

    def _with_gaps(self, panel: Panel, scores: Array, run: _core.Run) -> Array:
        """(3, variants, traits): the sums xx, xy and yy of what the covariates leave, without the missing rows."""
        k, width = self._k, self.columns.shape[1]
        grams = np.eye(width) - _core.missing_products(panel.packed(), self.columns, run).reshape(
            -1, width, width
        )
        sides = np.concatenate([scores[:, :k, None], grams[:, :k, k:]], axis=2)
        # A level of a covariate may have no call at all.
        solved = np.linalg.solve(grams[:, :k, :k] + 1e-10 * np.eye(k), sides)
        with_x, own = np.sum(sides[:, :, :1] * solved, axis=1), np.sum(sides * solved, axis=1)
        yy = np.diagonal(grams, axis1=1, axis2=2)[:, k:] - own[:, 1:]
        return np.array(np.broadcast_arrays(self.n - with_x[:, :1], scores[:, k:] - with_x[:, 1:], yy))

    def __call__(self, panel: Panel, seen: Array, run: _core.Run) -> Array:
        k, scores = self._k, panel.scores(self._weights, run)
        xx = self.n - np.sum(scores[:, :k] ** 2, axis=1, keepdims=True)
        sums = np.array(np.broadcast_arrays(xx, scores[:, k:], 1))
        gappy, step = np.flatnonzero(seen < self.n), max(1, _PRODUCTS_AT_ONCE // self.columns.shape[1] ** 2)
        for first in range(0, len(gappy), step):
            part = gappy[first : first + step]
            sums[:, part] = self._with_gaps(panel.take(part), scores[part], run)
        freedom = seen[:, None] - k - 1
        sums[:, (sums[0] < _DETERMINED * self.n) | (freedom < 1)] = np.nan
        xx, xy, yy = sums
        slope = xy / xx
        error = np.sqrt(np.maximum(yy - slope * xy, 1e-16) / freedom / xx)
        found = Marginal(
            beta=slope * self.units * panel.scale[:, None],
            standard_error=error * self.units / panel.sd[:, None],
            neg_log10_p=_neg_log10_student(slope / error, freedom),
            n_cases=np.full(slope.shape, np.nan),
        )
        return np.stack(found, axis=2)


def fit_risks(cohort: Cohort) -> Array:
    """Each row's chance of being a case, by a logistic regression on the covariates."""
    y, covariates = cohort.y.numbers, cohort.basis * np.sqrt(len(cohort.samples))
    # The slight ridge keeps the fit finite where a covariate parts the classes.
    model = LogisticRegression(C=100, solver="newton-cholesky", tol=1e-8).fit(covariates, y)
    return np.asarray(model.predict_proba(covariates)[:, 1].clip(1e-6, 1 - 1e-6))


@dataclass(frozen=True)
class _LogisticScore:
    """The score test, with the saddlepoint tail (Dey et al. 2017). A missing call takes the variant's mean."""

    cohort: Cohort
    risks: Array
    n_samples: int

    @cached_property
    def _weights(self) -> Array:
        """(2 + covariates, all samples): y's residual, its variance, and the covariates in that variance's metric."""
        variance = self.risks * (1 - self.risks)
        root = np.sqrt(variance)
        basis = np.linalg.qr(self.cohort.basis * root[:, None])[0]
        residual = (self.cohort.y.numbers - self.risks) / root
        residual -= basis @ (basis.T @ residual)
        weights = np.zeros((2 + basis.shape[1], self.n_samples), dtype=np.float32)
        weights[:, self.cohort.samples] = np.vstack([residual * root, variance, basis.T * root])
        return weights

    @cached_property
    def _strata(self) -> list[Array]:
        """Rows of like risk. Each holds an equal part of the variance, so high risks are parted finely."""
        order = np.argsort(self.risks, kind="stable")
        variance = np.cumsum((self.risks * (1 - self.risks))[order])
        edges = np.searchsorted(
            variance / variance[-1], np.linspace(0, 1, policy.genome.risk_strata + 1)[1:-1]
        )
        return [np.sort(rows) for rows in np.split(order, edges) if len(rows)]

    def _cells_of_calls(self, packed: Array, run: _core.Run) -> tuple[Array, Array]:
        """(variants, strata, 3), twice: how many rows have each call, and its copies."""
        samples = [self.cohort.samples[rows] for rows in self._strata]
        counts = np.stack(
            [_core.count_genotypes(packed, self.n_samples, own, run)[:, :3] for own in samples], axis=1
        )
        return counts, np.broadcast_to(_COPIES, counts.shape)

    def _cells_of_dosages(self, panel: Panel) -> tuple[Array, Array]:
        """(variants, strata, bins), twice: how many rows lie in each part of a variant's range, and their mean."""
        n_bins, n_strata = policy.genome.dosage_bins, len(self._strata)
        first_cells = np.repeat(n_bins * np.arange(n_strata), [len(rows) for rows in self._strata])
        stored = panel.stored()[:, self.cohort.samples[np.concatenate(self._strata)]]
        counts, totals = np.zeros((2, len(panel), n_strata * n_bins))
        for j, row in enumerate(stored):
            is_seen = row != MISSING_DOSAGE
            x = row[is_seen] / ONE_ALLELE
            cells = first_cells[is_seen] + np.rint((x - x.min()) / np.ptp(x) * (n_bins - 1)).astype(int)
            counts[j], totals[j] = (np.bincount(cells, each, n_strata * n_bins) for each in (None, x))
        shape = (len(panel), n_strata, n_bins)
        return counts.reshape(shape), (totals / np.maximum(counts, 1)).reshape(shape)

    def _saddlepoint(self, counts: Array, copies: Array, z: Array) -> Array:
        """The same z of a sum over cells, which are the pairs of a stratum and a number of copies."""
        risks = np.repeat([self.risks[rows].mean() for rows in self._strata], counts.shape[2])
        counts, copies = counts.reshape(len(z), -1).astype(float), copies.reshape(len(z), -1)
        variances = counts * risks * (1 - risks)
        weights = copies - np.average(copies, axis=1, weights=variances, keepdims=True)
        sums = z * np.sqrt(np.sum(variances * weights**2, axis=1))
        return _core.class_scores(counts, weights, risks, sums)

    def _typical_variance(self, panel: Panel, packed: Array, run: _core.Run) -> Array:
        """The mean variance of the rows, weighted by the squares of each variant."""
        samples, variance = self.cohort.samples, self._weights[1]
        if not panel.has_dosages:
            squares = (_COPIES - panel.mean[:, None]) ** 2
            calls = _core.count_genotypes(packed, self.n_samples, samples, run)[:, :3]
            return np.asarray(
                _core.table_scores(packed, squares, variance, run) / np.sum(calls * squares, axis=1)
            )
        sums = np.empty(len(panel))
        for j, row in enumerate(panel.stored()):
            centred = row - np.float32(panel.mean[j] * ONE_ALLELE)
            centred[row == MISSING_DOSAGE] = 0
            sums[j] = np.sum(centred**2 * variance)
        return np.asarray(sums / (panel.sd * ONE_ALLELE) ** 2 / len(samples))

    def __call__(self, panel: Panel, run: _core.Run) -> Marginal:
        cohort, packed = self.cohort, panel.packed()
        scores = panel.scores(np.delete(self._weights, 1, axis=0), run)
        whole = len(cohort.samples) * self._typical_variance(panel, packed, run)
        information = whole - np.sum(scores[:, 1:] ** 2, axis=1)
        information[~(information > _DETERMINED * whole)] = np.nan
        z = scores[:, 0] / np.sqrt(information) * np.sign(panel.scale)
        error, tail = 1 / np.sqrt(information) / panel.sd, z.copy()
        far = np.flatnonzero(np.abs(z) > policy.genome.saddlepoint_from)
        if len(far):
            cells = (
                self._cells_of_dosages(panel.take(far))
                if panel.has_dosages
                else self._cells_of_calls(packed[far], run)
            )
            tail[far] = self._saddlepoint(*cells, z[far])
        # The standard error is the one that gives the p-value.
        widening = np.divide(z, tail, out=np.ones(len(z)), where=z * tail > 0)
        cases = cohort.samples[cohort.y.numbers == 1]
        return Marginal(
            beta=z * error,
            standard_error=error * widening,
            neg_log10_p=np.where(np.isnan(z), np.nan, neg_log10_tail(tail, sides=2)),
            n_cases=len(cases) - _core.count_genotypes(packed, self.n_samples, cases, run)[:, 3] * 1.0,
        )


@dataclass(frozen=True)
class _Scan:
    """Of traits with the same samples."""

    seen: Array
    has_classes: Array
    least_squares: _LeastSquares | None  # of the others
    logistic: list[_LogisticScore]

    def __call__(self, panel: Panel, places: Array, run: _core.Run) -> Array:
        """(variants, traits, the fields of `Marginal`)."""
        found, seen = np.empty((len(panel), len(self.has_classes), len(Marginal._fields))), self.seen[places]
        if self.least_squares:
            found[:, ~self.has_classes] = self.least_squares(panel, seen, run)
        for k, test in zip(np.flatnonzero(self.has_classes), self.logistic, strict=True):
            found[:, k] = np.transpose(test(panel, run))
        return found


def scan_marginally(
    panels: Sequence[Panel], seen: Sequence[Array], cohorts: Sequence[Cohort], jobs: Jobs
) -> list[Marginal]:
    """An entry for each trait. `seen` is how many of its cohort have each variant's call."""
    n_samples = panels[0].reader.n_samples

    def scan_of(numbers: list[int]) -> Scan:
        own = [cohorts[number] for number in numbers]
        measured = [cohort for cohort in own if not cohort.y.has_classes]
        return _Scan(
            seen[numbers[0]],
            np.array([cohort.y.has_classes for cohort in own]),
            _LeastSquares.of(measured, n_samples) if measured else None,
            [_LogisticScore(cohort, fit_risks(cohort), n_samples) for cohort in own if cohort.y.has_classes],
        )

    return [Marginal(*found.T) for found in one_pass_for_traits("Marginal scan", panels, scan_of, jobs)]
