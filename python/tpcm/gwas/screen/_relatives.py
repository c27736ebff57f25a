"""Finds duplicates, twins and close relatives, whose rows are then taken as dependent."""

import numpy as np
from scipy.cluster.hierarchy import DisjointSet
from scipy.special import ndtri

from tpcm import _core
from tpcm._checks import Array
from tpcm._runtime import make_run, pass_counter
from tpcm.gwas.data._cohort import Filters
from tpcm.gwas.data._panel import Panel, genome_order
from tpcm.gwas.data._tally import tally
from tpcm.gwas.schedule._jobs import QUIET_SECONDS, Jobs
from tpcm.inference._policy import policy
from tpcm.io import Genotypes, Note

# KING's bounds of kinship: between twins and first-degree relatives, and between those and second-degree ones.
_TWINS, _FIRST_DEGREE = 2**-1.5, 2**-2.5
# The core looks at so many variants of each pair first, and then at so many, before it reads them all.
_LOOKS = (256, 1024)
_SEX_AND_MITOCHONDRIAL = ("X", "Y", "MT")


def evenly_spread(count: int, most: int) -> Array:
    return np.unique(np.linspace(0, count - 1, min(count, most)).round().astype(np.int64))


def _common_variants(genotypes: Genotypes, filters: Filters, jobs: Jobs) -> Panel:
    """Autosomal ones, in an order whose first few are spread over the genome too."""
    rules, variants = policy.relatives, genotypes.variants
    is_fit = (filters.status == "") & ~np.isin(variants.contig, _SEX_AND_MITOCHONDRIAL)
    tried = genome_order(variants, np.flatnonzero(is_fit))[0]
    tried = tried[evenly_spread(len(tried), 4 * rules.variants)]
    mean = (
        tally(genotypes.reader, tried, [np.flatnonzero(filters.kept)], jobs)[0].mean if len(tried) else tried
    )
    common = np.flatnonzero(np.minimum(mean, 2 - mean) >= 2 * rules.least_frequency)
    common = common[evenly_spread(len(common), rules.variants)]
    for look, among in ((_LOOKS[1], len(common)), (_LOOKS[0], _LOOKS[1])):
        first = evenly_spread(min(among, len(common)), look)
        common = np.append(common[first], np.delete(common, first))
    return Panel(genotypes.reader, tried[common], mean[common], np.ones(len(common)))


def kinship(first: Array, second: Array) -> Array:
    """KING's robust estimate, for each pair of rows of calls with -1 for missing (Manichaikul et al. 2010)."""
    shared = np.sum((first == 1) & (second == 1), axis=1)
    opposite = np.sum((first >= 0) & (second >= 0) & (np.abs(first - second) == 2), axis=1)
    return np.asarray(
        (shared - 2 * opposite) / np.maximum(np.sum(first == 1, axis=1) + np.sum(second == 1, axis=1), 1)
    )


def _beyond_chance(of_strangers: Array, standard_errors: float) -> float:
    """From the upper half alone, since people of different ancestry make a long lower tail."""
    median, upper = np.quantile(of_strangers, [0.5, 0.841])
    return float(median + standard_errors * (upper - median))


def _is_crowded(panel: Panel, samples: Array, least: float, run: _core.Run) -> bool:
    """Whether a sample has more relatives than a family holds, as in a biobank where many share a short stretch."""
    few = samples[evenly_spread(len(samples), policy.relatives.strangers)]
    pairs = _core.find_relatives(panel.packed(), panel.reader.n_samples, few, (0, 0, least), run)
    return 2 * len(pairs.kinship) / len(few) ** 2 * len(samples) > policy.relatives.family


def _join(pairs: _core.Relatives, n: int) -> Array:
    """Closest pairs first, so that pervasive relatedness does not chain everyone into one family."""
    families, largest = DisjointSet(range(n)), max(policy.relatives.family, n // policy.relatives.families)
    order = np.argsort(-pairs.kinship, kind="stable")
    for a, b in zip(pairs.first[order].tolist(), pairs.second[order].tolist(), strict=True):
        if families.subset_size(a) + families.subset_size(b) <= largest:
            families.merge(a, b)
    return np.array([families[i] for i in range(n)])


def find_families(genotypes: Genotypes, filters: Filters, jobs: Jobs, note: Note) -> Array:
    """A label for each sample of the files, which relatives share."""
    rules, samples, run = policy.relatives, np.flatnonzero(filters.kept), make_run(jobs.threads)
    labels, n = np.arange(len(filters.kept)), len(samples)
    panel, least = _common_variants(genotypes, filters, jobs), np.inf
    if len(panel) and n > 1:
        packed, rng = panel.packed(), np.random.default_rng(0)
        one = rng.integers(n, size=rules.strangers)
        other = (one + rng.integers(1, n, size=rules.strangers)) % n
        first, second = (_core.unpack(packed, len(labels), samples[rows], run) for rows in (one, other))
        standard_errors = -ndtri(2 * rules.chance_pairs / n)
        least = max(rules.least_kinship, _beyond_chance(kinship(first, second), standard_errors))
    if least > _TWINS:
        note(
            f"Relatives were not sought: {len(panel):,} common variants tell too little. Remove close relatives, "
            "or give variants from the whole genome."
        )
        return labels
    early = [
        float(np.clip(_beyond_chance(kinship(first[:, :look], second[:, :look]), errors), -1, most))
        for look, errors, most in zip(_LOOKS, rules.early_errors, (_FIRST_DEGREE, least), strict=True)
    ]
    if len(set(genotypes.variants.contig[panel.variants])) == 1 and _is_crowded(panel, samples, least, run):
        note(
            "On this one chromosome many strangers look related, so only twins and duplicates were sought. Remove "
            "close relatives, or give variants from the whole genome."
        )
        least, early = _TWINS, [_TWINS, _TWINS]
    with pass_counter(jobs.verbose, "Search for relatives", QUIET_SECONDS) as progress:
        bounds = early[0], early[1], least
        pairs = _core.find_relatives(packed, len(labels), samples, bounds, make_run(jobs.threads, progress))
    labels[samples] = samples[_join(pairs, n)]
    sizes = np.bincount(labels)
    twins, close = (int(np.sum(pairs.kinship > bound)) for bound in (_TWINS, _FIRST_DEGREE))
    message = f"Relatives, by a kinship above {least:.3f} at {len(panel):,} variants: "
    if len(pairs.kinship):
        note(
            f"{message}{twins:,} pairs of twins or duplicates, {close - twins:,} of first degree and "
            f"{len(pairs.kinship) - close:,} more distant. {sizes[sizes > 1].sum():,} samples are taken as "
            f"dependent, in {np.sum(sizes > 1):,} families of up to {sizes.max():,}."
        )
    else:
        note(f"{message}none.")
    return labels
