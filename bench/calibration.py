"""Error rates of the defaults beside the published algorithm, on data where the model of X is not exact."""

import argparse
from collections.abc import Iterator
from typing import Any
from unittest import mock

import numpy as np
from scipy.special import expit, logit, ndtri
from sklearn.frozen import FrozenEstimator
from sklearn.linear_model import Lasso, LassoCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

import tpcm
from bench.common import Array, BareStep, coalescent, parser, print_table, rate, read_mice, repeat, run_parts

METHODS: dict[str, dict[str, Any]] = {"published": {"adjust": False, "tail": "normal"}, "default": {}}
TRAITS_A_SPLIT = 20


def _both(X: Array, y: Array, model: Any, law: Any, **arguments: Any) -> list[tpcm.Result]:
    # The diagnostics take most of a call's time here, and no p-value depends on them.
    with mock.patch(
        "tpcm.methods._algorithm.diagnose",
        lambda fitted, block, test: (np.ones(len(test.groups.names)), tpcm.Diagnostics()),
    ):
        return [tpcm.tower_test(X, y, model, law, **arguments, **settings) for settings in METHODS.values()]


def _tally(result: tpcm.Result, causal: Array) -> list[float]:
    p = result.pvalues[(result.status == "tested") & ~causal]
    false = np.any(result.select(0.05, "bonferroni") & ~causal)
    return [
        len(p),
        np.sum(p < 0.05),
        np.sum(p < 0.001),
        false,
        np.sum(result.pvalues[causal] < 0.001),
        causal.sum(),
    ]


def _rates(tallies: Array) -> list[Any]:
    nulls, weak, strong, false, found, causal = tallies.sum(axis=0)
    return [
        int(nulls),
        rate(weak, nulls),
        rate(strong, nulls, 4),
        rate(false, len(tallies)),
        rate(found, causal),
    ]


HEADER = ["method", "tested nulls", "null p < 0.05", "null p < 0.001", "FWER", "power at p < 0.001"]


def _sparse_trait(
    X: Array, allowed: Array, n_causal: int, share: float, rng: np.random.Generator
) -> tuple[Array, Array]:
    causal = rng.choice(np.flatnonzero(allowed & (X.std(axis=0) > 0.1)), n_causal, replace=False)
    signal = (X[:, causal] / X[:, causal].std(axis=0)) @ rng.choice([-1, 1], n_causal)
    return signal / signal.std() * np.sqrt(share) + rng.standard_normal(len(X)) * np.sqrt(1 - share), causal


def _traits(
    X: Array, labels: list[Array], allowed: Array, n_causal: int, share: float, seed: int
) -> list[Any]:
    """(traits, groupings, methods, tallies) on one split, with one fit of the HMM."""
    rng = np.random.default_rng(seed)
    train, test = np.split(rng.permutation(len(X)), [int(0.45 * len(X))])
    law, out = tpcm.GenotypeHMM(random_state=seed).fit(X[train]), []
    for _ in range(TRAITS_A_SPLIT):
        y, causal = _sparse_trait(X, allowed, n_causal, share, rng)
        penalties = np.geomspace(8, 1.2, 8) / np.sqrt(len(train))
        lasso = make_pipeline(StandardScaler(), LassoCV(alphas=penalties, cv=3, tol=3e-3, precompute=False))
        lasso.fit(X[train].astype(np.float32), y[train])
        results = [_both(X[test], y[test], lasso, law, groups=groups) for groups in labels]
        out.append(
            [
                [_tally(r, np.isin(r.names, groups[causal])) for r in both]
                for groups, both in zip(labels, results, strict=True)
            ]
        )
    return out


def _seeds(args: argparse.Namespace) -> range:
    return range(args.seed, args.seed + -(-args.repeats // TRAITS_A_SPLIT))


def _linkage(name: str, X: Array, args: argparse.Namespace) -> Iterator[list[Any]]:
    sizes, p = (1, 10, 50), X.shape[1]
    labels = [np.arange(p) // size for size in sizes]
    tallies = np.concatenate(repeat(_traits, _seeds(args), X, labels, np.ones(p, dtype=bool), 5, 0.3))
    for s, size in enumerate(sizes):
        for m, method in enumerate(METHODS):
            yield [name, size, method, *_rates(tallies[:, s, m])]


def mice(args: argparse.Namespace) -> None:
    X, chromosomes, _ = read_mice(args.mice)
    rows = (row for c in args.chromosomes for row in _linkage(f"mouse {c}", X[:, chromosomes == c], args))
    print_table(["data", "group size", *HEADER], rows)


def cohort(args: argparse.Namespace) -> None:
    print_table(
        ["data", "group size", *HEADER], _linkage("coalescent", coalescent(10_000, 600, args.seed)[0], args)
    )


def _omnibus_trait(X: Array, law: Any, size: int, seed: int) -> list[float]:
    rng, groups = np.random.default_rng(seed), np.arange(X.shape[1]) // size
    y, causal = _sparse_trait(X, np.ones(X.shape[1], dtype=bool), 5, 0.3, rng)
    lasso = make_pipeline(StandardScaler(), Lasso(2 / np.sqrt(0.4 * len(X)), tol=3e-3))
    result = tpcm.TowerOmnibus(lasso, FrozenEstimator(law), groups, random_state=seed).fit(X, y).result_
    return _tally(result, np.isin(result.names, groups[causal]))


def omnibus(args: argparse.Namespace) -> None:
    """`TowerOmnibus` on the traits of `mice`."""
    X, chromosomes, _ = read_mice(args.mice)

    def rows() -> Iterator[list[Any]]:
        for number in args.chromosomes:
            own = X[:, chromosomes == number]
            law, seeds = (
                tpcm.GenotypeHMM(random_state=args.seed).fit(own),
                range(args.seed, args.seed + args.repeats),
            )
            for size in (1, 10, 50):
                yield [
                    f"mouse {number}",
                    size,
                    *_rates(np.array(repeat(_omnibus_trait, seeds, own, law, size))),
                ]

    print_table(["data", "group size", *HEADER[1:]], rows())


def relatives(args: argparse.Namespace) -> None:
    """100 causal markers on the odd chromosomes; the 20 Mb groups on the even ones are null."""
    X, chromosomes, positions = read_mice(args.mice)
    groups = tpcm.groups_by_distance(positions, 20e6, chromosomes)
    tallies = np.concatenate(repeat(_polygenic, _seeds(args), X, groups, chromosomes % 2 == 1))
    print_table(HEADER[:4], ([method, *_rates(tallies[:, m])[:3]] for m, method in enumerate(METHODS)))


def _polygenic(X: Array, groups: Array, odd: Array, seed: int) -> list[Any]:
    rng = np.random.default_rng(seed)
    train, test = np.split(rng.permutation(len(X)), [int(0.45 * len(X))])
    law, out = tpcm.GenotypeHMM(max_iter=6, random_state=seed).fit(X[train]), []
    for _ in range(TRAITS_A_SPLIT):
        causal = rng.choice(np.flatnonzero(odd & (X.std(axis=0) > 0.1)), 100, replace=False)
        signal = (X[:, causal] / X[:, causal].std(axis=0)) @ rng.standard_normal(100)
        y = signal / signal.std() + rng.standard_normal(len(X))
        lasso = make_pipeline(StandardScaler(), Lasso(0.06, tol=3e-3)).fit(
            X[train].astype(np.float32), y[train]
        )
        results = _both(X[test], y[test], lasso, law, groups=groups)
        out.append([_tally(result, np.isin(result.names, groups[odd])) for result in results])
    return out


def _rare_batch(law: str | float, frequency: float, draws: int, seed: int) -> Array:
    """(methods, tests): null z on 10,000 rows, half of them with a protective fitted effect.

    There is no time for millions of whole fits, so this calls the test's kernel on exact towers: m is a
    covariate's true effect plus the variant's fitted one.
    """
    rng, n, count = np.random.default_rng(seed), 10_000, 100
    covariate = rng.standard_normal((n, 1))
    x = np.asfortranarray(rng.binomial(2, frequency, (n, count)))
    effects = np.resize([0.5, -0.5], count)
    if isinstance(law, str):
        truth = 0.5 * covariate
        means, xi = np.broadcast_to(truth, x.shape), 0.1 * effects * (x - 2 * frequency)
    else:
        odds = logit(law) + 0.5 * covariate
        masses = [(1 - frequency) ** 2, 2 * frequency * (1 - frequency), frequency**2]
        means = np.asfortranarray(sum(mass * expit(odds + effects * g) for g, mass in enumerate(masses)))
        truth, xi = expit(odds), expit(odds + effects * x) - means
    noises = {"lognormal": lambda: rng.lognormal(0, 1.5, n), "t3": lambda: rng.standard_t(3, n)}
    out = []
    for _ in range(draws):
        y = truth[:, 0] + noises[law]() if isinstance(law, str) else 1.0 * (rng.random(n) < truth[:, 0])
        steps = BareStep(y, **METHODS["published"]), BareStep(y, covariates=covariate)
        out.append([step.run(means, xi).statistic for step in steps])
    return np.hstack(out)


def rare(args: argparse.Namespace) -> None:
    def rows() -> Iterator[list[Any]]:
        cells: list[tuple[str | float, float]] = [
            (law, f) for law in (0.5, 0.1, 0.01) for f in (0.3, 0.05, 0.01)
        ]
        cells += [("lognormal", 0.01), ("t3", 0.01), (0.5, 0.0002), (0.01, 0.0002)]
        for number, (law, frequency) in enumerate(cells):
            seeds = range(args.seed + 100 * number, args.seed + 100 * number + 20)
            z = np.hstack(repeat(_rare_batch, seeds, law, frequency, max(1, args.repeats // 4)))
            counts = [
                " / ".join(str(np.sum(each > -ndtri(level))) for each in z) for level in (1e-3, 1e-4, 5e-8)
            ]
            yield [
                law if isinstance(law, str) else f"{law:.0%} cases",
                f"{100 * frequency:g}%",
                z.shape[1],
                *counts,
            ]

    print("Counts are published / default.\n")
    print_table(["outcome", "allele", "null tests", "p < 1e-3", "p < 1e-4", "p < 5e-8"], rows())


def _stratified(case_rate: float | None, seed: int) -> list[list[float]]:
    """Two populations differ in their allele frequencies and in y. Only the first variant is causal."""
    rng, n, p = np.random.default_rng(seed), 4000, 40
    population = rng.integers(2, size=n)
    X = rng.binomial(2, rng.uniform(0.02, 0.5, (2, p))[population])
    signal = 1.5 * population + 0.4 * X[:, 0]
    y = (
        signal + rng.standard_normal(n)
        if case_rate is None
        else 1.0 * (rng.random(n) < expit(logit(case_rate) - 1 + signal))
    )
    scale = y.std() / np.sqrt(n)
    model = make_pipeline(StandardScaler(), Lasso(scale)).fit(
        np.column_stack([X, population])[:1800], y[:1800]
    )
    law = tpcm.GenotypeHMM(4, random_state=seed).fit(X[:1800])
    # The published test has no covariates, so there the regressor alone sees the population.
    blind = make_pipeline(StandardScaler(), Lasso(scale)).fit(X[:1800], y[:1800])
    results = [
        tpcm.tower_test(X[1800:], y[1800:], blind, law, **METHODS["published"]),
        tpcm.tower_test(X[1800:], y[1800:], model, law, covariates=population[1800:]),
    ]
    return [_tally(result, np.arange(p) == 0) for result in results]


def covariates(args: argparse.Namespace) -> None:
    def rows() -> Iterator[list[Any]]:
        for name, case_rate in (("quantitative", None), ("3% cases", 0.03)):
            tallies = np.array(repeat(_stratified, range(args.seed, args.seed + args.repeats), case_rate))
            for m, method in enumerate(("published, without the covariate", "default, with it")):
                yield [name, method, *_rates(tallies[:, m])]

    print_table(["outcome", *HEADER], rows())


if __name__ == "__main__":
    PARTS = {part.__name__: part for part in (mice, omnibus, cohort, relatives, rare, covariates)}
    options = parser(__doc__, PARTS)
    options.add_argument("--repeats", type=int, default=200, help="traits; `rare` makes 500 tests for each")
    options.add_argument("--chromosomes", type=int, nargs="+", default=[1, 11, 17])
    options.add_argument("--seed", type=int, default=1)
    run_parts(options, PARTS)
