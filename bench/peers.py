"""TowerPCM beside hidimstat's CFI and LOCO, with the same forest and the same split."""

import argparse
import time
from collections.abc import Iterator
from typing import Any

import numpy as np
from hidimstat import CFI, LOCO
from sklearn.base import clone

import tpcm
from bench.common import duration, forest, mean_and_error, outcome, print_table, quietly
from tpcm.inference._multiplicity import adjust_pvalues

THREADS = 2


def _one(simulation: str, seed: int) -> Iterator[list[float]]:
    """Seconds, power and false discovery proportion of each method. Each is timed from the raw data on."""
    X, y, support = getattr(tpcm.datasets, f"make_{simulation}")(random_state=seed)
    X, model, start = X.astype(np.float64), forest(100), time.perf_counter()
    ours = tpcm.TowerPCM(model, random_state=seed, n_jobs=THREADS).fit(X, y)
    yield [time.perf_counter() - start, *outcome(ours.get_support(), support)[:2]]
    train, test = ours.train_indices_, ours.test_indices_
    for method, settings in ((CFI, {"random_state": seed}), (LOCO, {})):
        start = time.perf_counter()
        peer = method(clone(model).fit(X[train], y[train]), n_jobs=THREADS, **settings).fit(
            X[train], y[train]
        )
        peer.importance(X[test], y[test])
        selected = adjust_pvalues(np.nan_to_num(peer.pvalues_, nan=1.0), "bh") <= 0.1
        yield [time.perf_counter() - start, *outcome(selected, support)[:2]]


def _rows(repeats: int) -> Iterator[list[Any]]:
    for simulation in ("primary", "additive"):
        runs = np.array([quietly(list, _one(simulation, seed)) for seed in range(1, repeats + 1)])
        times = np.median(runs[:, :, 0], axis=0)
        for m, name in enumerate(("TowerPCM", "CFI", "LOCO")):
            yield [
                simulation,
                name,
                duration(times[m]),
                f"{times[m] / times[0]:.0f}",
                *map(mean_and_error, runs[:, m, 1:].T),
            ]


if __name__ == "__main__":
    options = argparse.ArgumentParser(description=__doc__)
    options.add_argument("--repeats", type=int, default=5)
    print_table(
        ["simulation", "method", "time", "ratio", "power", "FDR"], _rows(options.parse_args().repeats)
    )
