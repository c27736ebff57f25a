"""The result that every method returns."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

from tpcm import _core
from tpcm.data._checks import Array, check_choice, check_number
from tpcm.inference._credible_sets import FineMapping
from tpcm.inference._diagnostics import Diagnostics
from tpcm.inference._multiplicity import adjust_pvalues, combine_splits, knockoff_levels
from tpcm.inference._normal_scores import normal_scores
from tpcm.inference._signals import signal_columns
from tpcm.inference._summary import summarise, summarise_in_html
from tpcm.options._choices import CORRECTIONS
from tpcm.options._docstrings import fill_doc
from tpcm.runtime._extras import require


class EffectShape(NamedTuple):
    """How y moves with a variable given the others, about its mean effect."""

    at: Array  # some of its values, between which the effect is straight; or a category's levels
    effects: Array
    standard_errors: Array
    is_category: bool
    quantity: str  # what the effects are of


@dataclass(frozen=True, repr=False, eq=False)
class Result:
    """What a selector found. Each array has an entry for each column or group, in order of first appearance.

    Print it for a summary. An attribute that a method does not have is None.

    Attributes
    ----------
    names : ndarray of shape (n_groups,)
        Column names, or group labels.
    statistics : ndarray of shape (n_groups,)
        On the standard normal scale; NaN where there is no test.
    neg_log10_pvalues : ndarray of shape (n_groups,)
        It stays finite where `pvalues` underflows, and is 0 where there is no test.
    status : ndarray of shape (n_groups,)
        "tested", or why not: "unused" by the regressor, "collinear" with the other variables, "no_residual" because
        those determine y, or a "poor_knockoff".
    importances, standard_errors : ndarray of shape (n_groups,)
        For `TowerOmnibus` and the two GCMs, the signed slope of y on the variable. Otherwise the mean residual product,
        which estimates the fall in squared error.
    terms : ndarray of shape (n_groups,)
        For those three, the column, or "column=level", that each slope belongs to.
    intervals : ndarray of shape (n_groups, 2)
        For `TowerOmnibus`, the slope's 95% interval.
    drivers : ndarray of shape (n_groups,)
        For `TowerOmnibus`, the kind of effect behind each p-value: "slope", "bend", "learned", "interaction" or
        "variance_component".
    gains, gain_intervals : ndarray of shape (n_groups,) and (n_groups, 2)
        For `TowerOmnibus`, the share of y's variation that each explains given the others, and its 95% interval.
    classes : ndarray of shape (n_groups,)
        For `TowerOmnibus` with several classes, the one whose slope is given, against all commoner ones.
    rows : ndarray of shape (n_groups,)
        The rows that each test used, which missing values reduce. For several splits, the most in any.
    leftover_variance : ndarray of shape (n_groups,)
        The share of a variable's variance that the model of X cannot predict.
    method, tower : str
        The method's name, and the way in which the regressor was averaged.
    diagnostics : Diagnostics
        How well the two models fit, and the warnings.
    alpha, correction : float and str
        The selector's, which the summary, the tables and the plots take by default.
    splits : tuple of Result
        Those of each split, if there were several.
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
        """dict of ndarray: a row for each member of a 95% credible set, from `TowerOmnibus`.

        Unlike a signal, such a set assumes few causes with linear effects. The columns are credible_set, signal,
        variable, pip (the posterior inclusion probability) and log_bayes_factor (a natural logarithm).
        """
        return None if self._fine_mapping is None else dict(self._fine_mapping.sets)

    @property
    def withheld_sets(self) -> dict[int, str]:
        """dict: for each signal that has no credible set, by its number, the reason."""
        return {} if self._fine_mapping is None else dict(self._fine_mapping.withheld)

    @property
    def signals(self) -> dict[str, Array] | None:
        """dict of ndarray: a row for each signal of `TowerOmnibus`, strongest first.

        A signal is a set of which at least one variable matters, given all outside the set. The sets are disjoint, and
        `alpha` and `correction` hold for the list. The columns are signal, lead, n_variables, variables (a tuple of
        names), p_value, adjusted_p_value and driver.
        """
        return self.find_signals()

    @fill_doc
    def find_signals(
        self, alpha: float | None = None, correction: str | None = None
    ) -> dict[str, Array] | None:
        """The signals at another level. Sets were tested only as far as the selector's level could need them.

        Parameters
        ----------
        $level

        Returns
        -------
        dict of ndarray or None
            As `signals`.
        """
        alpha, correction = self._level(alpha, correction)
        alpha = check_number("alpha", alpha, 0, 1, closed=False)
        check_choice("correction", correction, CORRECTIONS)
        return None if self._nested is None else signal_columns(self._nested, self.names, alpha, correction)

    @property
    def pvalues(self) -> Array:
        """ndarray of shape (n_groups,): the p-values, with 1 where there is no test."""
        return 10.0**-self.neg_log10_pvalues if self._exact is None else self._exact

    def adjusted_pvalues(self, correction: str = "bh") -> Array:
        """Correct the p-values for multiplicity. Only tested entries count.

        Parameters
        ----------
        correction : {"bh", "by", "bonferroni", "holm"}, default="bh"
            As in `select`.

        Returns
        -------
        ndarray of shape (n_groups,)
            The least `alpha` at which each entry is selected.
        """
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

    @fill_doc
    def select(self, alpha: float = 0.1, correction: str = "bh") -> Array:
        """Find the entries that matter, each given all the others.

        Parameters
        ----------
        $selection

        Returns
        -------
        ndarray of shape (n_groups,)
            True for each finding.
        """
        alpha = check_number("alpha", alpha, 0, 1, closed=False)
        return self.adjusted_pvalues(correction) <= alpha * (1 + 1e-12)

    def _level(self, alpha: float | None, correction: str | None) -> tuple[float, str]:
        return self.alpha if alpha is None else alpha, self.correction if correction is None else correction

    @fill_doc
    def to_columns(self, alpha: float | None = None, correction: str | None = None) -> dict[str, Array]:
        """The result as a table, with no need of pandas.

        Parameters
        ----------
        $level

        Returns
        -------
        dict of ndarray
            The columns that `tpcm select` writes.
        """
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

    @fill_doc
    def to_frame(self, alpha: float | None = None, correction: str | None = None) -> Any:
        """The result as a table.

        Parameters
        ----------
        $level

        Returns
        -------
        pandas.DataFrame
            The columns that `tpcm select` writes.
        """
        return require("pandas", "tables", "to_frame").DataFrame(self.to_columns(alpha, correction))

    def _strongest_first(self) -> Array:
        strength = np.where(np.isnan(self.neg_log10_pvalues), self.statistics, self.neg_log10_pvalues)
        return np.argsort(-strength, kind="stable")

    @fill_doc
    def summary(self, alpha: float | None = None, correction: str | None = None, top: int = 10) -> str:
        """Describe the findings, the diagnostics and the strongest entries.

        Parameters
        ----------
        $level
        top : int, default=10
            The most signals and entries to list.

        Returns
        -------
        str
            What `print(result)` shows.
        """
        return summarise(self, *self._level(alpha, correction), top)

    def __repr__(self) -> str:
        return self.summary()

    def _repr_html_(self) -> str:
        return summarise_in_html(self)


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
