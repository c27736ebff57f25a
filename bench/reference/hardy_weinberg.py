"""The exact test of Hardy-Weinberg proportions, by listing every table in whole numbers."""

from collections.abc import Sequence
from fractions import Fraction
from math import comb


def _ways(none: int, one: int, two: int, haploid_none: int, haploid_one: int) -> int:
    """To deal the alleles so that this table results."""
    return (
        comb(none + one + two, one)
        * comb(none + two, two)
        * 2**one
        * comb(haploid_none + haploid_one, haploid_one)
    )


def p_value(table: Sequence[int], mid_p: bool = False) -> float:
    """`table` has the diploid samples with 0, 1 and 2 copies, then the haploid ones with 0 and 1."""
    none, one, two, haploid_none, haploid_one = map(int, table)
    diploid, haploid, copies = none + one + two, haploid_none + haploid_one, one + 2 * two + haploid_one
    ways = [
        _ways(
            diploid - (copies - carriers - twos),
            copies - carriers - 2 * twos,
            twos,
            haploid - carriers,
            carriers,
        )
        for carriers in range(min(haploid, copies) + 1)
        for twos in range((copies - carriers) // 2 + 1)
        if copies - carriers - twos <= diploid
    ]
    observed = _ways(none, one, two, haploid_none, haploid_one)
    ties = observed * ways.count(observed) * (Fraction(1, 2) if mid_p else 1)
    return float((sum(count for count in ways if count < observed) + ties) / Fraction(sum(ways)))
