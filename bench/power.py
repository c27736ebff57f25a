"""Power and error rates on the paper's simulations and on real predictors."""

import argparse
from collections.abc import Iterator
from typing import Any

import numpy as np
from sklearn import datasets

import tpcm
from bench.calibration import METHODS
from bench.common import Array, forest, mean_and_error, outcome, parser, print_table, repeat, run_parts

HEADER = ["power", "FDR", "FWER"]


def _columns(outcomes: Any) -> list[str]:
    return [mean_and_error(column) for column in np.transpose(outcomes)]


def _seeds(args: argparse.Namespace, share: int = 1) -> range:
    return range(args.seed, args.seed + args.repeats // share)


def _given_models(seed: int) -> list[Any]:
    X, y, support = tpcm.datasets.make_primary(random_state=seed)
    fit = tpcm.TowerPCM(forest(), tpcm.DiscreteHMM(5), random_state=seed).fit(X, y)
    rows = fit.test_indices_
    published = tpcm.tower_test(X[rows], y[rows], fit.estimator_, fit.x_model_, **METHODS["published"])
    return [outcome(result.select(), support) for result in (published, fit.result_)]


def primary(args: argparse.Namespace) -> None:
    """A forest with leaves of 10 and a fitted HMM."""
    outcomes = np.array(repeat(_given_models, _seeds(args)))
    print_table(
        ["forest and HMM", *HEADER], ([name, *_columns(outcomes[:, m])] for m, name in enumerate(METHODS))
    )


def _no_arguments(name: str, seed: int) -> tuple[float, ...]:
    X, y, support = getattr(tpcm.datasets, f"make_{name}")(random_state=seed)
    result = tpcm.TowerPCM(random_state=seed).fit(X, y).result_
    return outcome(result.select() if name == "primary" else result.select(0.05, "bonferroni"), support)


def defaults(args: argparse.Namespace) -> None:
    levels = {"primary": "BH at 0.1", "additive": "Bonferroni at 0.05"}
    rows = (
        [name, level, *_columns(repeat(_no_arguments, _seeds(args), name))] for name, level in levels.items()
    )
    print_table(["no arguments", "correction", *HEADER], rows)


def _planted(X: Array, shape: str, seed: int) -> tuple[Array, Array]:
    """A response, and which columns it depends on."""
    rng = np.random.default_rng(seed)
    # Columns that are nearly constant can carry no signal.
    spread = np.array([np.mean(x != np.median(x)) > 0.2 for x in X.T])
    causal = rng.choice(np.flatnonzero(spread), 4 if X.shape[1] <= 10 else 6, replace=False)
    z = (X[:, causal] - X[:, causal].mean(axis=0)) / X[:, causal].std(axis=0)
    if shape == "nonlinear":
        curves = [
            np.abs(z[:, 0]),
            np.sin(1.5 * z[:, 1]),
            np.tanh(z[:, 2]) * np.tanh(z[:, 3]) + np.tanh(z[:, 3]) / 2,
        ]
        z = np.column_stack([*curves, np.maximum(z[:, 4:], 0)])
    signal = (z / z.std(axis=0)) @ rng.choice([-1, 1], z.shape[1])
    y = signal / signal.std() * 1.5 + rng.standard_normal(len(X))
    return y, np.isin(np.arange(X.shape[1]), causal)


def _on_table(X: Array, shape: str, seed: int) -> tuple[float, ...]:
    y, support = _planted(X, shape, seed)
    return outcome(tpcm.TowerPCM(random_state=seed).fit(X, y).get_support(), support)


def _tables() -> Iterator[tuple[str, Array, str]]:
    for name in ("breast_cancer", "diabetes", "digits"):
        for shape in ("linear", "nonlinear"):
            yield name.replace("_", " "), getattr(datasets, f"load_{name}")().data, shape


def tables(args: argparse.Namespace) -> None:
    rows = (
        [name, shape, *_columns(repeat(_on_table, _seeds(args, 2), X, shape))[:2]]
        for name, X, shape in _tables()
    )
    print_table(["no arguments", "response", *HEADER[:2]], rows)


def _other_method(method: str, adjust: bool, X: Array, shape: str, seed: int) -> tuple[float, ...]:
    y, support = _planted(X, shape, seed)
    return outcome(getattr(tpcm, method)(adjust=adjust, random_state=seed).fit(X, y).get_support(), support)


def others(args: argparse.Namespace) -> None:
    """The same tables, with the other methods that rest on a model of X."""

    def cells(method: str, X: Array, shape: str) -> Iterator[str]:
        for adjust in (True,) if method == "TowerGCM" else (True, False):
            yield from _columns(repeat(_other_method, _seeds(args, 5), method, adjust, X, shape))[:2]

    for method in ("HRT", "Knockoffs", "TowerGCM"):
        plain = [] if method == "TowerGCM" else ["`adjust=False`: power", "FDR"]
        rows = ([name, shape, *cells(method, X, shape)] for name, X, shape in _tables())
        print_table([f"`{method}`", "response", *HEADER[:2], *plain], rows)


def _guarded(name: str, seed: int) -> list[float]:
    X, y, support = getattr(tpcm.datasets, f"make_{name}")(random_state=seed)
    if name == "additive":
        models = tpcm.AdditiveSplines(), tpcm.Gaussian("banded", 1)
        selectors = [tpcm.HRT(*models, train_size=0.4, alpha=0.05, correction="bonferroni")]
    else:
        selectors = [method(forest(30), tpcm.DiscreteHMM(3)) for method in (tpcm.HRT, tpcm.Knockoffs)]
    return [
        outcome(selector.set_params(adjust=adjust, random_state=seed).fit(X, y).get_support(), support)[0]
        for selector in selectors
        for adjust in (True, False)
    ]


def guards(args: argparse.Namespace) -> None:
    """What `adjust` costs HRT and knockoffs in the paper's simulations, where they do not need it."""
    primary, additive = (
        np.array(repeat(_guarded, _seeds(args, 2), name)) for name in ("primary", "additive")
    )
    pairs = {"HRT, primary": primary[:, :2], "HRT, additive": additive, "knockoffs, primary": primary[:, 2:]}
    rows = ([name, *_columns(np.column_stack([pair, np.diff(pair)]))] for name, pair in pairs.items())
    print_table(["power", "adjusted", "`adjust=False`", "loss"], rows)


def _two_seeds(n_splits: int, seed: int) -> list[float]:
    X, y, support = tpcm.datasets.make_primary(random_state=seed)
    a, b = (
        tpcm.TowerPCM(forest(100), tpcm.DiscreteHMM(5), n_splits=n_splits, random_state=2 * seed + i)
        .fit(X, y)
        .get_support()
        for i in (0, 1)
    )
    return [
        np.sum(a & b) / max(np.sum(a | b), 1),
        *np.mean([outcome(a, support), outcome(b, support)], axis=0)[:2],
    ]


def splits(args: argparse.Namespace) -> None:
    rows = ([count, *_columns(repeat(_two_seeds, _seeds(args, 10), count))] for count in (1, 10))
    print_table(["n_splits", "agreement of two seeds (Jaccard)", *HEADER[:2]], rows)


def _case_control(case_rate: float, frequency: float, odds_ratio: float, seed: int) -> list[float]:
    rng, n = np.random.default_rng(seed), 10_000
    X = rng.binomial(2, frequency, (n, 1))
    law = tpcm.DiscreteHMM.from_parameters(
        [1], [[1]], [np.polynomial.polynomial.polypow([1 - frequency, frequency], 2)]
    )

    def risk(x: Array) -> Array:
        return np.asarray(1 / (1 + (1 - case_rate) / case_rate * odds_ratio ** -x[:, 0].astype(float)))

    y = rng.random(n) < risk(X)
    return [tpcm.tower_test(X, y, risk, law, **settings).pvalues[0] < 1e-4 for settings in METHODS.values()]


def tails(args: argparse.Namespace) -> None:
    cells = [(0.5, 0.3, 1.13), (0.01, 0.3, 1.7), (0.01, 0.01, 5.0)]
    rows = (
        [f"{c:.0%}", f"{f:.0%}", odds, *_columns(repeat(_case_control, _seeds(args), c, f, odds))]
        for c, f, odds in cells
    )
    print_table(["cases", "allele", "odds ratio", *(f"{name}: power at p < 1e-4" for name in METHODS)], rows)


if __name__ == "__main__":
    PARTS = {part.__name__: part for part in (primary, defaults, tables, others, guards, splits, tails)}
    options = parser(__doc__, PARTS)
    options.add_argument(
        "--repeats",
        type=int,
        default=200,
        help="data sets; `tables` and `guards` take half, `others` a fifth, `splits` a tenth",
    )
    options.add_argument("--seed", type=int, default=1)
    run_parts(options, PARTS)
