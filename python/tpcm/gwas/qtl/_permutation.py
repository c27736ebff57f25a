"""A p-value for each trait: how often a permutation of it would have as strong a variant in its window."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import special

from tpcm import _core
from tpcm.data._checks import Array
from tpcm.gwas.data._cohort import Cohort
from tpcm.gwas.data._panel import Panel
from tpcm.runtime._threads import make_run

_NEWTON_STEPS = 6  # from the moments' estimate, they reach the maximum of the likelihood to rounding
_PERMUTATIONS = 1000  # to which a beta law is fitted, as in QTLtools' usual setting
_LEAST_COUNTED_PVALUE = 0.1  # from here on their count is good to a tenth


class Window(NamedTuple):
    """One trait, and its variants: the places from `first` up to `end`."""

    values: Array  # for the cohort's rows
    first: int
    end: int


@dataclass(frozen=True)
class TraitTest:
    lead: int  # a place
    neg_log10_p: float


def _fit_beta(draws: Array) -> tuple[Array, Array]:
    """By maximum likelihood, for each row."""
    mean, variance = draws.mean(axis=1), np.maximum(draws.var(axis=1), 1e-300)
    size = np.maximum(mean * (1 - mean) / variance - 1, 1e-3)
    a, b = size * mean, size * (1 - mean)
    logs, complements = np.log(draws).mean(axis=1), np.log1p(-draws).mean(axis=1)
    for _ in range(_NEWTON_STEPS):
        both, shared = special.digamma(a + b), special.polygamma(1, a + b)
        score_a, score_b = logs - special.digamma(a) + both, complements - special.digamma(b) + both
        aa, bb = special.polygamma(1, a) - shared, special.polygamma(1, b) - shared
        determinant = aa * bb - shared**2
        a = np.maximum(a + (bb * score_a + shared * score_b) / determinant, a / 2)
        b = np.maximum(b + (shared * score_a + aa * score_b) / determinant, b / 2)
    return a, b


@dataclass(frozen=True)
class PermutationTest:
    """Every trait's residuals become the same normal scores, so one set of permutations serves them all."""

    panel: Panel
    cohort: Cohort  # its y is not read
    seed: int

    @cached_property
    def _scores(self) -> Array:
        n = len(self.cohort.samples)
        return np.asarray(special.ndtri((np.arange(n) + 0.5) / n))

    def _normal_scores(self, values: Array) -> Array:
        """(rows, traits). Ties are broken at random, since the samples' order may go with their genotypes."""
        basis, shuffled = self.cohort.basis, np.random.default_rng([self.seed, 1]).permutation(len(values))
        left = values - basis @ (basis.T @ values)
        # Rounding in the fit must not break them.
        left = np.round(left / np.abs(left).max(axis=0), 10)
        scores = np.empty_like(left)
        order = shuffled[np.argsort(left[shuffled], axis=0, kind="stable")]
        np.put_along_axis(scores, order, self._scores[:, None], axis=0)
        return scores

    def __call__(self, windows: list[Window]) -> list[TraitTest]:
        """Of windows that lie together."""
        first, end = np.array([w.first for w in windows]), np.array([w.end for w in windows])
        start, rng = first.min(), np.random.default_rng([self.seed, 0])
        permuted = rng.permuted(np.tile(self._scores, (_PERMUTATIONS, 1)), axis=1)
        found = _core.window_maxima(
            self.panel.take(slice(start, end.max())).for_core(),
            self.cohort.for_core(),
            self._normal_scores(np.transpose([w.values for w in windows])),
            first - start,
            end - start,
            permuted.T,
            make_run(1),
        )
        # The least p-value of a window follows a beta law closely (Ongen et al. 2016).
        half_freedom = (len(self._scores) - self.cohort.basis.shape[1] - 1) / 2
        observed, nulls = (
            np.clip(special.betainc(half_freedom, 0.5, np.maximum(1 - r2, 0)), 1e-300, 1 - 1e-12)
            for r2 in (found.observed, found.permuted)
        )
        varies = np.ptp(nulls, axis=1) > 0
        pvalues = np.ones(len(windows))
        # No window is more significant than its best variant.
        pvalues[varies] = np.maximum(
            special.betainc(*_fit_beta(nulls[varies]), observed[varies]), observed[varies]
        )
        # That law is off by 0.02 in the middle, where the permutations themselves are enough.
        counted = (1 + np.sum(nulls <= observed[:, None] * (1 + 1e-4), axis=1)) / (1 + nulls.shape[1])
        least = _LEAST_COUNTED_PVALUE
        pvalues = np.where(counted >= least, counted, np.minimum(pvalues, least))
        return list(map(TraitTest, (start + found.leads).tolist(), (0.0 - np.log10(pvalues)).tolist()))
