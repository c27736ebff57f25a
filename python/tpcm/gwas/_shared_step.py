"""The adjustment at a locus of a large cohort, where a test step of its own would cost most of the run.

One step, on the covariates alone, serves all loci. The candidates that it would offer are screened here, once for
all of a locus's tests and by the same double selection, and the few that join are taken out beforehand.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from tpcm import _core
from tpcm._checks import Array
from tpcm._data import Table
from tpcm.engine import Settings, TestStep, Variables
from tpcm.gwas._cohort import RANK_TOLERANCE, Cohort
from tpcm.gwas._neighbourhood import DETERMINED, Neighbourhood, strongest
from tpcm.inference._policy import policy

# So that no second array of all rows is made.
_ROWS_AT_ONCE = 2048
# With less of its sum of squares left, the terms determine xi up to their ridge.
_SPANNED = 1e-4


class _SharedSettings(Settings):
    @property
    def test_policy(self) -> _core.Policy:
        own = super().test_policy
        own.max_proxies, own.scores_are_adjusted = policy.locus.max_proxies, True
        return own


class Factors(NamedTuple):
    """What a locus's candidates are made of."""

    paired: Array  # columns of m_G, which are squared, and multiplied with each other and with the covariates
    bent: Array  # other columns, which are only squared
    left: Array  # of y, after the slopes that matter


class Tested(NamedTuple):
    """An entry, or a column, for each test."""

    groups: list[Array]
    given: list[Array]  # the columns that its mean is fitted to, and that its xi is orthogonal to
    means: Array
    xi: Array


def _centred(values: Array) -> Array:
    values -= values.mean(axis=0)
    return values


def _regress(near: Neighbourhood, terms: Array, joins: Array, y: Array, tested: Tested) -> None:
    """Takes out of each test's two residuals what its given columns and the covariates leave of its terms."""
    on_covariates, among = near.basis.T @ terms, terms.T @ terms
    among += np.diag(DETERMINED * np.diag(among) + 1e-300) - on_covariates.T @ on_covariates
    with_x = near.scores(terms) - near.on_covariates.T @ on_covariates
    # The first of each pair is for the means, and the second for xi.
    products = np.array([(y @ terms)[:, None] - terms.T @ tested.means, -(terms.T @ tested.xi)])
    of_terms, of_x = np.zeros_like(products), np.zeros((2, len(near.places), len(tested.groups)))
    for k in np.flatnonzero(joins.any(axis=0)):
        own, given = np.flatnonzero(joins[:, k]), tested.given[k]
        slopes = near.solve(given, with_x[np.ix_(given, own)])
        left = among[np.ix_(own, own)] - with_x[np.ix_(given, own)].T @ slopes
        weights = np.linalg.solve(left, products[:, own, k].T)
        of_terms[:, own, k], of_x[:, given, k] = weights.T, -(slopes @ weights).T
    before = np.vecdot(tested.xi.T, tested.xi.T)
    for to, on_terms, on_x in zip((tested.means, tested.xi), of_terms, of_x, strict=True):
        on_basis = -on_covariates @ on_terms - near.on_covariates @ on_x
        for first in range(0, len(to), _ROWS_AT_ONCE):
            rows = slice(first, first + _ROWS_AT_ONCE)
            to[rows] += (on_terms.T @ terms[rows].T + on_basis.T @ near.basis[rows].T).T
        near.local.add_combined(on_x, to, near.run)
    tested.xi[:, before - np.sum(of_terms[1] * products[1], axis=0) < _SPANNED * before] = 0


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
    step: TestStep
    cohort: Cohort
    covariates: Array  # standardised
    curves: Array  # what functions of them add to the fit of y, and so to every offset

    @classmethod
    def of(cls, cohort: Cohort, fit: Array, settings: Settings) -> "SharedStep":
        """`fit` is that of y to the covariates and the whole background."""
        none = Variables.of(Table.of_numbers(np.empty((len(fit), 0))))
        step = TestStep(
            cohort.y,
            cohort.covariates,
            none,
            np.empty(0),
            settings=_SharedSettings(**vars(settings)),
            pooling=_core.Pooling.crossed,
        )
        covariates = np.asfortranarray(cohort.covariates - cohort.covariates.mean(axis=0))
        covariates /= np.maximum(covariates.std(axis=0), 1e-300)
        return cls(step, cohort, covariates, _curves(cohort, covariates, cohort.y.numbers - fit))

    def _excess(self, near: Neighbourhood, x: Array, factors: Factors, xi: Array) -> tuple[Array, Array]:
        """(candidates, 2), each a product of two of the paired columns x, the covariates and the bent columns; and
        (candidates, tests), their scores as multiples of what it takes to join."""
        rules, n_paired, n_factors = policy.locus, x.shape[1], x.shape[1] + self.covariates.shape[1]
        first, second = np.triu_indices(n_paired, m=n_factors)
        bent = n_factors + np.arange(len(factors.bent))
        step = max(len(x) // rules.screening_rows, 1)
        others = _centred(near.values(factors.bent, step=step))
        few = np.vstack([x[::step].T, self.covariates[::step].T, others.T], dtype=np.float32)
        terms = np.empty((len(first) + len(bent), few.shape[1]), dtype=np.float32)
        for j in range(n_paired):
            start = np.searchsorted(first, j)
            np.multiply(few[j], few[j:n_factors], out=terms[start : start + n_factors - j])
        np.square(few[bent], out=terms[len(first) :])
        few_xi = _centred(xi[::step].astype(np.float32))
        with_xi = terms @ np.column_stack([few_xi, np.ones(len(few_xi), dtype=np.float32)])
        squares = np.vecdot(terms, terms) - with_xi[:, -1] ** 2 / len(few_xi)
        spread = np.sqrt(np.maximum(squares / len(few_xi), 1 / len(x)))
        by_xi = (
            np.abs(with_xi[:, :-1]) / np.outer(spread, np.maximum(few_xi.std(axis=0), 1e-30)) / len(few_xi)
        )

        weighted, by_y = x.T * factors.left, np.zeros(len(terms))
        by_y[: len(first)] = np.abs(np.hstack([weighted @ x, weighted @ self.covariates]))[first, second]
        by_y /= spread * max(float(np.linalg.norm(factors.left)), 1e-300)
        by_y *= by_y.max() > np.sqrt(2 * np.log(2 * len(terms))) + policy.test.chance_margin
        pairs = np.column_stack([np.append(first, bent), np.append(second, bent)])
        return pairs, np.maximum(by_xi / rules.xi_correlation, by_y[:, None] / policy.test.y_score)

    def take_out_terms(self, near: Neighbourhood, factors: Factors, tested: Tested) -> None:
        """Regresses each test's y - m_G and xi on the candidates that join it, in place."""
        x = _centred(near.values(factors.paired))
        pairs, excess = self._excess(near, x, factors, tested.xi)
        columns = np.concatenate([factors.paired, np.full(self.covariates.shape[1], -1), factors.bent])
        is_outside = np.array([~np.isin(columns, group) for group in tested.groups]).T
        excess *= is_outside[pairs].all(axis=1)
        np.put_along_axis(excess, np.argsort(-excess, axis=0)[policy.locus.max_candidates :], 0, axis=0)
        is_chosen = (excess > 1).any(axis=1)
        if not is_chosen.any():
            return

        def factor(k: int) -> Array:
            if columns[k] < 0:
                return self.covariates[:, k - x.shape[1]]
            return x[:, k] if k < x.shape[1] else _centred(near.values(columns[k : k + 1]))[:, 0]

        terms = np.empty((len(x), is_chosen.sum()), order="F")
        for (a, b), out in zip(pairs[is_chosen], terms.T, strict=True):
            _centred(np.multiply(factor(a), factor(b), out=out))
        _regress(near, terms, excess[is_chosen] > 1, self.cohort.y.numbers, tested)
