"""Hands one trait's leads and bins to the core, in batches that can be stored and sent to workers."""

import copy
from dataclasses import dataclass, fields
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from tpcm import _core
from tpcm.data._checks import Array
from tpcm.engine._settings import Settings
from tpcm.gwas.data._cohort import Cohort, Screened
from tpcm.gwas.schedule._jobs import map_in_threads
from tpcm.gwas.screen._background import Background
from tpcm.options._policy import policy
from tpcm.runtime._threads import make_run

# A batch's leads lie within so many places, so its window is at most a quarter wider than one lead's.
_PLACES_PER_BATCH = 500


@dataclass(frozen=True)
class Packed:
    """The tests at one lead or in one bin, as numbers that only the core reads."""

    numbers: Array


class Lead(NamedTuple):
    place: int
    is_spot_check: bool  # drawn without regard to y, and tested alone


class Bin(NamedTuple):
    width: int  # its number among the widths
    number: int


def neighbouring(screened: Screened, places: Array) -> list[list[int]]:
    """Ascending places, in batches that can share their passes."""
    is_break = (np.diff(screened.contig[places]) != 0) | (np.diff(places // _PLACES_PER_BATCH) != 0)
    runs = np.split(places, np.flatnonzero(is_break) + 1) if len(places) else []
    return [
        batch.tolist()
        for run in runs
        for batch in np.array_split(run, -(-len(run) // policy.leads_per_batch))
    ]


@dataclass(frozen=True)
class LocusTask:
    """What all loci of one trait share."""

    cohort: Cohort
    screened: Screened
    background: Background
    edges: list[Array]  # of the bins of each width
    marginal_strength: Array
    settings: Settings  # without the regressor
    has_learned: bool
    chance_leads: float | None = None  # in the place of the policy's

    def __getstate__(self) -> dict[str, Any]:
        """Without the core's part, which each process makes for itself."""
        return {field.name: getattr(self, field.name) for field in fields(self)}

    @cached_property
    def genome(self) -> _core.Genome:
        settings, rules = self.settings, copy.copy(policy.locus)
        if self.chance_leads is not None:
            rules.chance_leads = self.chance_leads
        return _core.Genome(
            self.screened.panel.for_core(),
            self.screened.contig,
            self.edges,
            self.cohort.for_core(),
            self.background,
            self.background.panel.for_core(),
            self.marginal_strength,
            self.has_learned,
            _core.TestOptions(
                bool(settings.adjust), _core.Pooling.none, settings.core_tail, settings.test_policy
            ),
            rules,
            np.empty(0) if self.cohort.offset is None else self.cohort.offset,
            make_run(1),
        )

    def prepare(self) -> None:
        """Makes the shared part, before the threads would each make their own."""
        _ = self.genome

    def __call__(self, batch: list[Any]) -> list[Packed]:
        """Of bins, or of leads that lie close together."""
        run = make_run(1)
        if isinstance(batch[0], Bin):
            return [Packed(self.genome.test_bin(width, number, run)) for width, number in batch]
        places = [lead.place for lead in batch]
        return list(map(Packed, self.genome.test_leads(places, batch[0].is_spot_check, run)))


def fine_map(
    common: tuple[LocusTask, list[_core.Signal]], numbers: list[int], threads: int
) -> list[_core.SignalEffects]:
    """Of the signals at those places in the list."""
    task, signals = common
    task.prepare()
    return list(
        map_in_threads(lambda k: task.genome.fine_map(signals, [k], make_run(1))[0], numbers, threads)
    )
