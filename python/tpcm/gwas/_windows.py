"""Groups at each resolution, and the stretches of genome that each get an HMM."""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from tpcm._checks import Array
from tpcm.gwas._panel import Panel

# A window looks this many variants past its used ones for those in linkage with them.
REACH = 1000
# Its HMM takes the FLANK nearest variants on each side of a group, and the LINKED most correlated outside it.
FLANK, LINKED = 16, 24
# The test of every variant moves along a chromosome in steps, with an overlap on each side.
STEP, OVERLAP = 128, 48


def default_resolutions(contig: Array, position: Array) -> list[float]:
    """Round widths, in kb, that hold about 5, 25 and 125 variants."""
    gaps = np.diff(position)[np.diff(contig) == 0]
    if not gaps.any():
        return [100.0]
    spacing = np.minimum(gaps, np.quantile(gaps[gaps > 0], 0.99)).mean() / 1000
    widths = np.outer(10.0 ** np.arange(-3, 7), [1, 2, 5]).ravel().round(3)
    return sorted(
        {float(widths[np.abs(np.log(widths / (spacing * size))).argmin()]) for size in (5, 25, 125)}
    )


def group_edges(contig: Array, bins: Array) -> Array:
    """Group g holds the places edges[g]:edges[g + 1]."""
    return np.concatenate(
        [[0], np.flatnonzero((np.diff(contig) != 0) | (np.diff(bins) != 0)) + 1, [len(contig)]]
    )


@dataclass(frozen=True)
class Window:
    """`tests` has a row (resolution, group, first place, end place) for each test; resolution 0 is single variants."""

    places: Array  # of the variants that it may read
    panel: Panel
    tests: Array
    seed: int


def _seed(seed: int, position: int) -> int:
    return int(np.random.SeedSequence([seed, position]).generate_state(1)[0])


def plan_windows(
    panel: Panel, contig: Array, position: Array, edges: dict[int, Array], used: Array, seed: int
) -> list[Window]:
    """Used variants that share a group, at any resolution, share a window."""
    if not len(used) or not edges:
        return []
    groups = {r: np.searchsorted(edge, used, side="right") - 1 for r, edge in edges.items()}
    apart = np.all([np.diff(of_used) != 0 for of_used in groups.values()], axis=0)
    windows = []
    for members in np.split(np.arange(len(used)), np.flatnonzero(apart) + 1):
        tests = np.array([(r, g, *edges[r][g : g + 2]) for r in edges for g in np.unique(groups[r][members])])
        near = [np.arange(u - REACH, u + REACH + 1) for u in used[members]]
        places = np.unique(np.concatenate([*near, (tests[:, 2:, None] + np.arange(-FLANK, FLANK)).ravel()]))
        low, high = np.searchsorted(contig, contig[used[members[0]]] + np.arange(2))
        places = places[(low <= places) & (places < high)]
        windows.append(Window(places, panel.take(places), tests, _seed(seed, position[used[members[0]]])))
    return windows


def plan_steps(panel: Panel, contig: Array, position: Array, seed: int) -> list[Window]:
    """Overlapping windows that test every variant once."""
    windows, chromosomes = [], group_edges(contig, contig)
    for low, high in pairwise(chromosomes):
        for first in range(low, high, STEP):
            tested = np.arange(first, min(first + STEP, high))
            places = np.arange(max(low, first - OVERLAP), min(high, first + STEP + OVERLAP))
            tests = np.column_stack([0 * tested, tested, tested, tested + 1])
            windows.append(Window(places, panel.take(places), tests, _seed(seed, position[first])))
    return windows


def most_sites(windows: list[Window], used: Array) -> int:
    """An upper bound on the variants in any window's HMM."""
    sizes = [
        min(len(w.places), len(w.tests) * (2 * FLANK + LINKED) + np.isin(used, w.places).sum())
        for w in windows
    ]
    return int(max(sizes, default=0))
