"""Numbers in units that trees cannot hold. They split in single precision, and with absolute tolerances."""

import numpy as np

from tpcm.data._checks import Array

# scikit-learn's trees take values within 1e-7 for equal, and boosters square their targets in single precision.
_LEAST_SPREAD, _MOST_SPREAD = 1e-4, 1e12
# Beyond this many ranges from zero, single precision leaves a column fewer than a thousand steps.
_MOST_OFFSET = 1e4


def is_badly_scaled(values: Array) -> Array:
    """For each column. A constant one has none."""
    least, most = np.fmin.reduce(values).astype(float), np.fmax.reduce(values).astype(float)
    half_range = most / 2 - least / 2
    is_far = np.maximum(np.abs(least), np.abs(most)) / _MOST_OFFSET > 2 * half_range
    return np.asarray(
        (half_range > 0) & ((half_range < _LEAST_SPREAD) | (half_range > _MOST_SPREAD) | is_far)
    )
