"""Between p-values, as -log10 p, and the standard normal scale."""

import numpy as np
from scipy.special import log_ndtr, ndtri, ndtri_exp

from tpcm.data._checks import Array

_LN10 = np.log(10)


def neg_log10_tail(statistics: Array, sides: int = 1) -> Array:
    """0 where there is no statistic."""
    z = np.abs(statistics) if sides == 2 else statistics
    return np.where(np.isnan(z), 0.0, np.maximum(-(log_ndtr(-z) + np.log(sides)) / _LN10, 0.0) + 0.0)


def normal_scores(neg_log10_pvalues: Array) -> Array:
    """For p-values that are bounds and say nothing above one half, where the score stays at zero."""
    return np.where(neg_log10_pvalues <= np.log10(2), 0.0, -ndtri_exp(-neg_log10_pvalues * _LN10))


def two_sided_scores(neg_log10_pvalues: Array) -> Array:
    """Of two-sided p-values."""
    return np.asarray(-ndtri_exp(-neg_log10_pvalues * _LN10 - np.log(2)))


def genomic_inflation(neg_log10_pvalues: Array) -> float:
    """The median chi-square over its value under the null."""
    tested = neg_log10_pvalues[~np.isnan(neg_log10_pvalues)]
    return float((two_sided_scores(np.median(tested)) / ndtri(0.75)) ** 2) if len(tested) else np.nan
