"""The list of distinct findings, each narrowed to the smallest set that its tests support.

Half of the level goes to finding signals among all variants, and half to narrowing them. docs/mathematics.md has the
formulas.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from tpcm._checks import Array
from tpcm.inference._multiplicity import adjust_pvalues


class Rung(NamedTuple):
    """A set of variants, and the test that at least one of them matters given all others."""

    places: Array
    neg_log10_p: float
    driver: str
    # The level that narrowing to it spends: infinite if its effect has another sign than the widest set's.
    cost: float


class Ladder(NamedTuple):
    lead: int
    rungs: list[Rung]  # from the widest in, each within the one before
    locus: Rung  # the lead's whole region, with any other signals in it
    # Whether it only stands in where no other ladder finds anything, as when two leads share one cause.
    is_fallback: bool = False

    def narrowed(self, budget: float) -> list[Rung]:
        """The widest rung, and those after it up to the first that costs more."""
        is_too_dear = [rung.cost > budget for rung in self.rungs[1:]]
        return self.rungs[: 1 + [*is_too_dear, True].index(True)]


class Signal(NamedTuple):
    lead: int
    narrowest: Rung
    widest: Rung
    locus: Rung
    adjusted_p: float


def _apart(ladders: Sequence[Ladder], budget: float, taken: set[int]) -> list[Ladder]:
    """Those whose sets share no variant with `taken`, nor with a stronger one's."""

    def strongest_and_then_narrowest(ladder: Ladder) -> tuple[float, int]:
        return -ladder.rungs[0].neg_log10_p, len(ladder.narrowed(budget)[-1].places)

    kept, taken = [], set(taken)
    for ladder in sorted(ladders, key=strongest_and_then_narrowest):
        places = ladder.narrowed(budget)[-1].places.tolist()
        if taken.isdisjoint(places):
            kept.append(ladder)
            taken.update(places)
    return kept


def _adjusted(ladders: Sequence[Ladder], n_variants: int, correction: str) -> Array:
    """Every variant could have led a ladder, so each of the others counts with a p-value of 1."""
    pvalues = np.ones(max(n_variants, len(ladders)))
    pvalues[: len(ladders)] = [10 ** -ladder.rungs[0].neg_log10_p for ladder in ladders]
    return 2 * adjust_pvalues(pvalues, correction)[: len(ladders)]


def _found(ladders: Sequence[Ladder], n_variants: int, alpha: float, correction: str) -> list[Ladder]:
    adjusted = _adjusted(ladders, n_variants, correction)
    return [ladder for ladder, level in zip(ladders, adjusted, strict=True) if level <= alpha]


def select_signals(ladders: Sequence[Ladder], n_variants: int, alpha: float, correction: str) -> list[Signal]:
    """In genome order. Their sets are disjoint."""
    own = [ladder for ladder in ladders if not ladder.is_fallback]
    # To control the chance of any error, the signals must share the level for narrowing.
    sharers = 1 if correction in ("bh", "by") else max(len(_found(own, n_variants, alpha, correction)), 1)
    budget = alpha / sharers
    found = _found(_apart(own, budget, set()), n_variants, alpha, correction)
    taken = {place for ladder in found for place in ladder.narrowed(budget)[-1].places.tolist()}
    found += _apart([ladder for ladder in ladders if ladder.is_fallback], budget, taken)
    signals = []
    for ladder, level in zip(found, _adjusted(found, n_variants, correction), strict=True):
        rungs = ladder.narrowed(budget)
        level = max([level, *(rung.cost * sharers for rung in rungs[1:])])
        if level <= alpha:
            signals.append(Signal(ladder.lead, rungs[-1], rungs[0], ladder.locus, min(level, 1)))
    return sorted(signals, key=lambda signal: signal.lead)
