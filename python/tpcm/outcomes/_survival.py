"""A right-censored time to an event."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Self

import numpy as np

from tpcm.data._checks import Array
from tpcm.data._columns import read_column
from tpcm.options._policy import policy
from tpcm.outcomes._base import Outcome, rows_by_class
from tpcm.outcomes._cox import RiskSets


class RiskScale(NamedTuple):
    """Takes a model's risk scores to the scale of a centred log hazard, up to a factor."""

    least_ratio: float | None  # if the scores are hazard ratios, or like them: the smallest to believe
    centre: float = 0.0
    unit: float = 1.0  # -1 if they are times, which fall as the risk rises

    @classmethod
    def of(cls, scores: Array) -> "RiskScale":
        from scipy.stats import skew  # It takes half a second to load.

        varies = np.ptp(scores) > 1e-9 * np.abs(scores).max()
        is_ratio = varies and scores.min() > 0 and abs(skew(np.log(scores))) < abs(skew(scores))
        scale = cls(float(scores.min()) / 2 if is_ratio else None)
        return scale._replace(centre=float(scale.convert(scores).mean()))

    def convert(self, predictions: Array) -> Array:
        if self.least_ratio is not None:
            predictions = np.log(np.maximum(predictions, self.least_ratio))
        return (predictions - self.centre) / self.unit

    def convert_changes(self, changes: Array, means: Array) -> Array:
        level = 1 if self.least_ratio is None else np.maximum(means, self.least_ratio)
        return changes / (level * self.unit)


def as_records(event: Array, time: Array) -> Array:
    """As scikit-survival has them."""
    records = np.empty(len(event), dtype=[("event", bool), ("time", float)])
    records["event"], records["time"] = event, time
    return records


@dataclass(frozen=True)
class Survival(Outcome):
    """`values` holds the log-rank scores, which an ordinary regressor is fitted to. m ranks the hazards."""

    event: Array
    time: Array

    name = "right-censored survival"
    has_mean = False
    takes_weights = False

    @classmethod
    def read(cls, values: Array, labels: Array, is_text: bool) -> Self | None:
        """No single column is of this kind."""
        return None

    @classmethod
    def of_records(cls, y: Array) -> Self:
        names = y.dtype.names or ()
        if len(names) != 2:
            raise ValueError(f"a structured y must have the two fields (event, time), not {names}")
        if y.dtype[1].kind == "b" and y.dtype[0].kind != "b":
            names = names[::-1]
        event, time = (read_column(y[name], f"the field {name!r} of y") for name in names)
        if event.levels is not None or not np.isin(event.values, (0, 1)).all():
            raise ValueError(
                f"the field {names[0]!r} of y must be true or 1 for an event, and false or 0 for a censored row; "
                "the event comes first, and then the time"
            )
        is_valid = np.isfinite(time.values) & (time.values >= 0)
        if time.levels is not None or y.dtype[names[1]].kind == "M" or not is_valid.all():
            row = is_valid.argmin()
            raise ValueError(
                f"the field {names[1]!r} of y must hold each row's time of follow-up, from 0 up, but row {row} "
                f"has {y[names[1]][row]}; mend or drop such rows"
            )
        outcome = cls(RiskSets(event.values, time.values).log_rank_scores(), event.values == 1, time.values)
        if outcome.event.sum() < 2 or np.ptp(outcome.values) == 0:
            raise ValueError(
                f"y has {outcome.event.sum()} event(s), and needs at least two that other rows outlast"
            )
        return outcome

    def rows(self, rows: Array) -> Self:
        event, time = self.event[rows], self.time[rows]
        scores = RiskSets(event, time).log_rank_scores()
        return replace(super().rows(rows), values=scores, event=event, time=time)

    def targets(self, estimator: Any) -> list[Array]:
        settings = estimator.get_params().values() if hasattr(estimator, "get_params") else ()
        if any(isinstance(setting, str) and setting in ("survival:cox", "Cox") for setting in settings):
            # XGBoost and CatBoost take a censored time as a negative one. Only the order counts, and 0 has no sign.
            return [np.where(self.event, 1, -1) * (1.0 + np.unique(self.time, return_inverse=True)[1])]
        return [as_records(self.event, self.time), self.values]

    def fitted_scale(self, predict: Callable[[], Array]) -> RiskScale:
        scores = predict()
        scale = RiskScale.of(scores)
        return scale._replace(unit=-1.0) if scale.convert(scores) @ self.values < 0 else scale

    def scale_of(self, estimator: Any, predict: Callable[[], Array]) -> RiskScale:
        return RiskScale.of(predict())

    def r_squared(self, m: Array) -> float:
        """The squared correlation with the log-rank scores, with its sign."""
        correlation = np.corrcoef(m, self.values)[0, 1] if np.ptp(m) > 0 else 0.0
        return float(correlation * abs(correlation))

    def describe_effect(self, contrast: str) -> str:
        return "Events beyond those expected, for each row"

    def strata(self, rows: Array) -> list[Array]:
        if (~self.event[rows]).sum() < 2:
            return [rows]
        return rows_by_class(rows, self.event, {False: "censored", True: "an event"})

    def advice(self) -> str | None:
        if self.event.sum() >= policy.few_in_a_class:
            return None
        return f"y has only {self.event.sum()} events, too few for accurate p-values; follow more rows"
