"""One pass over the genotype files, which serves the panels of several traits."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from tpcm import _core
from tpcm.data._checks import Array
from tpcm.gwas.data._panel import Panel, each_block, pieces
from tpcm.gwas.schedule._jobs import Jobs

# From some variants of a panel, held in memory, and their places in it: a row for each.
Scan = Callable[[Panel, Array, _core.Run], Array]


class _Part(NamedTuple):
    """Some variants of a panel, in the order of the files."""

    panel: Panel
    places: Array

    def within(self, variants: Array) -> "_Part":
        inside = slice(*np.searchsorted(self.panel.variants, [variants[0], variants[-1] + 1]))
        return _Part(self.panel.take(inside), self.places[inside])


def _joined(rows: Sequence[list[list[Array]]]) -> list[list[Array]]:
    """Each entry has a list for each scan."""
    return [[array for arrays in of_scan for array in arrays] for of_scan in zip(*rows, strict=True)]


def _scan_piece(scans: list[Scan], parts: list[_Part], threads: int) -> list[list[Array]]:
    reader = parts[0].panel.reader
    variants = np.unique(np.concatenate([part.panel.variants for part in parts]))

    def of_block(read: Array, run: _core.Run) -> list[list[Array]]:
        stored, rows = reader.stored(read), []
        for scan, (panel, places) in zip(scans, (part.within(read) for part in parts), strict=True):
            held = stored if len(panel) == len(read) else stored[np.searchsorted(read, panel.variants)]
            rows.append([scan(panel.holding(held), places, run)] if len(panel) else [])
        return rows

    return _joined(each_block(of_block, reader, variants, threads))


def one_pass(stage: str, panels: Sequence[Panel], scans: list[Scan], jobs: Jobs) -> list[Array]:
    """For each panel, the rows of its scan, by place. No panel is empty."""
    orders = [np.argsort(panel.variants) for panel in panels]
    parts = [_Part(panel.take(order), order) for panel, order in zip(panels, orders, strict=True)]
    variants = np.unique(np.concatenate([part.panel.variants for part in parts]))
    items = [[part.within(piece) for part in parts] for piece in pieces(parts[0].panel.reader, variants)]
    found = _joined(jobs.map(stage, _scan_piece, scans, items))
    return [np.concatenate(rows)[np.argsort(order)] for rows, order in zip(found, orders, strict=True)]


def sharing(panels: Sequence[Panel]) -> list[list[int]]:
    """The numbers of the traits that have each panel. Those have the same samples too."""
    sharers: dict[int, list[int]] = {}
    for number, panel in enumerate(panels):
        sharers.setdefault(id(panel), []).append(number)
    return [*sharers.values()]


def one_pass_for_traits(
    stage: str, panels: Sequence[Panel], scan_of: Callable[[list[int]], Scan], jobs: Jobs
) -> list[Array]:
    """Traits with the same panel share a scan too, whose second axis has an entry for each of them.

    `scan_of` makes it from their numbers.
    """
    sharers = sharing(panels)
    distinct, scans = [panels[numbers[0]] for numbers in sharers], [scan_of(numbers) for numbers in sharers]
    found: dict[int, Array] = {}
    for numbers, rows in zip(sharers, one_pass(stage, distinct, scans, jobs), strict=True):
        found |= {number: rows[:, k] for k, number in enumerate(numbers)}
    return [found[number] for number in range(len(panels))]


@dataclass(frozen=True)
class _Scores:
    weights: Array

    def __call__(self, panel: Panel, places: Array, run: _core.Run) -> Array:
        return panel.scores(self.weights, run)


def score_each(panels: Sequence[Panel], weights: Sequence[Array], jobs: Jobs) -> list[Array]:
    """Each panel's standardised variants times its weights, over all samples."""

    def scan_of(numbers: list[int]) -> Scan:
        return _Scores(np.array([weights[number] for number in numbers], dtype=np.float32))

    return one_pass_for_traits("Screening scan", panels, scan_of, jobs)
