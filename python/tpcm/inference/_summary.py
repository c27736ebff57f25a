"""A `Result` as text for people, and as a table for notebooks."""

from collections import Counter
from collections.abc import Sequence
from html import escape
from typing import TYPE_CHECKING, Any

import numpy as np

from tpcm.data._checks import Array
from tpcm.inference._credible_sets import describe_sets
from tpcm.inference._signals import describe_signals

if TYPE_CHECKING:
    from tpcm.inference._result import Result

_SHOWN_ENTRIES = 30


def _findings(result: "Result", alpha: float, correction: str, selected: Array, top: int) -> list[str]:
    counts = ", ".join(f"{count} {status}" for status, count in Counter(result.status).most_common())
    level = f"{'knockoff+' if result.method == 'Knockoffs' else correction} {alpha:g}"
    alone = f"{selected.sum()} of {len(selected)} selected"
    signals = result.find_signals(alpha, correction)
    if signals is None:
        return [f"{result.method}: {alone} at {level} ({counts})"]
    heading, *table = describe_signals(signals, top)
    if result._fine_mapping is not None and (alpha, correction) == (result.alpha, result.correction):
        table += describe_sets(result._fine_mapping, top)
    return [f"{result.method} at {level}: {heading}", *table, f"Each given all others: {alone} ({counts})"]


def _figures(**values: float) -> str:
    return ", ".join(f"{name.replace('_', ' ')} {v:.3f}" for name, v in values.items() if not np.isnan(v))


def _diagnostics(result: "Result") -> list[str]:
    d = result.diagnostics
    rows = f"{d.n_train} training, {d.n_test} test"
    if result.method in ("GCM", "Knockoffs"):
        rows = f"{d.n_test}, not split"
    elif result.method in ("TowerOmnibus", "TowerGCM"):
        rows = f"all {d.n_test} tested" + f", each by a regressor fitted to {d.n_train} others" * (
            d.n_train > 0
        )
    of_x = _figures(held_out_R2=d.x_r2, calibration=d.x_calibration, log_likelihood=d.x_log_likelihood)
    tower = result.tower and f"tower: {result.tower}"
    parts = {
        "y": [d.outcome],
        "rows": [rows, f"{len(result.splits)} splits" if result.splits else ""],
        "regressor": [d.regressor, _figures(held_out_R2=d.regressor_r2), tower],
        "chosen by R2 within one fold": [_figures(**d.candidates)],
        "model of X": [d.x_model, of_x],
        "dropped covariates": [", ".join(d.dropped_covariates)],
    }
    return [f"  {name}: {'; '.join(filter(None, part))}" for name, part in parts.items() if any(part)]


def _label(result: "Result", g: int) -> str:
    name = str(result.names[g])
    term = name if result.terms is None else result.terms[g]
    return str(term) if term == name or term.startswith(f"{name}=") else f"{name}: {term}"


def _gain(result: "Result", g: int) -> str:
    if result.gains is None or result.gain_intervals is None or np.isnan(result.gains[g]):
        return ""
    low, high = result.gain_intervals[g]
    return f"{result.gains[g]:.3f} ({low:.3f} to {high:.3f})"


def _strongest(result: "Result", selected: Array, top: int) -> list[str]:
    order = [g for g in result._strongest_first() if result.status[g] == "tested"][:top]
    labels = {g: _label(result, g) for g in order}
    width = max([8, *map(len, labels.values())])
    size = "importance" if result.terms is None else "slope"
    heading = f"  {'variable':{width}} {size:>11} {'statistic':>9} {'p-value':>9} {'leftover':>8}"
    if result.drivers is not None:
        heading += f"  driver   {'gain (95% interval)':24} 95% interval of the slope"
    lines = [heading] if labels else []
    for g, label in labels.items():
        numbers = f"{result.statistics[g]:9.2f} {result.pvalues[g]:9.2g} {result.leftover_variance[g]:8.2f}"
        line = f"{'*' if selected[g] else ' '} {label:{width}} {result.importances[g]:11.4g} "
        line += numbers.replace("nan", "  -")
        if result.drivers is not None and result.intervals is not None:
            low, high = result.intervals[g]
            line += f"  {result.drivers[g]:8} {_gain(result, g):24} {low:.3g} to {high:.3g}"
        if result.classes is not None:
            line += f", for {result.classes[g]}"
        lines.append(line)
    return lines


def summarise(result: "Result", alpha: float, correction: str, top: int) -> str:
    selected = result.select(alpha, correction)
    findings = _findings(result, alpha, correction, selected, top or _SHOWN_ENTRIES)
    return "\n".join([*findings, *_diagnostics(result), *_strongest(result, selected, top)])


def _html_row(tag: str, cells: Sequence[Any]) -> str:
    texts = (f"{cell:.3g}".replace("nan", "") if isinstance(cell, float) else str(cell) for cell in cells)
    return f"<tr>{''.join(f'<{tag}>{escape(text)}</{tag}>' for text in texts)}</tr>"


def summarise_in_html(result: "Result") -> str:
    """The summary's head, and a table of the strongest entries."""
    columns = result.to_columns()
    del columns["neg_log_10_p_value"]
    rows = [_html_row("th", list(columns))]
    for g in result._strongest_first()[:_SHOWN_ENTRIES]:
        rows.append(_html_row("td", [values[g] for values in columns.values()]))
    hidden = len(result.names) - _SHOWN_ENTRIES
    rest = f"<p>and {hidden} more, which to_frame() gives</p>" if hidden > 0 else ""
    return f"<pre>{escape(result.summary(top=0))}</pre><table>{''.join(rows)}</table>{rest}"
