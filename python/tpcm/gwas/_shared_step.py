"""The test step that all loci of a large cohort share, since one for each would cost most of the run."""

from dataclasses import dataclass

import numpy as np

from tpcm import _core
from tpcm._checks import Array
from tpcm.engine import Settings, Tests
from tpcm.gwas._neighbourhood import Neighbourhood, strongest
from tpcm.gwas._own_step import Hypothesis, Offer
from tpcm.gwas.data._cohort import RANK_TOLERANCE, Cohort
from tpcm.inference._policy import policy


def _curves(cohort: Cohort, covariates: Array, left: Array) -> Array:
    """The fit of `left` to those hinges, squares and products of the covariates that go with it most."""
    shares = policy.test.hinge_quantile, 1 - policy.test.hinge_quantile
    hinges = [(j, knot) for j, column in enumerate(covariates.T) for knot in np.quantile(column, shares)]
    first, second = np.triu_indices(covariates.shape[1])

    def term(k: int) -> Array:
        if k < len(first):
            return np.asarray(covariates[:, first[k]] * covariates[:, second[k]])
        j, knot = hinges[k - len(first)]
        return np.asarray(np.abs(covariates[:, j] - knot))

    sums, squares = (covariates.T * left) @ covariates, (covariates**2).T @ covariates**2
    scores = list(sums[first, second] ** 2 / np.maximum(squares[first, second], 1e-300))
    for hinge in map(term, range(len(first), len(first) + len(hinges))):
        scores.append((hinge @ left) ** 2 / max(hinge.var() * len(left), 1e-300))
    chosen = strongest(np.array(scores), policy.locus.covariate_terms)
    terms = np.empty((len(chosen), len(left)))
    for row, k in zip(terms, chosen, strict=True):
        whole = term(k)
        row[:] = cohort.residual(whole) / max(np.linalg.norm(whole), 1e-300)
    slopes = np.linalg.solve(terms @ terms.T + RANK_TOLERANCE * np.eye(len(terms)), terms @ left)
    return np.asarray(slopes @ terms)


@dataclass(frozen=True)
class SharedStep:
    step: _core.SharedStep
    curves: Array  # what functions of the covariates add to the fit of y, and so to every offset

    @classmethod
    def of(cls, cohort: Cohort, fit: Array, settings: Settings) -> "SharedStep":
        """`fit` is that of y to the covariates and the whole background."""
        y, covariates = cohort.y, np.asfortranarray(cohort.covariates - cohort.covariates.mean(axis=0))
        covariates /= np.maximum(covariates.std(axis=0), 1e-300)
        step = _core.SharedStep(
            y.numbers,
            y.null_law,
            np.empty(0, dtype=int) if y.row_groups is None else y.row_groups,
            covariates,
            cohort.basis,
            _core.TestOptions(True, _core.Pooling.crossed, settings.core_tail, settings.test_policy),
            policy.locus.screening_rows,
            settings.run,
        )
        return cls(step, _curves(cohort, covariates, y.numbers - fit))

    def test(self, near: Neighbourhood, hypotheses: list[Hypothesis], offer: Offer) -> Tests:
        paired = offer.suspects[: policy.test.max_paired]
        results = self.step.run(
            near.local,
            _core.LocusSums(near.gram, near.on_covariates, near.with_y, near.residual, offer.left),
            _core.Factors(paired.tolist(), offer.columns[~near.mask(paired)[offer.columns]].tolist()),
            [_core.LocusHypothesis(h.group.tolist(), h.own.tolist(), h.given.tolist()) for h in hypotheses],
            np.column_stack([each.weights for each in hypotheses]),
            near.run,
        )
        return Tests.of(results)
