"""The variants around a lead, their linear law, and the nested sets that may hold its cause."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import linalg

from tpcm import _core
from tpcm._checks import Array
from tpcm._runtime import make_run
from tpcm.gwas._cohort import Cohort, Screened
from tpcm.gwas._local import Local, read_imputed
from tpcm.inference._policy import policy

# Relative to a variant's sum of squares. It lets copies be solved for, and is far below one carrier's part.
_RIDGE = 1e-10
# With less of its sum of squares left, the other variants determine a variant.
DETERMINED = 1e-7


class Linked(NamedTuple):
    """Some places, ascending, and each one's absolute correlation with a lead."""

    places: Array
    r: Array


def strongest(values: Array, count: int) -> Array:
    """The indices of the largest, in that order."""
    return np.argsort(-values, kind="stable")[:count]


def within_reach(screened: Screened, lead: int, bins: list[range]) -> Array:
    """The places that are searched for the lead's proxies: all near it, in its bins, or just beyond those."""
    low, high = np.searchsorted(screened.contig, screened.contig[lead] + np.arange(2))
    first = min([lead - policy.genome.reach, *(own.start - policy.genome.flank for own in bins)])
    end = max([lead + policy.genome.reach + 1, *(own.stop + policy.genome.flank for own in bins)])
    return np.arange(max(low, first), min(high, end))


def choose_neighbours(screened: Screened, n_rows: int, lead: int, bins: list[range], linked: Linked) -> Array:
    """Places, ascending: the nearest, the most correlated, and those that say most from outside each bin.

    Those beyond reach count if they are close proxies, as a copy on another chromosome is.
    """
    rules, flank, window = policy.locus, policy.genome.flank, within_reach(screened, lead, bins)
    places, r = linked.places, linked.r.copy()
    is_near = np.isin(places, window)
    r[~is_near & (r < policy.test.close_proxy.at(n_rows))] = 0
    is_linked = r > policy.genome.linkage.at(n_rows)
    is_chosen = is_near & (np.abs(places - lead) <= rules.stretches[-1] + flank)
    is_chosen[strongest(r, rules.correlated)] |= is_linked[strongest(r, rules.correlated)]
    for own in bins:
        is_outside = (places < own.start) | (places >= own.stop)
        best = strongest(r * is_outside, policy.genome.linked)
        is_chosen[best] |= (is_linked & is_outside)[best]
        is_chosen |= is_near & is_outside & (own.start - flank <= places) & (places < own.stop + flank)
    return places[is_chosen]


@dataclass(frozen=True)
class Neighbourhood:
    """A column is an index into `places`."""

    places: Array
    local: Local  # with missing entries imputed
    basis: Array  # of the covariates
    on_covariates: Array  # (basis, columns): their products
    with_y: Array  # each column's product with what the offset leaves of y
    products: Array  # of the columns with each other
    run: _core.Run

    @classmethod
    def read(
        cls,
        screened: Screened,
        cohort: Cohort,
        places: Array,
        sides: Array,
        last: "Neighbourhood | None" = None,
    ) -> "Neighbourhood":
        """`sides` is the covariates' basis, and last y less the offset. `last` may spare some products."""
        run = make_run(1)
        local = read_imputed(screened.panel.take(places), cohort.samples, run)
        products, is_known = np.empty((len(places), len(places))), np.zeros(len(places), dtype=bool)
        # Imputed entries depend on the other columns.
        if last is not None and not local.has_gaps() and not last.local.has_gaps():
            is_known = np.isin(places, last.places)
            there = np.searchsorted(last.places, places[is_known])
            products[np.ix_(is_known, is_known)] = last.products[np.ix_(there, there)]
        products[~is_known] = local.gram(np.flatnonzero(~is_known), run)
        products[:, ~is_known] = products[~is_known].T
        scores = local.scores(sides, run).T
        return cls(places, local, cohort.basis, scores[:-1], scores[-1], products, run)

    @property
    def n_rows(self) -> int:
        return len(self.basis)

    @property
    def most_predictors(self) -> int:
        return int(self.n_rows - self.basis.shape[1]) // policy.locus.rows_per_predictor

    def values(self, columns: Array, filled: bool = True, step: int = 1) -> Array:
        """(rows that lie `step` apart, columns); unless `filled`, with NaN for missing."""
        return self.local.columns(columns, filled, step, self.run)

    def scores(self, vectors: Array) -> Array:
        """(columns, vectors): their products."""
        return self.local.scores(vectors, self.run)

    @cached_property
    def gram(self) -> Array:
        """Of what the covariates leave. It must be exact to double precision, since small leftovers matter."""
        gram = self.products - self.on_covariates.T @ self.on_covariates
        np.fill_diagonal(gram, np.maximum(np.diag(gram), 0) * (1 + _RIDGE) + _RIDGE * self.n_rows)
        return np.asarray(gram)

    @cached_property
    def linkage(self) -> Array:
        """r^2, rounded so that copies tie."""
        squares = np.diag(self.gram)
        return np.asarray(self.gram**2 / np.outer(squares, squares)).round(7)

    def predictors(self, column: int, group: Array, first: Array) -> Array:
        """The columns outside `group` that the law of `column` is given: `first`, and then the closest."""
        rank = self.linkage[column] + np.isin(np.arange(len(self.places)), first)
        rank[group] = -1
        return strongest(rank, min(self.most_predictors, len(rank) - len(group)))

    def solve(self, columns: Array, products: Array) -> Array:
        """The slopes on `columns` of whatever has these products with them."""
        if not len(columns):
            return products
        # The transpose is the same matrix, in the order that LAPACK takes without a copy.
        gram = self.gram.take(columns, axis=0).take(columns, axis=1).T
        factor = linalg.cho_factor(gram, lower=True, overwrite_a=True, check_finite=False)
        return np.asarray(linalg.cho_solve(factor, products, check_finite=False))

    def contrast(self, column: int, predictors: Array) -> Array:
        """The weights on all columns that give x less its linear prediction."""
        weights = np.zeros(len(self.places))
        weights[predictors] = -self.solve(predictors, self.gram[predictors, column])
        weights[column] = 1
        return weights

    def nested_contrasts(self, column: int, groups: list[Array]) -> Array:
        """(groups, columns): the same, given all that is outside each of nested groups, from one factorisation."""
        depth = np.zeros(len(self.places), dtype=int)
        for group in groups:
            depth[group] += 1
        order = np.argsort(depth, kind="stable")[: len(depth) - min(map(len, groups))]
        weights = np.zeros((len(groups), len(depth)))
        if len(order):
            factor = np.linalg.cholesky(self.gram.take(order, axis=0).take(order, axis=1))
            half = linalg.solve_triangular(factor, self.gram[order, column], lower=True, check_finite=False)
            is_given = np.arange(len(order))[:, None] < [len(depth) - len(group) for group in groups]
            slopes = linalg.solve_triangular(factor.T, half[:, None] * is_given, check_finite=False)
            weights[:, order] = -slopes.T
        weights[:, column] = 1
        return weights

    def leftover(self, column: int, weights: Array) -> float:
        """The share of the column's sum of squares that a contrast keeps."""
        ridge = _RIDGE * weights**2 @ (np.diag(self.gram) + self.n_rows)
        return float((weights @ self.gram @ weights - ridge) / self.gram[column, column])

    def combine(self, weights: Array) -> Array:
        """(rows, contrasts), less their fits on the covariates."""
        combined = (-(self.on_covariates @ weights).T @ self.basis.T).T
        self.local.add_combined(weights, combined, self.run)
        return np.asarray(combined)

    def heterozygosity(self, columns: Array) -> Array:
        """x (2 - x): with x itself, it spans every function of a call."""
        x = self.values(columns)
        return np.asarray(x * (2 - x))

    def bends(self, linear: list[Array], bent: list[Array]) -> Array:
        """(rows, lists): what the `linear` columns and the other `bent` ones' bends leave of the last one's bend."""
        columns = np.unique(np.concatenate(bent))
        bends = self.heterozygosity(columns)
        bends -= (bends.T @ self.basis @ self.basis.T).T
        among, with_x = bends.T @ bends, self.scores(bends)
        of_bends, of_x = np.zeros((len(columns), len(bent))), np.zeros((len(self.places), len(bent)))
        for k, (given, listed) in enumerate(zip(linear, bent, strict=True)):
            own = np.searchsorted(columns, listed)
            products = with_x[np.ix_(given, own)]
            slopes = self.solve(given, products)
            left = among[np.ix_(own, own)] - products.T @ slopes
            np.fill_diagonal(left, np.maximum(np.diag(left), 0) + _RIDGE * self.n_rows)
            weights = np.append(-np.linalg.solve(left[:-1, :-1], left[:-1, -1]), 1)
            of_bends[own, k], of_x[given, k] = weights, slopes @ weights
        xi = (of_bends.T @ bends.T).T - self.combine(of_x)
        whole = np.diag(among)[np.searchsorted(columns, [listed[-1] for listed in bent])]
        return np.asarray(xi * (np.einsum("ik,ik->k", xi, xi) > DETERMINED * np.maximum(whole, 1)))

    def nested_sets(self, lead: int, rivals: Array) -> list[Array]:
        """Balls of linkage around the lead, and then the widest with ever longer stretches of the chromosome.

        A variant that is a closer proxy of one of the `rivals`, which are other signals, is left to that one.
        """
        rules, r2 = policy.locus, self.linkage[lead]
        of_rivals = self.linkage[rivals].max(axis=0, initial=0)
        is_free = of_rivals <= np.maximum(r2, rules.claimed)
        is_free[rivals], is_free[lead] = False, True
        ranked = -np.sort(-r2[is_free])
        bounds = ranked[np.minimum(rules.set_sizes, len(ranked)) - 1].clip(rules.least_linkage)
        masks = [is_free & (r2 >= bound) for bound in bounds]
        distance = np.abs(self.places - self.places[lead])
        masks += [masks[-1] | (is_free & (distance <= stretch)) for stretch in rules.stretches]
        return [np.flatnonzero(mask) for mask in masks]

    def rank_as_proxy(self, lead: int, group: Array) -> int:
        """If the cause were the closest variant outside the group, how many others would be as apt to lead."""
        outside = np.delete(np.arange(len(self.places)), group)
        if not len(outside):
            return 1
        rival = outside[np.argmax(self.linkage[lead, outside])]
        return max(int(np.sum(self.linkage[rival] >= self.linkage[rival, lead])) - 1, 1)
