"""Corrections for testing many variables, and for testing each on several splits."""

import math

import numpy as np

from tpcm import _core
from tpcm.data._checks import Array, check_choice
from tpcm.options._choices import CORRECTIONS


def adjust_pvalues(pvalues: Array, correction: str) -> Array:
    """The least level at which each test is selected."""
    check_choice("correction", correction, CORRECTIONS)
    return _core.adjust_pvalues(pvalues, _core.Correction[correction])


def adjust_weighted_pvalues(pvalues: Array, weights: Array, alpha: float, correction: str) -> Array:
    """The same with weights of mean 1. A p-value above `alpha` is no finding, and so must not help others to be."""
    weighted = np.where(pvalues <= alpha, np.minimum(pvalues / weights, 1), 1)
    return np.asarray(np.maximum(adjust_pvalues(weighted, correction), pvalues))


def split_penalties(n_splits: int) -> tuple[int, Array]:
    """The first rank that counts, from 0, and the factor on the p-value of each rank from there on.

    Rüger's bound makes B / k times the k-th smallest of B p-values valid under any dependence. Taking the
    best k from a quarter of the splits on costs Hommel's harmonic factor over those k.
    """
    ranks = np.arange(math.ceil(n_splits / 4), n_splits + 1)
    return int(ranks[0]) - 1, n_splits / ranks * (1 + (1 / ranks[1:]).sum())


def combine_splits(neg_log10: Array) -> Array:
    """-log10 of one p-value for each column of (splits, variables); below zero where it would exceed 1."""
    first, factors = split_penalties(len(neg_log10))
    return np.asarray((-np.sort(-neg_log10, axis=0)[first:] - np.log10(factors)[:, None]).max(axis=0))


def knockoff_levels(statistics: Array) -> Array:
    """The least level at which the knockoff+ threshold selects each variable; 1 where none does."""
    positive, negative = np.sort(statistics[statistics > 0]), np.sort(-statistics[statistics < 0])
    ratio = (1 + len(negative) - np.searchsorted(negative, positive)) / (
        len(positive) - np.searchsorted(positive, positive)
    )
    levels = np.ones(len(statistics))
    levels[statistics > 0] = np.minimum.accumulate(ratio)[
        np.searchsorted(positive, statistics[statistics > 0])
    ]
    return np.minimum(levels, 1)
