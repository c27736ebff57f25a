"""The residuals of a survival time given all outside each group. docs/outcomes.md has the formulas."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from tpcm.data._checks import Array
from tpcm.data._table import mean_filled, one_hot
from tpcm.engine._block import Scores
from tpcm.engine._problem import Problem
from tpcm.options._policy import policy
from tpcm.outcomes._cox import CoxFit, RiskSets
from tpcm.outcomes._survival import Survival

# A Cox model with more columns for its events fits their noise, and leaves residuals of too few rows.
_EVENTS_PER_COLUMN = 5
# The model of censoring takes a column, or its bend, that goes with censoring by this many standard errors.
_CENSORING_SCORE = 2.5
_BEND_WIDTH = 2  # in standard deviations, as the omnibus test's is for a normal column


class _Terms(NamedTuple):
    """What a Cox model may hold."""

    values: Array  # standardised
    owners: Array  # each one's variable, or -1 for a covariate

    def fit(self, sets: RiskSets, chosen: Array, groups: Sequence[Array]) -> CoxFit:
        return CoxFit(sets, self.values[:, chosen], self.in_groups(chosen, groups))

    def in_groups(self, chosen: Array, groups: Sequence[Array]) -> list[Array]:
        """For each group, the places among `chosen` of its terms."""
        return [np.flatnonzero((self.owners[chosen, None] == group).any(axis=1)) for group in groups]


def _standardised(columns: Array) -> Array:
    spread = np.where(np.ptp(columns, axis=0) > 0, columns.std(axis=0), np.inf)
    return np.asarray((columns - columns.mean(axis=0)) / spread)


def _strongest(strength: Array, n_events: int, taken: int = 0) -> Array:
    """Those with any strength, as far as so many events can fit them beside `taken` other columns."""
    room = min(n_events // _EVENTS_PER_COLUMN - taken, policy.test.max_shared)
    return np.argsort(-strength, kind="stable")[: np.clip(room, 0, np.count_nonzero(strength))]


def _with_bends(terms: _Terms) -> _Terms:
    values = terms.values
    can_bend = ((values > values.min(axis=0)) & (values < values.max(axis=0))).any(axis=0)
    bends = _standardised(np.exp(-0.5 * (values[:, can_bend] / _BEND_WIDTH) ** 2))
    return _Terms(np.hstack([values, bends]), np.append(terms.owners, terms.owners[can_bend]))


def _censoring_terms(sets: RiskSets, terms: _Terms) -> Array:
    """Those that go with censoring. The second round finds the ones whose effect a correlated column hides."""

    def sizes(residuals: Array) -> Array:
        scores = np.abs(residuals @ terms.values) / np.sqrt(1 + residuals**2 @ terms.values**2)
        return np.asarray(scores * (scores > _CENSORING_SCORE))

    n_censored, first = int(sets.event.sum()), sizes(sets.log_rank_scores())
    chosen = _strongest(first, n_censored)
    residuals = sets.event - CoxFit(sets, terms.values[:, chosen], []).expected
    return _strongest(np.maximum(first, sizes(residuals)), n_censored)


def _censoring_strata(y: Survival, terms: _Terms, groups: Sequence[Array]) -> Array:
    """(rows, groups): for a group that drives censoring, classes of rows with like risks of it given all else.

    Such a group's mean among the rows still followed drifts with time, at a pace that their hazard of censoring
    sets. Any misfit of the event's hazard along that drift would pass for an effect of the group. With a baseline
    hazard for each stratum, there is none. Other groups get one stratum.
    """
    sets, terms = RiskSets(~y.event, y.time), _with_bends(terms)
    chosen = _censoring_terms(sets, terms)
    risks = terms.fit(sets, chosen, groups).projected()
    is_driver = np.array([len(places) > 0 for places in terms.in_groups(chosen, groups)])
    n_strata = round(y.event.sum() ** policy.strata_exponent)
    strata = np.zeros(risks.shape, dtype=np.int16)
    for edges in np.quantile(risks[y.event], np.arange(1, n_strata) / n_strata, axis=0):
        strata += (risks > edges) & is_driver
    return strata


def martingale_residuals(
    problem: Problem, y: Survival, groups: Sequence[Array], scores: Scores, adjust: bool
) -> Array:
    """(rows, groups): each row's event, less those that a Cox model without the group expects by its time."""
    assert scores.xi is not None
    values, source = one_hot(problem.x.values, problem.x.levels)
    if scores.expected is not None:
        values = np.where(np.isnan(values), scores.expected, values)
    covariates = problem.covariate_matrix()
    terms = _Terms(
        values=_standardised(np.hstack([mean_filled(values), covariates])),
        owners=np.append(source, np.full(covariates.shape[1], -1)),
    )
    admitted = _strongest(scores.strength[source] * adjust, int(y.event.sum()), covariates.shape[1])
    chosen = np.append(admitted, np.flatnonzero(terms.owners < 0))
    # One unit for all towers, in which the rounding that is left of a constant one stays small.
    towers = scores.means / (float((scores.means[:, 0] + scores.xi[:, 0]).std()) or 1.0)
    sets = RiskSets(y.event, y.time)
    log_hazards = terms.fit(sets, chosen, groups).refitted(towers)
    return np.asarray(
        y.event[:, None] - sets.expected_within(log_hazards, _censoring_strata(y, terms, groups))
    )
