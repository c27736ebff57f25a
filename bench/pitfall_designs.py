"""Tables and cohorts that hold a trap which the user did not name, and clean ones that only look so."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.signal import lfilter

from bench.common import Array


class Design(NamedTuple):
    X: Any
    y: Array
    causes: list[int]
    nulls: list[int]


def _first_is_cause(X: Any, y: Array) -> Design:
    return Design(X, y, [0], list(range(1, X.shape[1])))


def oversampled(rng: np.random.Generator) -> Design:
    X = rng.normal(size=(300, 11))
    y = 0.7 * X[:, 0] + rng.normal(size=300) > 1.4
    rows = rng.permutation(np.append(np.flatnonzero(~y), rng.choice(np.flatnonzero(y), np.sum(~y))))
    return _first_is_cause(X[rows], y[rows])


def entered_twice(rng: np.random.Generator) -> Design:
    X, rows = rng.normal(size=(300, 11)), np.append(np.arange(300), np.arange(100))
    return _first_is_cause(X[rows], (0.25 * X[:, 0] + rng.normal(size=300))[rows])


def time_series(rng: np.random.Generator, rho: float = 0.9) -> Design:
    series = lfilter([np.sqrt(1 - rho**2)], [1, -rho], rng.normal(size=(900, 12)), axis=0)[100:]
    return _first_is_cause(series[:, :11], 0.6 * series[:, 0] + series[:, 11])


def visits(rng: np.random.Generator) -> Design:
    """Five adjacent rows for each of 80 people."""
    values = np.repeat(rng.normal(size=(80, 12)), 5, axis=0) + 0.5 * rng.normal(size=(400, 12))
    return _first_is_cause(values[:, :11], 0.5 * values[:, 0] + values[:, 11])


def awkward_units(rng: np.random.Generator) -> Design:
    X = rng.normal(size=(400, 12))
    y = X[:, 0] * X[:, 1] + rng.normal(size=400)
    return Design(
        X * np.tile([1e-9, 1, 1e20], 4) + np.tile([0, 1e9, 0], 4), 1e300 * y, [0, 1], list(range(2, 12))
    )


def many_levels(rng: np.random.Generator) -> Design:
    """Five categories of 50 levels, each beside a proxy. The first matters, and so do the others' proxies."""
    codes, shifts = rng.integers(50, size=(5, 800)), rng.normal(size=(5, 50))
    means = np.take_along_axis(shifts, codes, axis=1)
    proxies = means + 0.5 * rng.normal(size=means.shape)
    X = pd.DataFrame(
        {f"c{k}": pd.Categorical(codes[k]) for k in range(5)} | {f"p{k}": proxies[k] for k in range(5)}
    )
    y = (
        0.8 * means[0]
        + proxies[1]
        + np.abs(proxies[2])
        + np.sin(2 * proxies[3])
        + rng.standard_t(5, size=800)
    )
    return Design(X, y, [0], [1, 2, 3, 4, 5, 9])


def modifier(rng: np.random.Generator) -> Design:
    """x0 only modifies the treatment, and its neighbours go with it."""
    X = lfilter([0.8], [1, -0.6], rng.normal(size=(800, 12)), axis=1)
    X[:, 11] = rng.random(800) < 1 / (1 + np.exp(-X[:, 10]))
    y = 0.5 * (X[:, 11] - 0.5) * X[:, 0] + X[:, 9] ** 2 + X[:, 10] + rng.normal(size=800)
    return Design(X, y, [0], list(range(1, 9)))


def shares(rng: np.random.Generator) -> Design:
    """Six shares that sum to one, beside columns that go with them."""
    amounts = rng.lognormal(size=(400, 6))
    others = np.log(amounts[:, np.arange(11) % 6]) + rng.normal(size=(400, 11))
    parts = amounts / amounts.sum(axis=1, keepdims=True)
    y = 0.25 * others[:, 0] + 8 * parts[:, 0] + rng.normal(size=400)
    return Design(np.hstack([others, parts]), y, [0], list(range(1, 11)))


TRAPS: dict[str, Callable[[np.random.Generator], Design]] = {
    "an oversampled class": oversampled,
    "a third of the rows twice": entered_twice,
    "series with an autocorrelation of 0.9": time_series,
    "five adjacent visits": visits,
    "units of 1e-9, 1e20 and 1e300; an offset of 1e9": awkward_units,
    "categories of 50 levels beside proxies": many_levels,
    "a modifier of a treatment": modifier,
    "beside shares that sum to one": shares,
}


def _measured(rng: np.random.Generator) -> tuple[Array, Array]:
    n = int(rng.choice([100, 400, 2000]))
    X = lfilter([1], [1, -0.6], rng.standard_t(4, size=(n, int(rng.choice([3, 10, 40])))), axis=1)
    return X, X[:, 0] + np.abs(X[:, 1]) + rng.normal(size=n)


def _sorted_by(key: Callable[[Array, Array], Array]) -> Callable[[np.random.Generator], tuple[Array, Array]]:
    def draw(rng: np.random.Generator) -> tuple[Array, Array]:
        X, y = _measured(rng)
        X[:, 2] = X[:, 2] > 0
        order = np.lexsort(np.atleast_2d(key(X, y)))
        return X[order], y[order]

    return draw


def _answers(rng: np.random.Generator) -> tuple[Array, Array]:
    """Correlated items of a few levels, and two classes: many rows are equal."""
    n, p, levels = (int(rng.choice(each)) for each in ([200, 1000, 5000], [2, 4, 8, 14], [2, 3, 5]))
    latent = rng.normal(size=(n, 1)) + rng.normal(size=(n, p))
    X = np.digitize(latent, np.linspace(-1, 1.5, levels - 1)).astype(float)
    return X, latent[:, 0] + rng.normal(size=n) > rng.choice([0, 2.5])


def _rounded(rng: np.random.Generator) -> tuple[Array, Array]:
    X, y = _measured(rng)
    return X[:, :3].round(), y.round()


CLEAN: dict[str, Callable[[np.random.Generator], tuple[Array, Array]]] = {
    "measurements with heavy tails": _measured,
    "the same, rounded": _rounded,
    "sorted by y": _sorted_by(lambda X, y: y),
    "sorted by a cause with a curved effect": _sorted_by(lambda X, y: X[:, 1]),
    "sorted by a flag, and then by that cause": _sorted_by(lambda X, y: np.array([X[:, 1], X[:, 2]])),
    "answers of a few levels": _answers,
}


class Cohort(NamedTuple):
    calls: Array
    y: Array
    chromosome: Array
    sex: Array
    cause: int


def _haplotypes(rng: np.random.Generator, n: int, p: int) -> Array:
    """Two for each person, with linkage between neighbours."""
    alleles = rng.random((2, n, p)) < 0.3
    for j in range(1, p):
        alleles[..., j] = np.where(rng.random((2, n)) < 0.85, alleles[..., j - 1], alleles[..., j])
    return alleles


def inbred(rng: np.random.Generator) -> Cohort:
    inbreeding, (first, second) = rng.beta(1, 4, 1500), rng.random((2, 1500, 600)) < 0.3
    calls = first.astype(np.int8) + np.where(rng.random(first.shape) < inbreeding[:, None], first, second)
    y = 0.2 * calls[:, 77] - 4 * inbreeding + rng.normal(size=1500)
    return Cohort(calls, y, np.repeat(np.arange(1, 11), 60).astype(str), np.zeros(1500, int), 77)


def sexes_differ(rng: np.random.Generator) -> Cohort:
    is_male, (first, second) = rng.random(2000) < 0.5, _haplotypes(rng, 2000, 400)
    second[is_male, 300:] = first[is_male, 300:]
    calls = first.astype(np.int8) + second
    y = 0.25 * calls[:, 377] + 1.5 * is_male + rng.normal(size=2000)
    return Cohort(calls, y, np.repeat(["1", "2", "3", "X"], 100), 2 - is_male, 377)
