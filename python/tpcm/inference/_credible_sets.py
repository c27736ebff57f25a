"""The table of credible sets, and its lines in a summary."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from tpcm import _core
from tpcm.data._checks import Array, listing

_MEMBERS_SHOWN = 4
_REASONS = {
    _core.Withheld.diffuse: "the effect is too weak, or too widely spread",
    _core.Withheld.not_linear: "the effect is not linear",
    _core.Withheld.many_classes: "y has more than two classes",
    _core.Withheld.many_levels: "a category has too many levels for their model",
}


class FineMapping(NamedTuple):
    sets: dict[str, Array]
    withheld: dict[int, str]  # by signal, the reason why it has none


def set_columns(sets: Sequence[_core.CredibleSet], signal_numbers: Sequence[int] | Array) -> dict[str, Array]:
    """A row for each member, which is a number. The sets are numbered in the order of their signals."""
    sets = sorted(sets, key=lambda each: signal_numbers[each.signal])
    sizes = [len(each.members) for each in sets]
    return {
        "credible_set": np.repeat(np.arange(1, len(sets) + 1), sizes),
        "signal": np.repeat(np.array([signal_numbers[each.signal] for each in sets], dtype=int), sizes),
        "variable": np.concatenate([np.empty(0, dtype=int), *(each.members for each in sets)]),
        "pip": np.concatenate([[], *(each.pips for each in sets)]),
        "log_bayes_factor": np.concatenate([[], *(each.log_bayes_factors for each in sets)]),
    }


def fine_mapping_of(found: _core.OmnibusResult, names: Array) -> FineMapping:
    numbers = np.empty(len(found.signals), dtype=int)
    numbers[strongest_first(found.signals)] = np.arange(1, len(numbers) + 1)
    columns = set_columns(found.credible_sets, numbers)
    withheld = {int(numbers[signal]): _REASONS[reason] for signal, reason in found.withheld.items()}
    return FineMapping(columns | {"variable": names[columns["variable"]]}, dict(sorted(withheld.items())))


def strongest_first(signals: Sequence[_core.Signal]) -> Array:
    return np.argsort([-signal.distinct_neg_log10_p for signal in signals], kind="stable")


def describe_sets(fine_mapping: FineMapping, top: int) -> list[str]:
    sets, withheld = fine_mapping
    count = int(sets["credible_set"].max(initial=0))
    if not count and not withheld:
        return []
    lines = [f"{count} credible set{'s' * (count != 1)} (95%, assuming few causes with linear effects)"]
    for number in range(1, min(count, top) + 1):
        rows = np.flatnonzero(sets["credible_set"] == number)
        members = (f"{sets['variable'][row]} ({sets['pip'][row]:.2f})" for row in rows)
        lines.append(f"  of signal {sets['signal'][rows[0]]}: {listing(members, _MEMBERS_SHOWN)}")
    lines += [f"  and {count - top} more, in result.credible_sets"] * (count > top)
    for reason in dict.fromkeys(withheld.values()):
        signals = listing(signal for signal in withheld if withheld[signal] == reason)
        lines.append(f"  none for signal {signals}: {reason}")
    return lines
