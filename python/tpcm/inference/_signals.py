"""The table of signals, and its lines in a summary."""

import numpy as np

from tpcm import _core
from tpcm.data._checks import Array, listing
from tpcm.inference._credible_sets import strongest_first

_NAMES_SHOWN = 6


def signal_columns(
    nested: list[_core.NestedTests], names: Array, alpha: float, correction: str
) -> dict[str, Array]:
    signals = _core.select_signals(nested, len(names), alpha, _core.Correction[correction])
    signals = [signals[k] for k in strongest_first(signals)]
    return {
        "signal": np.arange(1, len(signals) + 1),
        "lead": names[[signal.lead for signal in signals]],
        "n_variables": np.array([len(signal.members) for signal in signals], dtype=int),
        "variables": np.fromiter((tuple(names[s.members]) for s in signals), object, len(signals)),
        "p_value": 10.0 ** -np.array([signal.neg_log10_p for signal in signals]),
        "adjusted_p_value": np.array([signal.adjusted_p for signal in signals]),
        "driver": np.array([signal.driver.name for signal in signals], dtype=object),
    }


def describe_signals(signals: dict[str, Array], top: int) -> list[str]:
    """A heading, and a line for each of the strongest."""
    count = len(signals["signal"])
    if not count:
        return ["no signal"]
    lines = [
        f"{count} signal{'s' * (count > 1)} (sets of which at least one variable matters)",
        f"  signal {'p-value':>9}  driver   variables, from the lead",
    ]
    for k in range(min(count, top)):
        lead = signals["lead"][k]
        names = [str(lead), *(str(name) for name in signals["variables"][k] if name != lead)]
        lines.append(
            f"  {k + 1:6} {signals['p_value'][k]:9.2g}  {signals['driver'][k]:8} {listing(names, _NAMES_SHOWN)}"
        )
    return lines + [f"  and {count - top} more, in result.signals"] * (count > top)
