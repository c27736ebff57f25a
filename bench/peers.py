"""Our selectors beside hidimstat's CFI and LOCO, with the same forest, and each on one core."""

import argparse
import time
from collections.abc import Iterator
from typing import Any

import numpy as np
from hidimstat import CFI, LOCO
from scipy.stats import ttest_1samp
from sklearn.base import clone

import tpcm
from bench.common import Array, duration, forest, mean_and_error, outcome, print_table, repeat
from tpcm.inference._multiplicity import adjust_pvalues

METHODS = ("TowerPCM", "TowerOmnibus", "CFI", "CFI, on rows", "LOCO", "LOCO, on rows")


class RowLosses:
    """A squared error that keeps each row's: first the whole model's, and then those without each variable."""

    def __init__(self) -> None:
        self.calls: list[Array] = []

    def __call__(self, y: Array, predictions: Array) -> float:
        self.calls.append((y - predictions) ** 2)
        return float(self.calls[-1].mean())

    def pvalues(self, n_variables: int) -> Array:
        """The paired t-test that the methods' papers describe."""
        whole, *others = self.calls
        gains = np.reshape(others, (n_variables, -1, len(whole))).mean(axis=1) - whole
        return np.asarray(ttest_1samp(gains, 0, axis=1, alternative="greater").pvalue)


def _one(simulation: str, trees: int, seed: int) -> list[list[float]]:
    """Seconds, power and false discovery proportion of each method. Each is timed from the raw data on."""
    X, y, support = getattr(tpcm.datasets, f"make_{simulation}")(random_state=seed)
    X, model, rows, fits = X.astype(np.float64), forest(trees), [], []
    for selector in (tpcm.TowerPCM, tpcm.TowerOmnibus):
        start = time.process_time()
        fits.append(selector(model, random_state=seed, n_jobs=1).fit(X, y))
        rows.append([time.process_time() - start, *outcome(fits[-1].get_support(), support)[:2]])
    train, test = fits[0].train_indices_, fits[0].test_indices_
    for method, settings in ((CFI, {"random_state": seed}), (LOCO, {})):
        start, losses = time.process_time(), RowLosses()
        peer = method(clone(model).fit(X[train], y[train]), loss=losses, **settings).fit(X[train], y[train])
        peer.importance(X[test], y[test])
        seconds = time.process_time() - start
        for pvalues in (peer.pvalues_, losses.pvalues(X.shape[1])):
            selected = adjust_pvalues(np.nan_to_num(pvalues, nan=1.0), "bh") <= 0.1
            rows.append([seconds, *outcome(selected, support)[:2]])
    return rows


def _rows(repeats: int, trees: int) -> Iterator[list[Any]]:
    for simulation in ("primary", "additive"):
        runs = np.array(repeat(_one, range(1, repeats + 1), simulation, trees))
        times = np.median(runs[:, :, 0], axis=0)
        for m, name in enumerate(METHODS):
            rates = map(mean_and_error, runs[:, m, 1:].T)
            yield [simulation, name, duration(times[m]), f"{times[m] / times[0]:.1f}", *rates]


if __name__ == "__main__":
    options = argparse.ArgumentParser(description=__doc__)
    options.add_argument("--repeats", type=int, default=30)
    options.add_argument("--trees", type=int, default=50)
    args = options.parse_args()
    print_table(["simulation", "method", "time", "ratio", "power", "FDR"], _rows(args.repeats, args.trees))
