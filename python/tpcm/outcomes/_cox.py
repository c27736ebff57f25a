"""Cox's model, as far as a score test needs it. Ties are Breslow's."""

from collections.abc import Sequence

import numpy as np
from scipy import linalg

from tpcm.data._checks import Array

# The slopes, of standardised columns, get this slight ridge: a flag with no event has no finite one.
_COX_RIDGE = 0.1
# The fit ends when the log-likelihood gains less than this, which leaves each score within 0.02 of zero.
_COX_GAIN = 1e-4
_COX_STEPS = 50


class RiskSets:
    """Who is still followed at each event. Log hazards are (rows, fits)."""

    def __init__(self, event: Array, time: Array) -> None:
        self.event, self._order = event.astype(np.float64), np.argsort(time, kind="stable")
        ordered = time[self._order]
        # Where each row's tie starts, in order of time; and where it ends, in order of rows.
        self._first = np.searchsorted(ordered, ordered)
        self._last = np.searchsorted(ordered, time, "right") - 1

    def _totals(self, hazards: Array) -> Array:
        """In order of time, the sum over the rows that are still followed."""
        return np.cumsum(hazards[self._order[::-1]], axis=0)[::-1][self._first]

    def _hazards(self, log_hazards: Array) -> tuple[Array, Array]:
        """Each row's, relative to the largest; and their totals."""
        hazards = np.exp(np.maximum(log_hazards - log_hazards.max(axis=0), -200))
        return hazards, self._totals(hazards)

    def expected(self, log_hazards: Array) -> Array:
        """The events that each row should have had by its own time."""
        hazards, totals = self._hazards(log_hazards)
        return hazards * np.cumsum(self.event[self._order, None] / totals, axis=0)[self._last]

    def expected_within(self, log_hazards: Array, strata: Array) -> Array:
        """The same, where each stratum has a baseline hazard of its own. `strata` is (rows, fits)."""
        hazards, out = self._hazards(log_hazards)[0], np.zeros(log_hazards.shape)
        for stratum in range(strata.max() + 1):
            fits = np.flatnonzero((strata == stratum).any(axis=0))
            is_in = strata[:, fits] == stratum
            in_stratum, events = hazards[:, fits] * is_in, (self.event[:, None] * is_in)[self._order]
            jumps = events / np.where(events > 0, self._totals(in_stratum), 1)
            out[:, fits] += in_stratum * np.cumsum(jumps, axis=0)[self._last]
        return out

    def log_rank_scores(self) -> Array:
        """Each row's event, less those expected if all rows had one hazard."""
        return self.event - self.expected(np.zeros((len(self.event), 1)))[:, 0]

    def log_likelihood(self, log_hazards: Array) -> Array:
        hazards, totals = self._hazards(log_hazards)
        return self.event @ np.log(hazards) - self.event[self._order] @ np.log(totals)


class _Ascent:
    """Several ridge fits at once: fit g has the log hazard `columns @ slopes[:-1, g] + slopes[-1, g] * extra[:, g]`."""

    def __init__(self, sets: RiskSets, columns: Array, extra: Array, slopes: Array) -> None:
        self.sets, self.columns, self.extra, self.slopes = sets, columns, extra, slopes

    def log_hazards(self, slopes: Array) -> Array:
        return self.columns @ slopes[:-1] + self.extra * slopes[-1]

    def _objective(self, slopes: Array) -> Array:
        penalty = _COX_RIDGE * np.sum(slopes**2, axis=0) / 2
        return self.sets.log_likelihood(self.log_hazards(slopes)) - penalty

    def expected(self) -> Array:
        return self.sets.expected(self.log_hazards(self.slopes))

    def gradient(self, expected: Array) -> Array:
        residuals = self.sets.event[:, None] - expected
        scores = np.vstack([self.columns.T @ residuals, np.einsum("ig,ig->g", self.extra, residuals)])
        return scores - _COX_RIDGE * self.slopes

    def move(self, step: Array) -> bool:
        """Each fit takes as much of its step as helps. Whether any still gains."""
        before = self._objective(self.slopes)
        for _ in range(_COX_STEPS):
            gains = self._objective(self.slopes + step) - before
            is_too_long = gains < -_COX_GAIN
            if not is_too_long.any():
                break
            step = np.where(is_too_long, step / 2, step)
        self.slopes = self.slopes + step
        return bool(gains.max() > _COX_GAIN)


def _centred(columns: Array, weights: Array) -> Array:
    return columns - weights @ columns / weights.sum()


def _inverse_information(columns: Array, weights: Array) -> Array:
    """Poisson's, which bounds Cox's and so gives steps that are not too long."""
    centred = _centred(columns, weights)
    ridge = _COX_RIDGE * np.eye(columns.shape[1])
    return linalg.inv((centred.T * weights) @ centred + ridge) if ridge.size else ridge


class CoxFit:
    """A Cox model of standardised `columns`, from which each group's columns can be taken out."""

    def __init__(self, sets: RiskSets, columns: Array, group_columns: Sequence[Array]) -> None:
        self._sets, self._columns, self._group_columns = sets, columns, group_columns
        whole = _Ascent(sets, columns, np.zeros((len(columns), 1)), np.zeros((columns.shape[1] + 1, 1)))
        for _ in range(_COX_STEPS):
            expected = whole.expected()
            inverse = _inverse_information(columns, expected[:, 0])
            if not whole.move(np.vstack([inverse @ whole.gradient(expected)[:-1], [0]])):
                break
        self.expected, self._inverse = whole.expected()[:, 0], inverse
        self._transfers = [inverse[:, js] @ np.linalg.inv(inverse[np.ix_(js, js)]) for js in group_columns]
        self._slopes = self._without_groups(np.repeat(whole.slopes[:-1], len(group_columns), axis=1))

    def _without_groups(self, slopes: Array) -> Array:
        """The nearest slopes, by the whole model's curvature, in which each group's own columns have none."""
        for g, js in enumerate(self._group_columns):
            slopes[:, g] -= self._transfers[g] @ slopes[js, g]
            slopes[js, g] = 0
        return slopes

    def projected(self) -> Array:
        """(rows, groups): the log hazard, projected on all columns but the group's."""
        return self._columns @ self._slopes

    def refitted(self, towers: Array) -> Array:
        """(rows, groups): the log hazard of a fit to each group's tower and all columns but its own."""
        columns, weights, inverse = self._columns, self.expected, self._inverse
        # What a tower adds to the columns is orthogonal to them, so its slope can step by itself.
        towers = _centred(towers, weights)
        spanned = columns @ self._without_groups(inverse @ ((columns.T * weights) @ towers))
        extra = _centred(towers - spanned, weights)
        fits = _Ascent(
            self._sets, columns, extra, np.vstack([self._slopes, np.zeros(len(self._group_columns))])
        )
        for _ in range(_COX_STEPS):
            expected = fits.expected()
            gradient = fits.gradient(expected)
            curvature = np.einsum("ig,ig->g", expected, extra**2) + _COX_RIDGE
            if not fits.move(
                np.vstack([self._without_groups(inverse @ gradient[:-1]), gradient[-1] / curvature])
            ):
                break
        return fits.log_hazards(fits.slopes)
