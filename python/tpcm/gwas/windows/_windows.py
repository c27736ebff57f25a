"""Groups at each resolution, and the stretches of genome that each get an HMM."""

from dataclasses import dataclass
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from tpcm.data._checks import Array
from tpcm.gwas.data._cohort import Screened
from tpcm.gwas.data._panel import Panel
from tpcm.options._policy import policy

# The default widths hold about this many variants: from a block of linkage to a locus.
_GROUP_SIZES = (5, 25, 125)


def default_resolutions(contig: Array, position: Array) -> list[float]:
    """Round widths, in kb, that hold about the policy's numbers of variants."""
    gaps = np.diff(position)[np.diff(contig) == 0]
    if not gaps.any():
        return [100.0]
    # The few widest gaps are centromeres and the like.
    spacing = np.minimum(gaps, np.quantile(gaps[gaps > 0], 0.99)).mean() / 1000
    widths = np.outer(10.0 ** np.arange(-3, 7), [1, 2, 5]).ravel().round(3)
    misfits = (np.abs(np.log(widths / (spacing * size))) for size in _GROUP_SIZES)
    return sorted({float(widths[misfit.argmin()]) for misfit in misfits})


def group_edges(contig: Array, bins: Array) -> Array:
    """Group g holds the places edges[g]:edges[g + 1]."""
    changes = (np.diff(contig) != 0) | (np.diff(bins) != 0)
    return np.concatenate([[0], np.flatnonzero(changes) + 1, [len(contig)]])


class Spans(NamedTuple):
    """Groups to test, each the places first:end. Resolution 0 is single variants."""

    resolution: Array
    number: Array  # among the groups of its resolution
    first: Array
    end: Array

    def cover(self, places: Array) -> Array:
        return np.asarray(((self.first[:, None] <= places) & (places < self.end[:, None])).any(axis=0))


@dataclass(frozen=True)
class Window:
    places: Array  # of the variants that it may read
    panel: Panel
    groups: Spans
    used: Array  # the places in its groups that the regressor uses
    seed: int


def _seed(seed: int, position: int) -> int:
    return int(np.random.SeedSequence([seed, position]).generate_state(1)[0])


def plan_windows(screened: Screened, edges: dict[int, Array], used: Array, seed: int) -> list[Window]:
    """Used variants that share a group, at any resolution, share a window."""
    if not len(used):
        return []
    reach, flank = policy.locus.reach, policy.locus.flank
    group_of = {r: np.searchsorted(edge, used, side="right") - 1 for r, edge in edges.items()}
    is_apart = np.all([np.diff(groups) != 0 for groups in group_of.values()], axis=0)
    windows = []
    for members in np.split(np.arange(len(used)), np.flatnonzero(is_apart) + 1):
        spans = [(r, g, edges[r][g], edges[r][g + 1]) for r in edges for g in np.unique(group_of[r][members])]
        groups, in_window = Spans(*np.array(spans).T), used[members]
        near = in_window[:, None] + np.arange(-reach, reach + 1)
        flanks = np.append(groups.first, groups.end)[:, None] + np.arange(-flank, flank)
        low, high = np.searchsorted(screened.contig, screened.contig[in_window[0]] + np.arange(2))
        places = np.union1d(near, flanks)
        places = places[(low <= places) & (places < high)]
        window_seed = _seed(seed, screened.position[in_window[0]])
        windows.append(Window(places, screened.panel.take(places), groups, in_window, window_seed))
    return windows


def plan_steps(screened: Screened, used: Array, seed: int) -> list[Window]:
    """Overlapping windows that test every variant once."""
    step, overlap, windows = policy.window_step, policy.window_overlap, []
    for low, high in pairwise(group_edges(screened.contig, screened.contig)):
        for first in range(low, high, step):
            tested = np.arange(first, min(first + step, high))
            groups = Spans(np.zeros_like(tested), tested, tested, tested + 1)
            places = np.arange(max(low, first - overlap), min(high, first + step + overlap))
            window_seed = _seed(seed, screened.position[first])
            windows.append(
                Window(places, screened.panel.take(places), groups, np.intersect1d(used, tested), window_seed)
            )
    return windows


def most_sites(window: Window) -> int:
    """An upper bound on the variants in its HMM."""
    around_each = 2 * policy.locus.flank + policy.locus.linked
    return min(len(window.places), len(window.groups.first) * around_each + len(window.used))
