"""Checks the user's y, and decides its kind. The commands' readers only code their files' labels before that."""

from typing import Any

import numpy as np

from tpcm.data._checks import Array
from tpcm.data._columns import declared_levels, read_column
from tpcm.outcomes._base import Outcome
from tpcm.outcomes._many_classes import ManyClasses
from tpcm.outcomes._quantitative import Quantitative
from tpcm.outcomes._survival import Survival
from tpcm.outcomes._two_classes import TwoClasses

# The first kind that recognises y takes it, so the narrower ones come first.
KINDS: list[type[Outcome]] = [TwoClasses, Quantitative, ManyClasses]


def _declared_levels(y: Any, labels: Array) -> list[Any] | None:
    """Those of a categorical y that occur, in its order. Two numbers keep their own order."""
    declared = declared_levels(y)
    if declared is None:
        return None
    present = {label for label in labels.tolist() if label in declared}
    if labels.dtype.kind in "biuf" and len(present) <= 2:
        return None
    return [label for label in declared if label in present]


def as_outcome(y: Any, n: int) -> Outcome:
    if y is None:
        raise ValueError("this test requires y to be passed, but the target y is None")
    labels = np.asarray(np.ma.filled(y.astype(float), np.nan) if isinstance(y, np.ma.MaskedArray) else y)
    if labels.ndim == 2 and labels.shape[1] == 1:
        labels, y = labels[:, 0], y.iloc[:, 0] if hasattr(y, "iloc") else y
    if labels.shape != (n,):
        hint = "; for survival, pass a structured array of (event, time)" if labels.shape == (n, 2) else ""
        raise ValueError(f"y must be one value for each of X's {n} rows, but has shape {labels.shape}{hint}")
    if labels.dtype.names is not None:
        return Survival.of_records(labels)
    values, levels, _ = read_column(labels, "y", _declared_levels(y, labels))
    if not np.isfinite(values).all():
        row = np.flatnonzero(~np.isfinite(values))[0]
        raise ValueError(f"y is missing (NaN) or infinite at row {row}; drop such rows from X and y")
    if np.ptp(values) == 0:
        raise ValueError(f"y is constant (one class, {labels[0]}), so nothing can predict it")
    outcomes = (kind.read(values, labels, levels is not None) for kind in KINDS)
    return next(outcome for outcome in outcomes if outcome is not None)
