"""Gains beside their true values, and beside hidimstat's CFI and LOCO with the same LightGBM."""

import argparse
import time
from collections.abc import Iterator
from typing import Any

import numpy as np
from lightgbm import LGBMRegressor
from sklearn.base import clone
from sklearn.model_selection import KFold

import tpcm
from bench.common import Array, duration, parser, print_table, repeat, run_parts

COLUMNS = 12
KINDS = {"linear": [0, 1], "curved": [2, 3], "interacting": [4, 6], "null": [5, 7, 8, 9, 10, 11]}


def _covariance(correlation: float) -> Array:
    return correlation ** np.abs(np.subtract.outer(np.arange(COLUMNS), np.arange(COLUMNS)))


def _mean(X: Array) -> Array:
    return X[:, 0] + 0.3 * X[:, 1] + 0.6 * X[:, 2] ** 2 + np.sin(2 * X[:, 3]) + 0.8 * X[:, 4] * X[:, 6]


def simulate(rows: int, correlation: float, seed: int) -> tuple[Array, Array]:
    rng = np.random.default_rng(seed)
    X = rng.standard_normal((rows, COLUMNS)) @ np.linalg.cholesky(_covariance(correlation)).T
    return X, _mean(X) + rng.standard_normal(rows)


def true_gains(correlation: float, rows: int = 2_000_000) -> Array:
    """Half of the mean squared change of E[y | X] when a column is drawn again given the others, over Var y."""
    (X, y), rng = simulate(rows, correlation, 0), np.random.default_rng(1)
    precision, gains = np.linalg.inv(_covariance(correlation)), []
    for j, row in enumerate(precision):
        redrawn = X.copy()
        redrawn[:, j] += rng.standard_normal(rows) / np.sqrt(row[j]) - X @ row / row[j]
        gains.append(np.mean((_mean(redrawn) - _mean(X)) ** 2) / 2 / y.var())
    return np.array(gains)


def _booster() -> LGBMRegressor:
    return LGBMRegressor(n_jobs=1, verbose=-1, random_state=0)


def _ours(rows: int, correlation: float, uses_lightgbm: bool, seed: int) -> tuple[Array, Array, float]:
    (X, y), start = simulate(rows, correlation, seed), time.process_time()
    selector = tpcm.TowerOmnibus(_booster() if uses_lightgbm else None, random_state=seed, n_jobs=1)
    result = selector.fit(X, y).result_
    return result.gains, result.gain_intervals, time.process_time() - start


def _peer(rows: int, correlation: float, name: str, seed: int) -> tuple[Array, None, float]:
    """Over five folds, so that every row is scored. CFI's rise in loss is twice the gain."""
    import hidimstat

    (X, y), start, rises = simulate(rows, correlation, seed), time.process_time(), []
    for train, test in KFold(5).split(X):
        model = clone(_booster()).fit(X[train], y[train])
        peer = getattr(hidimstat, name)(model, **({"random_state": seed} if name == "CFI" else {}))
        rises.append(peer.fit(X[train], y[train]).importance(X[test], y[test]))
    return np.mean(rises, axis=0) / (2 if name == "CFI" else 1) / y.var(), None, time.process_time() - start


def _row(runs: list[Any], truth: Array) -> list[str]:
    gains, intervals, times = zip(*runs, strict=True)
    errors, covered = np.array(gains) - truth, ["", "", "", ""]
    if intervals[0] is not None:
        low, high = np.moveaxis(intervals, 2, 0)
        covered = [
            f"{((low <= truth) & (truth <= high))[:, columns].mean():.2f}" for columns in KINDS.values()
        ]
    bias = errors.mean(axis=0)
    return [
        f"{bias[np.abs(bias).argmax()]:+.3f}",
        f"{np.abs(errors).max():.3f}",
        *covered,
        duration(np.median(times)),
    ]


def _rows(args: argparse.Namespace) -> Iterator[list[Any]]:
    for correlation in args.correlations:
        truth, seeds = true_gains(correlation), range(args.first_seed, args.first_seed + args.repeats)
        for name, uses_lightgbm in (("default", False), ("with LightGBM", True)):
            yield [
                correlation,
                name,
                *_row(repeat(_ours, seeds, args.rows, correlation, uses_lightgbm), truth),
            ]
        for name in ("CFI", "LOCO") if args.peer_repeats else ():
            runs = repeat(_peer, seeds[: args.peer_repeats], args.rows, correlation, name)
            yield [correlation, name, *_row(runs, truth)]


def accuracy(args: argparse.Namespace) -> None:
    header = [
        "correlation",
        "method",
        "largest bias",
        "largest error",
        *(f"covered: {kind}" for kind in KINDS),
    ]
    print_table([*header, "CPU time"], _rows(args))


if __name__ == "__main__":
    PARTS = {"accuracy": accuracy}
    options = parser(__doc__, PARTS)
    options.add_argument("--rows", type=int, default=6000)
    options.add_argument("--correlations", type=float, nargs="+", default=[0, 0.6])
    options.add_argument("--repeats", type=int, default=30)
    options.add_argument("--peer-repeats", type=int, default=2)
    options.add_argument("--first-seed", type=int, default=1)
    run_parts(options, PARTS)
