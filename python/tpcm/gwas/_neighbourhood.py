"""The variants around a lead, their linear law, and the nested sets that may hold its cause."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import linalg

from tpcm import _core
from tpcm._checks import Array
from tpcm.gwas._cohort import Cohort, Screened
from tpcm.gwas._panel import linkage
from tpcm.inference._policy import policy

# Relative to a variant's sum of squares. It lets copies be solved for, and is far below one carrier's part.
_RIDGE = 1e-10
# With less of its sum of squares left, the other variants determine a variant.
DETERMINED = 1e-7


def strongest(values: Array, count: int) -> Array:
    """The indices of the largest, in that order."""
    return np.argsort(-values, kind="stable")[:count]


def within_reach(screened: Screened, lead: int, bins: list[range]) -> Array:
    """The places that are searched for the lead's proxies: all near it, in its bins, or just beyond those."""
    low, high = np.searchsorted(screened.contig, screened.contig[lead] + np.arange(2))
    first = min([lead - policy.genome.reach, *(own.start - policy.genome.flank for own in bins)])
    end = max([lead + policy.genome.reach + 1, *(own.stop + policy.genome.flank for own in bins)])
    return np.arange(max(low, first), min(high, end))


def choose_neighbours(
    screened: Screened, cohort: Cohort, lead: int, bins: list[range], distant: Array, run: _core.Run
) -> Array:
    """Places, ascending: the nearest, the most correlated, and those that say most from outside each bin.

    The `distant` ones count if they are close proxies, as a copy on another chromosome is.
    """
    rules, panel, flank = policy.locus, screened.panel, policy.genome.flank
    window = within_reach(screened, lead, bins)
    places = np.union1d(window, distant)
    r = linkage(panel.take(places), panel.take(np.array([lead])), cohort.samples, run)[:, 0]
    is_near = np.isin(places, window)
    r[~is_near & (r < policy.test.close_proxy.at(len(cohort.samples)))] = 0
    is_linked = r > policy.genome.linkage.at(len(cohort.samples))
    is_chosen = is_near & (np.abs(places - lead) <= rules.stretches[-1] + flank)
    is_chosen[strongest(r, rules.correlated)] |= is_linked[strongest(r, rules.correlated)]
    for own in bins:
        is_outside = (places < own.start) | (places >= own.stop)
        best = strongest(r * is_outside, policy.genome.linked)
        is_chosen[best] |= (is_linked & is_outside)[best]
        is_chosen |= is_near & is_outside & (own.start - flank <= places) & (places < own.stop + flank)
    return places[is_chosen]


def _impute(x: Array, is_missing: Array) -> None:
    """Gives each missing entry of the centred `x` its linear prediction from the rest of its row."""
    columns, rows = np.nonzero(is_missing.T)
    x[rows, columns] = 0
    if not len(rows):
        return
    sample = x[:: max(1, len(x) // policy.locus.imputing_rows)]
    gram = sample.T @ sample
    squares = np.maximum(np.diag(gram), 1)
    np.fill_diagonal(gram, squares * (1 + policy.genome.dosage_ridge * len(gram) / len(sample)) + 1)
    precision = np.linalg.inv(gram)
    weights = np.eye(len(gram)) - precision / np.diag(precision)[:, None]
    own_rows = np.split(rows, np.searchsorted(columns, np.arange(1, len(gram))))
    by_row = np.ascontiguousarray(x)
    x[rows, columns] = np.concatenate([by_row[own] @ row for own, row in zip(own_rows, weights, strict=True)])


@dataclass(frozen=True)
class Neighbourhood:
    """A column is an index into `places`."""

    places: Array
    values: Array  # (rows, columns): counts of the rarer allele, with missing ones imputed
    is_missing: Array
    basis: Array  # of the covariates
    are_calls: bool  # whether all values are whole, and so few that single precision holds their sums exactly

    @classmethod
    def read(cls, screened: Screened, cohort: Cohort, places: Array, run: _core.Run) -> "Neighbourhood":
        panel = screened.panel.take(places)
        values, centre = panel.values(cohort.samples, run), np.minimum(panel.mean, 2 - panel.mean)
        is_missing = np.isnan(values)
        if is_missing.any():
            centred = values - centre
            _impute(centred, is_missing)
            np.copyto(values, (centred + centre).clip(0, 2), where=is_missing)
        are_calls = not (panel.has_dosages or is_missing.any()) and 4 * len(values) < 2**24
        return cls(places, values, is_missing, cohort.basis, are_calls)

    @cached_property
    def _on_covariates(self) -> Array:
        return np.asarray(self.basis.T @ self.values)

    @cached_property
    def gram(self) -> Array:
        """Of what the covariates leave. It must be exact to double precision, since small leftovers matter."""
        values = self.values.astype(np.float32) if self.are_calls else self.values
        gram = values.T @ values - self._on_covariates.T @ self._on_covariates
        np.fill_diagonal(gram, np.maximum(np.diag(gram), 0) * (1 + _RIDGE) + _RIDGE * len(self.values))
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
        most = (len(self.values) - self.basis.shape[1]) // policy.locus.rows_per_predictor
        return strongest(rank, min(most, len(rank) - len(group)))

    def contrast(self, column: int, predictors: Array) -> Array:
        """The weights on all columns that give x less its linear prediction."""
        weights = np.zeros(len(self.places))
        factor = linalg.cho_factor(self.gram[np.ix_(predictors, predictors)], check_finite=False)
        weights[predictors] = -linalg.cho_solve(factor, self.gram[predictors, column], check_finite=False)
        weights[column] = 1
        return weights

    def leftover(self, column: int, weights: Array) -> float:
        """The share of the column's sum of squares that a contrast keeps."""
        ridge = _RIDGE * weights**2 @ (np.diag(self.gram) + len(self.values))
        return float((weights @ self.gram @ weights - ridge) / self.gram[column, column])

    def combine(self, weights: Array) -> Array:
        """(rows, contrasts), less their fits on the covariates."""
        return np.asarray(self.values @ weights - self.basis @ (self._on_covariates @ weights))

    def heterozygosity(self, columns: Array | int) -> Array:
        """x (2 - x): with x itself, it spans every function of a call."""
        return np.asarray(self.values[:, columns] * (2 - self.values[:, columns]))

    def bend(self, column: int, predictors: Array, bent: Array) -> Array:
        """(rows,): what the column, the predictors and the bends of `bent` leave of its heterozygosity."""
        linear = np.append(predictors, column)
        bends = self.heterozygosity(np.append(bent, column))
        bends -= self.basis @ (self.basis.T @ bends)
        whole = bends[:, -1] @ bends[:, -1]
        factor = linalg.cho_factor(self.gram[np.ix_(linear, linear)], check_finite=False)
        weights = np.zeros((len(self.places), bends.shape[1]))
        weights[linear] = linalg.cho_solve(factor, (self.values.T @ bends)[linear], check_finite=False)
        bends -= self.combine(weights)
        gram = bends.T @ bends + _RIDGE * len(bends) * np.eye(bends.shape[1])
        left = bends[:, -1] - bends[:, :-1] @ np.linalg.solve(gram[:-1, :-1], gram[:-1, -1])
        return np.asarray(left * (left @ left > DETERMINED * max(float(whole), 1)))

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
