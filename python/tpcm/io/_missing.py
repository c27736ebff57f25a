"""Numbers that people write for a missing value."""

from collections.abc import Iterator

import numpy as np

_MISSING_CODES = (-9, -99, -999, -9999, -99999, 99, 999, 9999, 99999)


def likely_missing_codes(numbers: np.ndarray) -> Iterator[float]:
    """Runs of nines at either end of a column, far from its other values."""
    numbers = numbers[~np.isnan(numbers)]
    for code in (numbers.min(), numbers.max()) if numbers.size else ():
        rest = numbers[numbers != code] if code in _MISSING_CODES else numbers[:0]
        if rest.size and (np.abs(rest - code).min() > np.ptp(rest) / 2 > 0 or code < 0 <= rest.min()):
            yield code
