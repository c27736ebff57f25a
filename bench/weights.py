"""Sampling weights: a sample that depends on y and on a null column, and slopes beside R's `svyglm`."""

import argparse
import subprocess
import tempfile
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.special import expit

import tpcm
from bench.common import Array, parser, print_table, rate, repeat, run_parts

SLOPES = np.array([1, 0.5, 0.2, 0, 0, 0, 0, 0])
NULL_COLUMN = 4


class Survey(NamedTuple):
    X: Array
    y: Array
    weights: Array


def survey(population: int, seed: int, has_two_classes: bool = False) -> Survey:
    """About 40% are sampled, more often where y and `NULL_COLUMN` are both high or both low."""
    rng = np.random.default_rng(seed)
    X = rng.standard_normal((population, len(SLOPES))) + 0.6 * rng.standard_normal((population, 1))
    y = X @ SLOPES + rng.standard_normal(population)
    chance = 0.1 + 0.6 * expit(y * X[:, NULL_COLUMN])
    is_sampled = rng.random(population) < chance
    return Survey(
        X[is_sampled], 1.0 * (y[is_sampled] > 0) if has_two_classes else y[is_sampled], 1 / chance[is_sampled]
    )


def _pvalues(population: int, has_two_classes: bool, is_weighted: bool, seed: int) -> Array:
    X, y, weights = survey(population, seed, has_two_classes)
    selector = tpcm.TowerOmnibus(random_state=seed, n_jobs=1)
    return selector.fit(X, y, sample_weight=weights if is_weighted else None).pvalues_


def selection(args: argparse.Namespace) -> None:
    rows = []
    for has_two_classes in (False, True):
        for is_weighted in (False, True):
            found = (
                np.array(repeat(_pvalues, range(args.repeats), args.population, has_two_classes, is_weighted))
                < 0.05
            )
            parts = (found[:, NULL_COLUMN], found[:, NULL_COLUMN + 1 :], found[:, SLOPES != 0])
            labels = ["two classes" if has_two_classes else "a number", "yes" if is_weighted else "no"]
            rows.append([*labels, *(rate(part.sum(), part.size) for part in parts)])
    print_table(["y", "weights", "p < 0.05: the sampled null", "other nulls", "causes"], rows)


def _beside_svyglm(population: int, seed: int) -> Array:
    X, y, weights = survey(population, seed)
    result = tpcm.TowerOmnibus(random_state=seed, n_jobs=1).fit(X, y, sample_weight=weights).result_
    with tempfile.NamedTemporaryFile(suffix=".csv") as file:
        pd.DataFrame(X).add_prefix("x").assign(y=y, weight=weights).to_csv(file.name, index=False)
        printed = subprocess.check_output(["Rscript", Path(__file__).with_name("svyglm.R"), file.name])
    slopes, errors = np.array(printed.split(), dtype=float).reshape(2, -1)
    return np.array([np.abs(result.importances - slopes) / errors, result.standard_errors / errors])


def svyglm(args: argparse.Namespace) -> None:
    gaps, ratios = np.moveaxis(repeat(_beside_svyglm, range(10), args.population), 1, 0)
    row = [
        f"{np.median(gaps):.2f}",
        f"{gaps.max():.2f}",
        *(f"{value:.2f}" for value in np.quantile(ratios, [0, 0.5, 1])),
    ]
    print_table(
        ["slopes apart, in errors: median", "most", "ratio of errors: least", "median", "most"], [row]
    )


if __name__ == "__main__":
    PARTS = {part.__name__: part for part in (selection, svyglm)}
    options = parser(__doc__, PARTS)
    options.add_argument("--population", type=int, default=5000)
    options.add_argument("--repeats", type=int, default=30)
    run_parts(options, PARTS)
