"""Chooses a model of X from the training rows."""

import math

import numpy as np

from tpcm.data._checks import Array
from tpcm.data._table import Table, mean_filled
from tpcm.models._base import Model
from tpcm.models._clusters import GenotypeHMM, HaplotypeHMM
from tpcm.models._copula import GaussianCopula
from tpcm.models._discrete import DiscreteHMM
from tpcm.models._gaussian import Gaussian
from tpcm.models._laws import Query
from tpcm.runtime._threads import make_run

_MAX_CHAIN_SYMBOLS = 8
_MIN_CHAIN_ROWS, _MIN_CHAIN_COLUMNS = 30, 4
# Candidates are compared on at most this many rows, and on this many adjacent columns.
_TRIAL_ROWS, _TRIAL_COLUMNS = 2000, 400
_ENTRIES_AT_ONCE = 2**17  # they stay in the cache


def chain_alphabet(table: Table) -> int:
    """The number of symbols if all entries are small codes, else 0."""
    values = table.values
    # The first row rules out most tables.
    if table.categorical or values.shape[1] < _MIN_CHAIN_COLUMNS or (values[0] % 1 > 0).any():
        return 0
    codes = values[~np.isnan(values)] if values.dtype.kind == "f" else values
    in_range = codes.size > 0 and codes.min() >= 0 and codes.max() < _MAX_CHAIN_SYMBOLS
    if not in_range or (codes != np.floor(codes)).any():
        return 0
    return max(2, int(codes.max()) + 1)


def _looks_normal(values: Array) -> bool:
    n = len(values)
    z = mean_filled(values)
    z = (z - z.mean(axis=0)) / np.maximum(z.std(axis=0), 1e-300)
    distinct = (np.diff(np.sort(z, axis=0), axis=0) > 0).sum(axis=0) + 1
    seen = np.mean(~np.isnan(values), axis=0)
    square = z * z
    skewness = (square * z).mean(axis=0) * np.sqrt(seen)
    kurtosis = (square * square).mean(axis=0) * seen - 3
    # Five standard errors, and more for the kurtosis, whose own law is skewed.
    return bool(
        (distinct > min(n / 2, 100)).all()
        and (np.abs(skewness) < 5 * np.sqrt(6 / n)).all()
        and (-4 * np.sqrt(24 / n) < kurtosis).all()
        and (kurtosis < 9 * np.sqrt(24 / n)).all()
    )


def _row_errors(values: Array, means: Array) -> Array:
    return np.nansum((values - means) ** 2, axis=1)


def _best_chain(values: Array, alphabet: int, seed: int, n_jobs: int | None, margin: float) -> Model | None:
    """The chain that predicts held-out entries best, if it beats the models that ignore order."""
    first = max(0, (values.shape[1] - _TRIAL_COLUMNS) // 2)
    step = math.ceil(len(values) / _TRIAL_ROWS)
    values = values[::step, first : first + _TRIAL_COLUMNS]
    held = np.arange(len(values)) % 3 == 0
    train, test = values[~held], values[held]
    singles = [Query(j, j) for j in np.arange(values.shape[1])[:, None]]

    def errors(model: Model) -> Array:
        return _row_errors(test, model.fit(train)._condition(test, make_run(n_jobs)).means(singles))

    chains: list[Model] = [DiscreteHMM(n_symbols=alphabet, random_state=seed, n_jobs=n_jobs)]
    if alphabet <= 3:
        chains.append((HaplotypeHMM if alphabet == 2 else GenotypeHMM)(random_state=seed, n_jobs=n_jobs))
    best, chain = min(((errors(chain), chain) for chain in chains), key=lambda pair: pair[0].sum())
    means = mean_filled(train).mean(axis=0)
    baselines = [_row_errors(test, means), _row_errors(test, means.mean())]

    def beats(baseline: Array, errors_ahead: float) -> bool:
        return bool(np.mean(baseline - best) > errors_ahead * np.std(baseline - best) / np.sqrt(len(best)))

    if not all(beats(baseline, margin) for baseline in baselines):
        return None
    return chain if beats(errors(GaussianCopula("shrinkage", n_jobs=n_jobs)), min(margin, 0)) else None


def choose_model(table: Table, alphabet: int, seed: int, n_jobs: int | None, margin: float = 2) -> Model:
    """A fitted model.

    `alphabet` is `chain_alphabet` of all rows, since the test rows may hold rarer codes. A chain must beat
    independent columns by `margin` standard errors.
    """
    if alphabet and len(table.values) >= _MIN_CHAIN_ROWS:
        chain = _best_chain(table.values, alphabet, seed, n_jobs, margin)
        if chain is not None:
            return chain.fit(table)
    step = max(1, _ENTRIES_AT_ONCE // len(table.values))
    blocks = (table.values[:, first : first + step] for first in range(0, len(table.levels), step))
    if not table.categorical and all(map(_looks_normal, blocks)):
        return Gaussian("auto", n_jobs=n_jobs).fit(table)
    return GaussianCopula(n_jobs=n_jobs).fit(table)
