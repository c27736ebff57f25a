"""The result that every method returns."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from html import escape
from typing import Any, NamedTuple

import numpy as np
from scipy.special import log_ndtr, ndtri, ndtri_exp

from tpcm import _core
from tpcm._checks import Array, check_choice, check_number
from tpcm._choices import CORRECTIONS
from tpcm._extras import require
from tpcm.inference._credible_sets import FineMapping, describe_sets
from tpcm.inference._diagnostics import Diagnostics
from tpcm.inference._multiplicity import adjust_pvalues, combine_splits, knockoff_levels
from tpcm.inference._signals import describe_signals, signal_columns

_LN10 = np.log(10)
_SHOWN_ENTRIES = 30


def neg_log10_tail(statistics: Array, sides: int = 1) -> Array:
    """0 where there is no statistic."""
    z = np.abs(statistics) if sides == 2 else statistics
    return np.where(np.isnan(z), 0.0, np.maximum(-(log_ndtr(-z) + np.log(sides)) / _LN10, 0.0) + 0.0)


def normal_scores(neg_log10_pvalues: Array) -> Array:
    """For p-values that are bounds and say nothing above one half, where the score stays at zero."""
    return np.asarray(-ndtri_exp(-np.maximum(neg_log10_pvalues, np.log10(2)) * _LN10) + 0.0)


def z_sizes(neg_log10_pvalues: Array) -> Array:
    """Of two-sided p-values."""
    return np.asarray(-ndtri_exp(-neg_log10_pvalues * np.log(10) - np.log(2)))


def genomic_inflation(neg_log10_pvalues: Array) -> float:
    """The median chi-square over its value under the null."""
    tested = neg_log10_pvalues[~np.isnan(neg_log10_pvalues)]
    return float((z_sizes(np.median(tested)) / ndtri(0.75)) ** 2) if len(tested) else np.nan


def _html_row(tag: str, cells: Sequence[Any]) -> str:
    texts = (f"{cell:.3g}".replace("nan", "") if isinstance(cell, float) else str(cell) for cell in cells)
    return f"<tr>{''.join(f'<{tag}>{escape(text)}</{tag}>' for text in texts)}</tr>"


class EffectShape(NamedTuple):
    """How y moves with a variable given the others, about its mean effect."""

    at: Array  # some of its values, between which the effect is straight; or a category's levels
    effects: Array
    standard_errors: Array
    is_category: bool
    quantity: str  # what the effects are of


@dataclass(frozen=True, repr=False, eq=False)
class Result:
    """One entry for each variable or group, in order of first appearance.

    Attributes
    ----------
    signals : for `TowerOmnibus`, a table with one array a column, strongest first; else None. Each row is a set of
        which at least one entry matters, given all outside the set. The sets are disjoint, and `alpha` and
        `correction` hold for the list. The columns are signal, lead, n_variables, variables (a tuple of names),
        p_value, adjusted_p_value and driver.
    credible_sets : for `TowerOmnibus`, a table of the same form with a row for each member of a 95% credible set;
        else None. Unlike a signal, such a set assumes few causes with linear effects. The columns are credible_set,
        signal, variable, pip (the posterior inclusion probability) and log_bayes_factor (a natural logarithm).
    withheld_sets : for each signal that has no credible set, by its number, the reason.
    gains, gain_intervals : for `TowerOmnibus`, the share of y's variation that each entry explains given the others,
        and its 95% interval, (entries, 2); else None.
    names : column names, or group labels.
    statistics : on the standard normal scale; NaN where there is no test.
    pvalues, neg_log10_pvalues : 1 and 0 where there is no test. The second stays finite where the first
        underflows.
    status : "tested", or why not: "unused" by the regressor, "collinear" with the other variables,
        "no_residual" because those determine y, or a "poor_knockoff".
    importances, standard_errors : the mean residual product, which estimates the gain in squared error. For
        `TowerOmnibus` and the two GCMs, the signed slope of y on the variable.
    terms : for those three, the column, or "column=level", that each slope belongs to; else None.
    drivers, intervals : for `TowerOmnibus`, the kind of effect behind each p-value ("slope", "bend", "learned",
        "interaction" or "variance_component"), and the slope's 95% interval, (entries, 2); else None.
    classes : for `TowerOmnibus` with several classes, the one whose slope is given, against all commoner ones.
    rows : the rows that each test used, which missing values reduce; 0 where there is no test. For several splits,
        the most in any. None for `Knockoffs`.
    leftover_variance : the share of a variable's variance that the model of X cannot predict.
    method, tower : the method's name, and the way in which the regressor was averaged.
    diagnostics : a `Diagnostics`.
    alpha, correction : the selector's, which the summary, the tables and the plots take by default.
    splits : the result of each split, if there were several.
    """

    names: Array
    statistics: Array
    neg_log10_pvalues: Array
    status: Array
    importances: Array
    standard_errors: Array
    leftover_variance: Array
    method: str
    tower: str = ""
    diagnostics: Diagnostics = field(default_factory=Diagnostics)
    splits: tuple["Result", ...] = ()
    alpha: float = 0.1
    correction: str = "bh"
    terms: Array | None = None
    # The p-values as computed, where going through a logarithm would round them.
    _exact: Array | None = None
    rows: Array | None = None
    drivers: Array | None = None
    intervals: Array | None = None
    classes: Array | None = None
    _nested: list[_core.NestedTests] | None = None
    # Where the importances are slopes, the standard deviation of each one's column.
    _spreads: Array | None = None
    _fine_mapping: FineMapping | None = None
    gains: Array | None = None
    gain_intervals: Array | None = None
    _shapes: list[EffectShape | None] | None = None

    @property
    def credible_sets(self) -> dict[str, Array] | None:
        return None if self._fine_mapping is None else dict(self._fine_mapping.sets)

    @property
    def withheld_sets(self) -> dict[int, str]:
        return {} if self._fine_mapping is None else dict(self._fine_mapping.withheld)

    @property
    def signals(self) -> dict[str, Array] | None:
        return self.find_signals()

    def find_signals(
        self, alpha: float | None = None, correction: str | None = None
    ) -> dict[str, Array] | None:
        """`signals` at another level. Sets were tested as far as the selector's own level could need them."""
        alpha, correction = self._level(alpha, correction)
        alpha = check_number("alpha", alpha, 0, 1, closed=False)
        check_choice("correction", correction, CORRECTIONS)
        return None if self._nested is None else signal_columns(self._nested, self.names, alpha, correction)

    @property
    def pvalues(self) -> Array:
        return 10.0**-self.neg_log10_pvalues if self._exact is None else self._exact

    def adjusted_pvalues(self, correction: str = "bh") -> Array:
        """The least `alpha` at which each entry is selected. Only tested entries count in the correction."""
        check_choice("correction", correction, CORRECTIONS)
        if self.method == "Knockoffs":
            if correction in ("bonferroni", "holm"):
                raise ValueError('knockoffs control the false discovery rate alone; use correction="bh"')
            return knockoff_levels(np.nan_to_num(self.statistics))
        if self.splits:
            return self._adjusted_over_splits(correction)
        adjusted, tested = np.ones(len(self.names)), self.status == "tested"
        adjusted[tested] = adjust_pvalues(self.pvalues[tested], correction)
        return adjusted

    def _adjusted_over_splits(self, correction: str) -> Array:
        # One split's training rows are another's test rows, so no one set of tested variables may be
        # conditioned on. Instead each split's p-values are weighted by the share of variables that it tested.
        tested = np.array([split.status == "tested" for split in self.splits])
        shares = np.maximum(tested.mean(axis=1, keepdims=True), 1e-300)
        weighted = np.array([split.neg_log10_pvalues for split in self.splits]) - np.log10(shares)
        pvalues = 10.0 ** -np.maximum(combine_splits(np.where(tested, weighted, -np.inf)), 0)
        # Holm's later steps need each weighted p-value to be valid alone, which these are only in sum.
        return adjust_pvalues(pvalues, "bonferroni" if correction == "holm" else correction)

    def select(self, alpha: float = 0.1, correction: str = "bh") -> Array:
        """A mask of the findings: "bh" and "by" bound the false discovery rate, "bonferroni" and "holm" the
        chance of any false finding."""
        alpha = check_number("alpha", alpha, 0, 1, closed=False)
        return self.adjusted_pvalues(correction) <= alpha * (1 + 1e-12)

    def _level(self, alpha: float | None, correction: str | None) -> tuple[float, str]:
        return self.alpha if alpha is None else alpha, self.correction if correction is None else correction

    def to_columns(self, alpha: float | None = None, correction: str | None = None) -> dict[str, Array]:
        """The result's table, as one array a column."""
        alpha, correction = self._level(alpha, correction)
        columns = {
            "variable": self.names,
            "importance": self.importances,
            "standard_error": self.standard_errors,
            "statistic": self.statistics,
            "p_value": self.pvalues,
            "neg_log_10_p_value": self.neg_log10_pvalues,
            "adjusted_p_value": self.adjusted_pvalues(correction),
            "selected": self.select(alpha, correction).astype(int),
            "status": self.status,
        }
        if self.rows is not None:
            columns["rows"] = self.rows
        if self.drivers is not None and self.intervals is not None and self.terms is not None:
            columns["driver"], columns["term"] = self.drivers, self.terms
            columns["slope_low"], columns["slope_high"] = self.intervals.T
        if self.classes is not None:
            columns["class"] = self.classes
        if self.gains is not None and self.gain_intervals is not None:
            columns["gain"], (columns["gain_low"], columns["gain_high"]) = self.gains, self.gain_intervals.T
        return columns

    def to_frame(self, alpha: float | None = None, correction: str | None = None) -> Any:
        """The result's table, as a pandas frame."""
        return require("pandas", "tables", "to_frame").DataFrame(self.to_columns(alpha, correction))

    def _label(self, g: int) -> str:
        name = str(self.names[g])
        term = name if self.terms is None else self.terms[g]
        return str(term) if term == name or term.startswith(f"{name}=") else f"{name}: {term}"

    def _describe_gain(self, g: int) -> str:
        if self.gains is None or self.gain_intervals is None or np.isnan(self.gains[g]):
            return ""
        return f"{self.gains[g]:.3f} ({self.gain_intervals[g, 0]:.3f} to {self.gain_intervals[g, 1]:.3f})"

    def _strongest_first(self) -> Array:
        strength = np.where(np.isnan(self.neg_log10_pvalues), self.statistics, self.neg_log10_pvalues)
        return np.argsort(-strength, kind="stable")

    def summary(self, alpha: float | None = None, correction: str | None = None, top: int = 10) -> str:
        """The findings, the strongest entries and the diagnostics, for people."""
        alpha, correction = self._level(alpha, correction)
        d, selected = self.diagnostics, self.select(alpha, correction)
        counts = ", ".join(f"{count} {status}" for status, count in Counter(self.status).most_common())
        rule = "knockoff+" if self.method == "Knockoffs" else correction
        alone = f"{selected.sum()} of {len(selected)} selected"
        lines = [f"{self.method}: {alone} at {rule} {alpha:g} ({counts})"]
        if (signals := self.find_signals(alpha, correction)) is not None:
            heading, *table = describe_signals(signals, top or _SHOWN_ENTRIES)
            if self._fine_mapping is not None and (alpha, correction) == self._level(None, None):
                table += describe_sets(self._fine_mapping, top or _SHOWN_ENTRIES)
            lines = [
                f"{self.method} at {rule} {alpha:g}: {heading}",
                *table,
                f"Each given all others: {alone} ({counts})",
            ]

        def figures(**values: float) -> str:
            return ", ".join(
                f"{name.replace('_', ' ')} {v:.3f}" for name, v in values.items() if not np.isnan(v)
            )

        parts = {
            "y": [d.outcome],
            "rows": [
                f"{d.n_test}, not split"
                if self.method in ("GCM", "Knockoffs")
                else f"{d.n_train} training, {d.n_test} test",
                f"{len(self.splits)} splits" if self.splits else "",
            ],
            "regressor": [
                d.regressor,
                figures(held_out_R2=d.regressor_r2),
                self.tower and f"tower: {self.tower}",
            ],
            "chosen by R2": [figures(**d.candidates)],
            "model of X": [
                d.x_model,
                figures(held_out_R2=d.x_r2, calibration=d.x_calibration, log_likelihood=d.x_log_likelihood),
            ],
            "dropped covariates": [", ".join(d.dropped_covariates)],
        }
        lines += [f"  {name}: {'; '.join(filter(None, part))}" for name, part in parts.items() if any(part)]
        order = [g for g in self._strongest_first() if self.status[g] == "tested"][:top]
        labels = {g: self._label(g) for g in order}
        width = max([8, *map(len, labels.values())])
        size = "importance" if self.terms is None else "slope"
        if order:
            heading = f"  {'variable':{width}} {size:>11} {'statistic':>9} {'p-value':>9} {'leftover':>8}"
            lines.append(
                heading
                + (
                    ""
                    if self.drivers is None
                    else f"  driver   {'gain (95% interval)':24} 95% interval of the slope"
                )
            )
        for g in order:
            numbers = f"{self.statistics[g]:9.2f} {self.pvalues[g]:9.2g} {self.leftover_variance[g]:8.2f}"
            line = f"{'*' if selected[g] else ' '} {labels[g]:{width}} {self.importances[g]:11.4g} "
            line += numbers.replace("nan", "  -")
            if self.drivers is not None and self.intervals is not None:
                low, high = self.intervals[g]
                line += f"  {self.drivers[g]:8} {self._describe_gain(g):24} {low:.3g} to {high:.3g}"
            if self.classes is not None:
                line += f", for {self.classes[g]}"
            lines.append(line)
        return "\n".join(lines)

    def __repr__(self) -> str:
        return self.summary()

    def _repr_html_(self) -> str:
        """For notebooks: the summary's head, and a table of the strongest entries."""
        columns = self.to_columns()
        del columns["neg_log_10_p_value"]
        rows = [_html_row("th", list(columns))]
        for g in self._strongest_first()[:_SHOWN_ENTRIES]:
            rows.append(_html_row("td", [values[g] for values in columns.values()]))
        hidden = len(self.names) - _SHOWN_ENTRIES
        rest = f"<p>and {hidden} more, which to_frame() gives</p>" if hidden > 0 else ""
        return f"<pre>{escape(self.summary(top=0))}</pre><table>{''.join(rows)}</table>{rest}"


def merge_splits(splits: Sequence[Result]) -> Result:
    """One result from several. A split that did not test a variable counts with p = 1 and importance 0."""
    if len(splits) == 1:
        return splits[0]
    status = np.array([split.status for split in splits])
    merged = np.full(status.shape[1], "unused", dtype=object)
    for word in ("no_residual", "collinear", "tested"):
        merged[(status == word).any(axis=0)] = word
    strength = np.maximum(combine_splits(np.array([split.neg_log10_pvalues for split in splits])), 0.0)

    def mean(name: str, of: Sequence[Any] = splits) -> Any:
        return np.mean([getattr(part, name) for part in of], axis=0)

    reports = [split.diagnostics for split in splits]
    figures = {
        name: float(mean(name, reports))
        for name in ("regressor_r2", "x_log_likelihood", "x_r2", "x_calibration")
    }
    choices = {
        name: ", ".join(dict.fromkeys(getattr(d, name) for d in reports)) for name in ("regressor", "x_model")
    }
    changed: dict[str, Any] = figures | choices
    rows = [split.rows for split in splits if split.rows is not None]
    return Result(
        names=splits[0].names,
        statistics=np.where(merged == "tested", normal_scores(strength), np.nan),
        neg_log10_pvalues=strength,
        status=merged,
        importances=mean("importances"),
        standard_errors=mean("standard_errors"),
        leftover_variance=mean("leftover_variance"),
        method=splits[0].method,
        tower=", ".join(dict.fromkeys(split.tower for split in splits)),
        diagnostics=replace(reports[0], **changed),
        splits=tuple(splits),
        rows=np.max(rows, axis=0) if rows else None,
    )
