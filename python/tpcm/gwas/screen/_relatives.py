"""Finds duplicates, twins and close relatives, whose rows are then taken as dependent."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from tpcm import _core
from tpcm.data._checks import Array
from tpcm.gwas.data._cohort import Cohort, Filters
from tpcm.gwas.data._panel import Panel
from tpcm.gwas.data._tally import tally
from tpcm.gwas.schedule._jobs import QUIET_SECONDS, Jobs
from tpcm.io import Genotypes, Note, Variants, genome_order
from tpcm.options._policy import policy
from tpcm.runtime._progress import pass_counter
from tpcm.runtime._threads import make_run

_ADVICE = "Remove close relatives, or give variants from the whole genome."
# So many common variants give a kinship to about 0.012, which parts second-degree relatives from strangers.
_KINSHIP_VARIANTS = 4096
_LEAST_FREQUENCY = 0.1
_RANDOM_PAIRS = 2000  # they show the spread of kinship by chance
_LEAST_SPAN = 20_000_000  # base pairs, which markers on one chromosome need to stand for a genome


class Families(NamedTuple):
    """The arrays have a label for each sample of the files."""

    labels: Array  # of the tests' dependent rows, in groups that are kept small
    homes: Array  # of the mixed model's shared environment: mostly first-degree relatives, however many
    pairs: Sequence[tuple[int, int, float]] = ()  # two samples, and their kinship


def common_variants(genotypes: Genotypes, filters: Filters, is_offered: Array, jobs: Jobs) -> Panel:
    """Of those offered, in an order whose first few are spread over the genome too."""
    tried = genome_order(genotypes.variants, np.flatnonzero(is_offered & (filters.status == "")))[0]
    tried = tried[_core.evenly_spread(len(tried), 4 * _KINSHIP_VARIANTS)]
    mean = (
        tally(genotypes.reader, tried, [np.flatnonzero(filters.kept)], jobs)[0].mean if len(tried) else tried
    )
    common = np.flatnonzero(np.minimum(mean, 2 - mean) >= 2 * _LEAST_FREQUENCY)
    common = common[_core.evenly_spread(len(common), _KINSHIP_VARIANTS)]
    first_look, second_look = _core.KINSHIP_LOOKS
    for look, among in ((second_look, len(common)), (first_look, second_look)):
        first = _core.evenly_spread(min(among, len(common)), look)
        common = np.append(common[first], np.delete(common, first))
    return Panel(genotypes.reader, tried[common], mean[common], np.ones(len(common)))


def autosomal_markers(genotypes: Genotypes, filters: Filters, jobs: Jobs) -> Panel:
    is_autosomal = ~np.isin(genotypes.variants.contig, list(genotypes.sex_chromosomes.meanings))
    return common_variants(genotypes, filters, is_autosomal, jobs)


def is_short_stretch(variants: Variants, markers: Panel) -> bool:
    """If so, those who look related may only share a haplotype, and nothing shows the rest of the genome."""
    contigs, positions = variants.contig[markers.variants], variants.position[markers.variants]
    return not len(markers) or (len(set(contigs)) == 1 and np.ptp(positions) < _LEAST_SPAN)


def _search(panel: Panel, contigs: Array, samples: Array, jobs: Jobs) -> _core.FamilySearch:
    n, rng = len(samples), np.random.default_rng(0)
    one = rng.integers(n, size=_RANDOM_PAIRS)
    other = (one + rng.integers(1, n, size=len(one))) % n
    packed, is_one_chromosome = panel.packed(), len(set(contigs[panel.variants])) == 1
    with pass_counter(jobs.verbose, "Search for relatives", QUIET_SECONDS) as progress:
        run = make_run(jobs.threads, progress)
        return _core.find_families(
            packed, panel.reader.n_samples, samples, samples[one], samples[other], is_one_chromosome, run
        )


def find_families(genotypes: Genotypes, panel: Panel, filters: Filters, jobs: Jobs, note: Note) -> Families:
    """`panel` has the autosomal markers."""
    samples, labels = np.flatnonzero(filters.kept), np.arange(len(filters.kept))
    found = (
        _search(panel, genotypes.variants.contig, samples, jobs) if len(panel) and len(samples) > 1 else None
    )
    if found is None or not found.was_possible:
        note(f"Relatives were not sought: {len(panel):,} common variants tell too little. {_ADVICE}")
        return Families(labels, labels)
    if found.is_crowded:
        note(
            "On this one chromosome many strangers look related, so only twins and duplicates were sought. "
            + _ADVICE
        )
    homes = labels.copy()
    labels[samples], homes[samples] = samples[found.labels], samples[found.homes]
    sizes = np.bincount(labels)
    message = f"Relatives, by a kinship above {found.least_kinship:.3f} at {len(panel):,} variants: "
    if sizes.max() > 1:
        note(
            f"{message}{found.twins:,} pairs of twins or duplicates, {found.first_degree:,} of first degree and "
            f"{found.more_distant:,} more distant. {sizes[sizes > 1].sum():,} samples are taken as "
            f"dependent, in {np.sum(sizes > 1):,} families of up to {sizes.max():,}."
        )
    else:
        note(f"{message}none.")
    return Families(
        labels, homes, [(samples[one], samples[other], kinship) for one, other, kinship in found.pairs]
    )


def with_families(cohort: Cohort, families: Families, note: Note) -> Cohort:
    labels, groups = np.unique(families.labels[cohort.samples], return_inverse=True)
    if len(labels) == len(groups):
        return cohort
    if len(labels) < policy.few_row_groups:
        note(f"Warning: the samples are of only {len(labels)} families, so no p-value can be small.")
    return replace(cohort, y=replace(cohort.y, row_groups=groups))
