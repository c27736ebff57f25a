"""Each molecular trait's values for the cohort, and its window of variants."""

from collections.abc import Iterator
from itertools import pairwise

import numpy as np

from tpcm.data._checks import Array, listing
from tpcm.data._table import mean_filled
from tpcm.gwas.data._cohort import Cohort, Screened
from tpcm.gwas.qtl._permutation import Window
from tpcm.gwas.windows._windows import group_edges
from tpcm.io import Genotypes, MolecularTraits, Note

# With less of its sum of squares left, the covariates determine a trait up to the digits that files hold.
_LEAST_LEFT = 1e-10
# The traits of one piece share a pass over their windows, and the permutations' part of it.
_TRAITS_SCANNED_TOGETHER = 256


def _bounds(
    traits: MolecularTraits, genotypes: Genotypes, screened: Screened, reach: float
) -> tuple[Array, Array]:
    """Places. X may go by its name in one file and by its number in the other."""
    first, end = np.zeros((2, len(traits.names)), dtype=int)
    for start, stop in pairwise(group_edges(screened.contig, screened.contig)):
        name = genotypes.variants.contig[screened.panel.variants[start]]
        positions = screened.position[start:stop]
        is_here = np.isin(traits.contig, ("X", "23") if name == genotypes.sex_chromosomes.x_contig else name)
        first[is_here] = start + np.searchsorted(positions, traits.first[is_here] - reach)
        end[is_here] = start + np.searchsorted(positions, traits.last[is_here] + reach, side="right")
    return first, end


def find_windows(
    traits: MolecularTraits, genotypes: Genotypes, screened: Screened, cohort: Cohort, kb: float, note: Note
) -> tuple[list[Window], Array]:
    """With each trait's status."""
    values = traits.values[:, np.searchsorted(traits.samples, cohort.samples)]
    if gaps := np.count_nonzero(np.isnan(values)):
        note(f"{gaps:,} of the traits' {values.size:,} values are missing, and each takes its trait's mean.")
    values = mean_filled(values.T)
    centred = values - values.mean(axis=0)
    centred /= np.maximum(np.abs(centred).max(axis=0), 1e-300)
    left = centred - cohort.basis @ (cohort.basis.T @ centred)
    first, end = _bounds(traits, genotypes, screened, 1000 * kb)
    status = np.full(len(first), "tested", dtype=object)
    status[np.sum(left**2, axis=0) <= _LEAST_LEFT * np.sum(centred**2, axis=0)] = "no_residual"
    status[np.ptp(values, axis=0) == 0] = "constant"
    status[first == end] = "no_variants"
    if (first == end).all():
        raise ValueError(
            f"no trait has a variant within {kb:g} kb. The traits lie on {listing(dict.fromkeys(traits.contig))}, and "
            f"the usable variants on {listing(dict.fromkeys(genotypes.variants.contig[screened.panel.variants]))}. "
            "Check the chromosomes' names and the genome build, or raise --window-kb."
        )
    return list(map(Window, values.T, first.tolist(), end.tolist())), status


def neighbouring_traits(windows: list[Window], numbers: Array) -> Iterator[list[int]]:
    """Those traits, in batches whose windows leave no gap."""
    batch, end = list[int](), 0
    for number in sorted(numbers.tolist(), key=lambda number: windows[number].first):
        if batch and (windows[number].first > end or len(batch) == _TRAITS_SCANNED_TOGETHER):
            yield batch
            batch = []
        end = max(end, windows[number].end) if batch else windows[number].end
        batch.append(number)
    if batch:
        yield batch
