"""Checks of scalar arguments, and the package's warning."""

import os
import warnings
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from numbers import Integral, Real
from pathlib import Path
from sys import _getframe
from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]


class TowerWarning(UserWarning):
    """Something about the data or the fit that bears on the p-values."""


_RECORD: ContextVar[list[str] | None] = ContextVar("warnings", default=None)


@contextmanager
def recorded_warnings() -> Iterator[list[str]]:
    """The messages of `warn`, whatever the filters do with them."""
    messages: list[str] = []
    token = _RECORD.set(messages)
    try:
        yield messages
    finally:
        _RECORD.reset(token)


def warn(message: str) -> None:
    """Warn from the first frame outside the package."""
    if (messages := _RECORD.get()) is not None and message not in messages:
        messages.append(message)
    frame: Any = _getframe()
    level, package = 1, str(Path(__file__).parents[1]) + os.sep
    while frame.f_back is not None and frame.f_code.co_filename.startswith(package):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, TowerWarning, stacklevel=level)


def check_count(name: str, value: Any, least: int = 1, most: int = 2**31 - 1) -> int:
    if isinstance(value, bool) or not isinstance(value, Integral) or not least <= int(value) <= most:
        limit = "" if most == 2**31 - 1 else f" and at most {most}"
        raise ValueError(f"{name} must be an integer of at least {least}{limit}, not {value!r}")
    return int(value)


def check_number(
    name: str, value: Any, low: float = 0.0, high: float = np.inf, *, closed: bool = True
) -> float:
    number = float(value) if isinstance(value, Real) and np.isfinite(float(value)) else np.nan
    if not (low <= number <= high if closed else low < number < high):
        shown = value.item() if isinstance(value, np.generic) else value
        kind = "from {} to {}" if closed else "strictly between {} and {}"
        raise ValueError(
            f"{name} must be a finite number {kind.format(f'{low:g}', f'{high:g}')}, not {shown!r}"
        )
    return number


def check_choice(name: str, value: Any, choices: Collection[Any]) -> None:
    if not isinstance(value, str | bool | np.bool_) or value not in choices:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, choices))}, not {value!r}")


def listing(names: Any, most: int = 5) -> str:
    """The first few names, for a message."""
    names = [str(name) for name in names]
    return ", ".join(names[:most]) + (f" and {len(names) - most} more" if len(names) > most else "")


def percent(share: float) -> str:
    if np.isnan(share):
        return ""
    return f"{share:.{1 if share >= 0.01 else 2}%}" if share == 0 or share >= 5e-5 else "<0.01%"
