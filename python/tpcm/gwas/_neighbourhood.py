"""The variants around a lead, their linear law, and the nested sets that may hold its cause."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from tpcm import _core
from tpcm._checks import Array
from tpcm._runtime import make_run
from tpcm.gwas._algebra import inverse, solve_within
from tpcm.gwas.data._cohort import Cohort, Screened
from tpcm.gwas.data._local import read_imputed
from tpcm.inference._policy import policy

# Relative to a variant's sum of squares. It lets copies be solved for, and is far below one carrier's part.
_RIDGE = 1e-10
# With less of its sum of squares left, the other variants determine a variant.
DETERMINED = 1e-7


class Linked(NamedTuple):
    """Some places, ascending, and each one's absolute correlation with a lead."""

    places: Array
    r: Array


class Sides(NamedTuple):
    """What the columns of a locus are multiplied with, beside each other."""

    basis: Array  # of the covariates
    residual: Array  # what the offset leaves of y
    by_row: Array  # both, in the order that the core reads

    @classmethod
    def of(cls, basis: Array, residual: Array) -> "Sides":
        by_row = np.empty((len(basis), basis.shape[1] + 1))
        by_row[:, :-1], by_row[:, -1] = basis, residual
        return cls(basis, residual, by_row)


def strongest(values: Array, count: int) -> Array:
    """The indices of the largest, in that order."""
    return np.argsort(-values, kind="stable")[:count]


def within_reach(screened: Screened, lead: int, bins: list[range]) -> Array:
    """The places that are searched for the lead's proxies: all near it, in its bins, or just beyond those."""
    low, high = np.searchsorted(screened.contig, screened.contig[lead] + np.arange(2))
    first = min([lead - policy.genome.reach, *(own.start - policy.genome.flank for own in bins)])
    end = max([lead + policy.genome.reach + 1, *(own.stop + policy.genome.flank for own in bins)])
    return np.arange(max(low, first), min(high, end))


def contenders(linked: Linked, bins: list[range]) -> Array:
    """The indices of twice as many of the most correlated as `choose_neighbours` takes."""
    lists = [strongest(linked.r, 2 * policy.locus.correlated)]
    for own in bins:
        is_outside = (linked.places < own.start) | (linked.places >= own.stop)
        lists.append(strongest(linked.r * is_outside, 2 * policy.genome.linked))
    return np.unique(np.concatenate(lists))


def choose_neighbours(screened: Screened, n_rows: int, lead: int, bins: list[range], linked: Linked) -> Array:
    """Places, ascending: the nearest, the most correlated, and those that say most from outside each bin.

    Those beyond reach count if they are close proxies, as a copy on another chromosome is.
    """
    rules, flank, window = policy.locus, policy.genome.flank, within_reach(screened, lead, bins)
    places, r = linked.places, linked.r.copy()
    is_near = (window[0] <= places) & (places <= window[-1])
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
    local: _core.Columns  # with missing entries imputed
    sides: Sides
    scores: Array  # (columns, basis + 1): the products with those
    products: Array  # of the columns with each other
    run: _core.Run

    @classmethod
    def read(
        cls,
        screened: Screened,
        cohort: Cohort,
        places: Array,
        sides: Sides,
        last: "Neighbourhood | None" = None,
    ) -> "Neighbourhood":
        """`last` may spare some products."""
        run, count = make_run(1), len(places)
        local = read_imputed(screened.panel.take(places), cohort.samples, run)
        near = cls(
            places, local, sides, np.empty((count, sides.by_row.shape[1])), np.empty((count, count)), run
        )
        here = there = places[:0]
        # Imputed entries depend on the other columns.
        if last is not None and last.sides is sides and not local.has_gaps() and not last.local.has_gaps():
            _, here, there = np.intersect1d(places, last.places, assume_unique=True, return_indices=True)
        near._multiply(here, last or near, there)
        return near

    def _multiply(self, here: Array, other: "Neighbourhood", there: Array) -> None:
        """Fills in the products, of which the other's columns `there` have those of the columns `here`."""
        new = np.flatnonzero(~self.mask(here))
        self.scores[here] = other.scores[there]
        self.scores[new] = self.local.scores(new, self.sides.by_row, self.run)
        self.products[np.ix_(here, here)] = other.products[there][:, there]
        self.products[new] = self.local.gram(new, self.run)
        self.products[:, new] = self.products[new].T

    def with_bends(self, columns: Array) -> "Neighbourhood":
        """With more columns: x (2 - x) of these, which with x itself spans every function of a call."""
        known, count = np.arange(len(self.places)), len(self.places) + len(columns)
        both = replace(
            self,
            places=np.append(self.places, self.places[columns]),
            local=self.local.with_bends(columns, self.run),
            scores=np.empty((count, self.sides.by_row.shape[1])),
            products=np.empty((count, count)),
        )
        both._multiply(known, self, known)
        return both

    @property
    def basis(self) -> Array:
        return self.sides.basis

    @property
    def residual(self) -> Array:
        return self.sides.residual

    @property
    def on_covariates(self) -> Array:
        return self.scores[:, :-1].T

    @property
    def with_y(self) -> Array:
        return self.scores[:, -1]

    @property
    def n_rows(self) -> int:
        return len(self.basis)

    @property
    def most_predictors(self) -> int:
        return int(self.n_rows - self.basis.shape[1]) // policy.locus.rows_per_predictor

    def mask(self, columns: Array) -> Array:
        is_listed = np.zeros(len(self.places), dtype=bool)
        is_listed[columns] = True
        return is_listed

    def values(self, columns: Array, filled: bool = True) -> Array:
        """(rows, columns); unless `filled`, with NaN for missing."""
        return self.local.columns(columns, filled, self.run)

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
        rank = self.linkage[column] + self.mask(first)
        rank[group] = -1
        return strongest(rank, min(self.most_predictors, len(rank) - len(group)))

    def solve(self, columns: Array, products: Array) -> Array:
        """The slopes on `columns` of whatever has these products with them."""
        return solve_within(self.gram, columns, products)

    @cached_property
    def _precision(self) -> Array:
        return inverse(self.gram)

    def contrast(self, column: int, predictors: Array) -> Array:
        """The weights on all columns that give x less its linear prediction."""
        weights, rest = np.zeros(len(self.places)), np.flatnonzero(~self.mask(predictors))
        if len(self.places) > self.most_predictors or len(predictors) <= len(rest):
            weights[predictors] = -self.solve(predictors, self.gram[predictors, column])
        else:
            # One inverse serves all groups, and leaves each only a system of its own size.
            within = solve_within(self._precision, rest, 1.0 * (rest == column))
            weights[predictors] = (within @ self._precision[rest])[predictors]
        weights[column] = 1
        return weights

    def leftover(self, column: int, weights: Array) -> float:
        """The share of the column's sum of squares, or of one carrier's, that a contrast keeps."""
        ridge = _RIDGE * weights**2 @ (np.diag(self.gram) + self.n_rows)
        return float((weights @ self.gram @ weights - ridge) / max(self.gram[column, column], 1))

    def combine(self, weights: Array) -> Array:
        """(rows, contrasts), less their fits on the covariates."""
        combined = (-(self.on_covariates @ weights).T @ self.basis.T).T
        self.local.add_combined(weights, combined, self.run)
        return np.asarray(combined)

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
        outside = np.flatnonzero(~self.mask(group))
        if not len(outside):
            return 1
        rival = outside[np.argmax(self.linkage[lead, outside])]
        return max(int(np.sum(self.linkage[rival] >= self.linkage[rival, lead])) - 1, 1)
