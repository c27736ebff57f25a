"""Reruns the studies of Chakraborty, Zhang and Katsevich, and draws their figures.

Each finished run is a line of OUT/runs.jsonl, so the same command resumes after an interruption. Repeats are
run in turn over all settings, so an early stop leaves them about level. Each run has one core, and its time
is that core's.
"""

import argparse
import json
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from joblib import Parallel, delayed
from sklearn.datasets import load_breast_cancer
from sklearn.ensemble import RandomForestClassifier
from sklearn.frozen import FrozenEstimator
from sklearn.linear_model import LassoCV, LinearRegression
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

import tpcm
from bench.common import forest, outcome, quietly
from bench.study_report import report

GRIDS: dict[str, dict[str, list[float]]] = {
    "primary": {
        "n": [2000, 2250, 2500, 2750, 3000],
        "p": [30, 40, 50, 60, 70],
        "s": [12, 16, 20, 24, 28],
        "stay": [0.35, 0.425, 0.5, 0.575, 0.65],
        "theta": [0.7, 0.75, 0.8, 0.85, 0.9],
    },
    "additive": {
        "n": [800, 1000, 1200, 1400, 1600],
        "p": [30, 40, 50, 60, 70],
        "s": [4, 8, 12, 16, 20],
        "rho": [0.2, 0.35, 0.5, 0.65, 0.8],
        "theta": [0.15, 0.2, 0.25, 0.3, 0.35],
    },
}
FAST = {
    "primary": ["tPCM", "published tPCM", "HRT", "oracle GCM", "knockoffs"],
    "additive": ["tPCM", "published tPCM", "HRT", "oracle GCM"],
}
TIMING = {"primary timing": [30, 40, 50, 60, 70], "additive timing": [100, 125, 150, 175, 200]}
ON_PRIMARY = ("primary", "primary timing", "agreement")
PARTS = ("defaults", "grids", "timing", "agreement", "data")


class Run(NamedTuple):
    study: str
    parameter: str  # empty at the default settings
    value: float
    method: str
    repeat: int
    trees: int


def _selector(run: Run, data: Any) -> Any:
    """The paper's choices of models and splits, with this library's adjustment and tails."""
    common: dict[str, Any] = {"random_state": run.repeat, "n_jobs": 1}
    learner: Any
    if run.study == "data":
        learner, law, share = (
            RandomForestClassifier(run.trees, min_samples_leaf=10),
            tpcm.Gaussian("glasso"),
            0.3,
        )
        others, draws = make_pipeline(StandardScaler(), LassoCV(cv=3, tol=1e-2, eps=0.01)), 600
    elif run.study in ON_PRIMARY:
        learner, law, share, others, draws = forest(run.trees), tpcm.DiscreteHMM(3), 0.45, None, None
    else:
        learner, law, share, others = tpcm.AdditiveSplines(), tpcm.Gaussian("banded", 1), 0.4, None
        draws = 100 * data.X.shape[1] if run.study in TIMING else None
        common |= {"alpha": 0.05, "correction": "bonferroni"}
    if run.method == "tPCM":
        return tpcm.TowerPCM(learner, law, train_size=share, **common)
    if run.method == "published tPCM":
        return tpcm.TowerPCM(learner, law, train_size=share, adjust=False, tail="normal", **common)
    if run.method == "HRT":
        return tpcm.HRT(learner, law, train_size=share, n_resamples=draws, adjust=False, **common)
    if run.method == "PCM":
        share = 0.3 if run.study == "additive" else share
        return tpcm.PCM(learner, x_estimator=others, variant="simulation", train_size=share, **common)
    if run.method == "GCM":
        return tpcm.GCM(learner, x_estimator=None if run.study == "primary" else LinearRegression(), **common)
    if run.method == "oracle GCM":
        return tpcm.TowerGCM(data.mean, FrozenEstimator(data.x_model), **common)
    return (
        tpcm.TowerGCM(learner, law, **common)
        if run.method == "tGCM"
        else tpcm.Knockoffs(learner, law, adjust=False, **common)
    )


def _perform(run: Run) -> dict[str, Any]:
    settings: dict[str, Any] = {run.parameter: run.value} if run.parameter else {}
    if run.study == "data":
        table = load_breast_cancer()
        data = tpcm.datasets.Simulation(table.data, table.target, np.ones(30, dtype=bool), None, None)
    elif run.study in ON_PRIMARY:
        data = tpcm.datasets.make_primary(random_state=run.repeat, **settings)
    else:
        settings |= {"n": 2500, "s": 15} if run.study in TIMING else {}
        data = tpcm.datasets.make_additive(random_state=run.repeat, **settings)
    start = time.process_time()
    fit = _selector(run, data).fit(data.X, data.y)
    record = run._asdict() | {
        "seconds": time.process_time() - start,
        "findings": int(fit.get_support().sum()),
    }
    record |= dict(zip(("power", "FDR", "FWER"), outcome(fit.get_support(), data.support), strict=True))
    if run.study == "data" and run.method != "knockoffs":
        record["bonferroni_findings"] = int(fit.result_.select(0.1, "bonferroni").sum())
    if run.study == "agreement":
        other = _selector(run._replace(method="HRT"), data).set_params(tail="saddlepoint").fit(data.X, data.y)
        record["difference"] = float(np.abs(fit.pvalues_ - other.pvalues_)[~data.support].mean())
    return record


def _planned(args: argparse.Namespace, repeat: int) -> Iterator[tuple[str, str, float, str]]:
    parts = args.parts or PARTS
    for study, grid in GRIDS.items():
        slow = ["PCM", "GCM"]
        if "defaults" in parts:
            methods = FAST[study] * (repeat <= args.repeats) + slow * (repeat <= args.slow_repeats)
            yield from ((study, "", 0, method) for method in methods)
        if "grids" in parts:
            methods = FAST[study] * (repeat <= args.grid_repeats) + ["PCM"] * (
                repeat <= args.slow_grid_repeats
            )
            for parameter, values in grid.items():
                yield from (
                    (study, parameter, value, method)
                    for value in values[:2] + values[3:]
                    for method in methods
                )
    if "timing" in parts and repeat == 1:
        for study, values in TIMING.items():
            yield from ((study, "p", p, method) for p in values for method in ("tPCM", "HRT", "PCM"))
    if "agreement" in parts and repeat <= args.grid_repeats:
        for method in ("tPCM", "published tPCM"):
            yield from (("agreement", "n", n, method) for n in (500, 2000, 8000, 32000))
    if "data" in parts and repeat <= args.data_repeats:
        yield from (("data", "", 0, method) for method in ("tPCM", "HRT", "PCM", "tGCM", "knockoffs"))


def _read(path: Path) -> list[dict[str, Any]]:
    """Drops a last line that an interruption cut short."""
    text = path.read_text() if path.exists() else ""
    if text and not text.endswith("\n"):
        path.write_text(text := text[: text.rfind("\n") + 1])
    return [json.loads(line) for line in text.splitlines()]


def main(argv: list[str] | None = None) -> None:
    options = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    options.add_argument(
        "parts", nargs="*", metavar="PART", help=f"any of {', '.join(PARTS)}; all by default"
    )
    options.add_argument("--repeats", type=int, default=100, help="at the default settings")
    options.add_argument("--slow-repeats", type=int, default=30, help="there, for PCM and GCM")
    options.add_argument("--grid-repeats", type=int, default=30, help="at the other points of the grids")
    options.add_argument("--slow-grid-repeats", type=int, default=2, help="there, for PCM")
    options.add_argument("--data-repeats", type=int, default=25)
    options.add_argument("--trees", type=int, default=30, help="in each forest")
    options.add_argument("--out", type=Path, default=Path("bench/out/studies"))
    args = options.parse_args(argv)
    if unknown := set(args.parts) - set(PARTS):
        options.error(f"unknown part {unknown.pop()}")
    args.out.mkdir(parents=True, exist_ok=True)
    path = args.out / "runs.jsonl"
    done = {Run(*(record[field] for field in Run._fields)) for record in _read(path)}
    most = max(1, *(count for name, count in vars(args).items() if name.endswith("repeats")))
    runs = dict.fromkeys(
        Run(*key, repeat, args.trees) for repeat in range(1, most + 1) for key in _planned(args, repeat)
    )
    jobs = (delayed(quietly)(_perform, run) for run in runs if run not in done)
    with open(path, "a") as file:
        for record in Parallel(-1, return_as="generator_unordered", batch_size=1)(jobs):
            print(json.dumps(record), file=file, flush=True)
    if records := [record for record in _read(path) if record["trees"] == args.trees]:
        report(pd.DataFrame(records), GRIDS, args.out)


if __name__ == "__main__":
    main()
