"""The null law of the pooled learned direction, for several ways to train the folds, in the Gaussian limit.

A learner that projects on d functions sees fold k only through a standard normal d-vector s_k. Its fit g_k is the
sum of those of its training folds, at the folds' common size, and the statistic is sum(s_k . g_k) / sqrt(sum(|g_k|^2)).
Such a learner gives back all that it learns from a fold's noise, so it is the worst case. Each cell is the largest
ratio of a null rate to its level, over d.
"""

import argparse
from collections.abc import Iterator
from typing import Any

import numpy as np
from scipy.special import ndtri

from bench.common import Array, print_table
from tpcm._core import learned_scale
from tpcm.engine._block import fold_weights
from tpcm.engine._folds import cyclic_folds
from tpcm.outcomes import Quantitative

LEVELS = (0.05, 1e-2, 1e-3, 1e-4, 1e-5)
DEGREES = (1, 2, 4, 12, 30, 100)


def cyclic(n_folds: int) -> Array:
    """(folds, folds): whether the second trains the first."""
    folds = cyclic_folds(Quantitative(np.zeros(n_folds)), n_folds, np.random.default_rng(0))
    return np.array([[other.test[0] in fold.train for other in folds] for fold in folds], dtype=float)


def statistics(trains: Array, d: int, draws: int, rng: np.random.Generator) -> Array:
    """By Bartlett's factor of the Wishart matrix s s', whose cost does not grow with d."""
    k, width = len(trains), min(d, len(trains))
    s = np.tril(rng.standard_normal((draws, k, width), dtype=np.float32), -1)
    s[:, range(width), range(width)] = np.sqrt(rng.chisquare(d - np.arange(width), (draws, width)))
    g = np.einsum("kl,nld->nkd", trains.astype(np.float32), s, optimize=True)
    g *= fold_weights(np.linalg.norm(g, axis=2).T).T[:, :, None]
    return np.asarray(np.einsum("nkd,nkd->n", s, g) / np.sqrt(np.einsum("nkd,nkd->n", g, g)))


def rows(draws: int) -> Iterator[list[Any]]:
    rng, three = np.random.default_rng(0), sum(np.roll(np.eye(5), shift, axis=1) for shift in (1, 2, 3))
    designs = {
        "all 4 others": 1 - np.eye(5),
        "the next 3": three,
        **{f"cyclic, of {k}": cyclic(k) for k in (3, 4, 5, 9)},
    }
    for name, trains in designs.items():
        z = np.array([statistics(trains, d, draws, rng) for d in DEGREES])
        tails = {"normal": z} | ({"drawn in": z * learned_scale(len(trains))} if "cyclic" in name else {})
        for tail, scores in tails.items():
            yield [
                name,
                tail,
                *(f"{(scores > -ndtri(level)).mean(axis=1).max() / level:.2f}" for level in LEVELS),
            ]


if __name__ == "__main__":
    options = argparse.ArgumentParser(description=__doc__)
    options.add_argument("--draws", type=int, default=2_000_000)
    print_table(
        ["training folds", "tail", *(f"p < {level:g}" for level in LEVELS)], rows(options.parse_args().draws)
    )
