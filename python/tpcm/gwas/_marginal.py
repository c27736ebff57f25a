"""Each variant's own association with a trait, given the covariates alone."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.special import betaln, stdtr
from sklearn.linear_model import LogisticRegression

from tpcm import _core
from tpcm._checks import Array
from tpcm.gwas._cohort import Cohort
from tpcm.gwas._jobs import Jobs
from tpcm.gwas._panel import Panel, each_block, pieces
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
    """y on a variant and the covariates, over the samples that have its call."""

    columns: (
        Array  # (all samples, k), orthonormal: the covariates, and last y's residual; zero outside the cohort
    )
    unit: float  # the length of that residual
    n: int

    @classmethod
    def of(cls, cohort: Cohort, n_samples: int) -> "_LeastSquares":
        residual = cohort.residual(cohort.y.numbers)
        unit = float(np.linalg.norm(residual))
        columns = np.zeros((n_samples, cohort.basis.shape[1] + 1))
        columns[cohort.samples] = np.column_stack([cohort.basis, residual / unit])
        return cls(columns, unit, len(residual))

    @cached_property
    def _weights(self) -> Array:
        return np.ascontiguousarray(self.columns.T, dtype=np.float32)

    def _with_gaps(self, panel: Panel, scores: Array, run: _core.Run) -> Array:
        """(variants, 3): the sums xx, xy and yy of what the covariates leave, without the missing rows."""
        k = self.columns.shape[1]
        grams = np.eye(k) - _core.missing_products(panel.packed(), self.columns, run).reshape(-1, k, k)
        sides = np.stack([scores[:, :-1], grams[:, :-1, -1]], axis=2)
        # A level of a covariate may have no call at all.
        solved = np.linalg.solve(grams[:, :-1, :-1] + 1e-10 * np.eye(k - 1), sides)
        fitted = sides.transpose(0, 2, 1) @ solved
        whole = np.column_stack([np.full(len(panel), self.n), scores[:, -1], grams[:, -1, -1]])
        return np.asarray(whole - fitted[:, [0, 0, 1], [0, 1, 1]])

    def __call__(self, panel: Panel, seen: Array, run: _core.Run) -> Marginal:
        k = self.columns.shape[1]
        scores = panel.scores(self._weights, run)
        xx = self.n - np.sum(scores[:, :-1] ** 2, axis=1)
        sums = np.column_stack([xx, scores[:, -1], np.ones(len(panel))])
        gappy, step = np.flatnonzero(seen < self.n), max(1, _PRODUCTS_AT_ONCE // k**2)
        for first in range(0, len(gappy), step):
            part = gappy[first : first + step]
            sums[part] = self._with_gaps(panel.take(part), scores[part], run)
        freedom = seen - k
        sums[(sums[:, 0] < _DETERMINED * self.n) | (freedom < 1)] = np.nan
        xx, xy, yy = sums.T
        slope = xy / xx
        error = np.sqrt(np.maximum(yy - slope * xy, 1e-16) / freedom / xx)
        return Marginal(
            beta=slope * self.unit * panel.scale,
            standard_error=error * self.unit / panel.sd,
            neg_log10_p=_neg_log10_student(slope / error, freedom),
            n_cases=np.full(len(panel), np.nan),
        )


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

    def __call__(self, panel: Panel, seen: Array, run: _core.Run) -> Marginal:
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


def _joined(parts: list[Marginal]) -> Marginal:
    return Marginal(*map(np.concatenate, zip(*parts, strict=True)))


def _scan_piece(test: _LeastSquares | _LogisticScore, piece: tuple[Panel, Array], threads: int) -> Marginal:
    panel, seen = piece

    def of_block(block: slice, run: _core.Run) -> Marginal:
        return test(panel.take(block).in_memory(), seen[block], run)

    return _joined(each_block(of_block, panel.reader, len(panel), threads))


def scan_marginally(panel: Panel, seen: Array, cohort: Cohort, jobs: Jobs) -> Marginal:
    """`seen` is how many of the cohort have each variant's call."""
    n_samples = panel.reader.n_samples
    test = (
        _LogisticScore(cohort, fit_risks(cohort), n_samples)
        if cohort.y.has_classes
        else _LeastSquares.of(cohort, n_samples)
    )
    parts = [(panel.take(piece), seen[piece]) for piece in pieces(panel.reader, len(panel))]
    return _joined(jobs.map("Marginal scan", _scan_piece, test, parts))
