"""What leads that lie close together share, and a first look at whether each is worth its tests."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from tpcm._checks import Array
from tpcm._runtime import make_run
from tpcm.gwas._neighbourhood import DETERMINED, Sides
from tpcm.gwas.data._cohort import Cohort, Screened
from tpcm.gwas.data._local import read_mean_filled
from tpcm.inference._policy import policy


def neighbouring(screened: Screened, places: Array) -> list[list[int]]:
    """Ascending places, in batches that can share their surroundings."""
    rules = policy.locus
    is_break = (np.diff(screened.contig[places]) != 0) | (np.diff(places // rules.shared_places) != 0)
    runs = np.split(places, np.flatnonzero(is_break) + 1) if len(places) else []
    return [
        batch.tolist() for run in runs for batch in np.array_split(run, -(-len(run) // rules.shared_leads))
    ]


def _orthonormal_weights(gram: Array, least: float) -> Array:
    """Column j weighs the first j + 1 columns into what the earlier ones leave of the last, at length one.

    It is zero where that has a sum of squares of `least` or less.
    """
    weights = np.zeros_like(gram)
    for j in range(len(gram)):
        own = -weights @ (gram[j] @ weights)
        own[j] = 1
        if (squares := own @ gram @ own) > least:
            weights[:, j] = own / np.sqrt(squares)
    return weights


@dataclass(frozen=True)
class Surroundings:
    screened: Screened
    cohort: Cohort
    window: Array  # places
    nearby: Array  # the clear causes among them
    offset: Array  # the fit of y to the covariates, and to the background outside the window

    @cached_property
    def sides(self) -> Sides:
        return Sides.of(self.cohort.basis, self.cohort.y.numbers - self.offset)

    def promises(self, leads: Array) -> Array:
        """(leads, 2): the |z| of each one's slope and bend, given the nearby clear causes."""
        run, n, places = make_run(1), len(self.offset), np.union1d(self.nearby, leads)
        local = read_mean_filled(self.screened.panel.take(places), self.cohort.samples, run)
        own, every = np.searchsorted(places, leads), np.arange(len(places) + len(leads))
        # The columns are the variants, and then the leads' bends.
        local = local.with_bends(own, run)
        gram, scores = local.gram(every, run), local.scores(every, self.sides.by_row, run)
        gram -= scores[:, :-1] @ scores[:, :-1].T
        total, found = self.sides.residual @ self.sides.residual, np.empty((len(leads), 2))
        for k, lead in enumerate(leads):
            columns = [*np.searchsorted(places, self.nearby[self.nearby != lead]), own[k], len(places) + k]
            along = scores[columns, -1] @ _orthonormal_weights(gram[np.ix_(columns, columns)], DETERMINED * n)
            found[k] = np.abs(along[-2:]) / np.sqrt(max(total - along @ along, 1e-30 * total, 1e-300) / n)
        return found
