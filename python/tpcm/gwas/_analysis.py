"""One trait's cohort, variants and settings, and the record of its tests at one resolution."""

from dataclasses import dataclass

import numpy as np

from tpcm.data._checks import Array
from tpcm.engine._settings import Settings
from tpcm.gwas.data._cohort import Cohort, Screened
from tpcm.gwas.schedule._jobs import Jobs, Store
from tpcm.gwas.schedule._memory import MemoryPlan
from tpcm.gwas.screen._lasso import Lasso
from tpcm.io import Note


@dataclass(frozen=True)
class Method:
    """The settings that decide the statistics."""

    name: str
    settings: Settings
    n_screened: int
    train_size: float
    n_clusters: int
    seed: int


@dataclass(frozen=True)
class ResolutionTests:
    """The tests at one resolution. Group g holds the places edges[g]:edges[g + 1]."""

    edges: Array
    statistics: Array
    status: Array
    signs: Array
    sides: int
    # If the tests were picked by looking at y, all count in the correction, with these weights of mean 1.
    weights: Array | None = None
    drivers: Array | None = None  # the kind of effect behind each p-value, if there are several

    @classmethod
    def untested(cls, edges: Array, sides: int) -> "ResolutionTests":
        count = len(edges) - 1
        return cls(
            edges, np.full(count, np.nan), np.full(count, "unused", dtype=object), np.zeros(count), sides
        )


@dataclass(frozen=True)
class Analysis:
    cohort: Cohort
    screened: Screened
    method: Method
    jobs: Jobs
    store: Store
    memory: MemoryPlan
    note: Note

    def warn_unless_converged(self, lasso: Lasso) -> None:
        if not lasso.converged:
            self.note(
                "Warning: the lasso did not converge, which may cost power. Prune near-copies of variants."
            )
