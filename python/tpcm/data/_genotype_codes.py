"""Genotype calls in a coding that could be misread."""

from dataclasses import replace

import numpy as np

from tpcm.data._checks import Array, warn
from tpcm.data._table import Table


def without_missing_calls(table: Table) -> Table:
    """Genotype readers write a missing call as a negative number, which must not be taken for a count."""
    values = table.values
    if values.dtype.kind not in "if" or not (least := np.fmin.reduce(values, axis=None)) < 0:
        return table
    if np.fmax.reduce(values, axis=None) > 2 or least != int(least) or table.categorical:
        return table
    gaps = values == least
    if not (gaps | (values == 0) | (values == 1) | (values == 2) | np.isnan(values)).all():
        return table
    if least <= -9:
        warn(
            f"X holds counts from 0 to 2, so its entries of {least:g} are taken as missing; write NaN for them"
        )
        return replace(table, values=np.where(gaps, np.float32(np.nan), values))
    if (values == 2).any():
        warn(
            f"X holds counts from 0 to 2, and {least:g}, which is taken as a number; write NaN if it means missing"
        )
    return table


def warn_of_centred_calls(values: Array) -> None:
    if np.fmax.reduce(values, axis=None) == 1 and np.count_nonzero(values == -1) > max(20, values.size / 50):
        warn(
            "X has many entries of -1, which count as missing, and none of 2; if it is coded -1/0/1, add one"
        )
