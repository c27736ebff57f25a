"""The order of a file's variants along the genome, and the records that it holds twice."""

import numpy as np

from tpcm.data._checks import Array
from tpcm.io.genotypes._variants import Variants


def genome_order(variants: Variants, kept: Array) -> tuple[Array, Array]:
    """Those variants by contig, in order of first appearance, and by position; and each one's contig number."""
    _, first, number = np.unique(variants.contig[kept], return_index=True, return_inverse=True)
    contig = np.argsort(np.argsort(first))[number]
    order = np.lexsort((variants.position[kept], contig))
    return kept[order], contig[order]


def repeated_records(variants: Variants, ordered: Array, contig: Array, calls: Array, minor: Array) -> Array:
    """Which of `ordered` repeat an earlier one's place, alleles, counts of calls and total of the minor allele."""
    position = variants.position[ordered]
    same = (np.diff(position) == 0) & (np.diff(contig) == 0)
    repeated, seen = np.zeros(len(ordered), dtype=bool), set()
    for i in np.flatnonzero(np.append(same, False) | np.append(False, same)):
        alleles = (
            (variants.other_allele[ordered[i]], calls[i, 0]),
            (variants.effect_allele[ordered[i]], calls[i, 2]),
        )
        key = (contig[i], position[i], frozenset(alleles), calls[i, 1], minor[i])
        repeated[i] = key in seen
        seen.add(key)
    return repeated
