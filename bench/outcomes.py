"""Several classes and survival: null rates, and power beside the multinomial and Cox Wald tests."""

import argparse
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np
from scipy import optimize, stats
from scipy.special import softmax

import tpcm
from bench.common import Array, mean_and_error, outcome, parser, print_table, rate, repeat, run_parts
from tpcm.inference._multiplicity import adjust_pvalues

Data = tuple[Array, Array, Array]  # X, y and the causes
WIDTH = 20


def _predictors(n: int, rng: np.random.Generator) -> tuple[Array, Array]:
    """AR(0.5) columns; every fourth is a cause, so each cause has null neighbours."""
    lags = np.abs(np.subtract.outer(np.arange(WIDTH), np.arange(WIDTH)))
    return rng.standard_normal((n, WIDTH)) @ np.linalg.cholesky(0.5**lags).T, np.arange(WIDTH) % 4 == 0


def _features(z: Array, shape: str) -> Array:
    """Five functions of the five causes, each of variance one."""
    if shape == "bent":
        return np.column_stack([(z[:, :3] ** 2 - 1) / np.sqrt(2), stats.zscore(np.cos(1.5 * z[:, 3:]))])
    if shape == "interacting":
        signs = np.sign(z)
        return np.column_stack([signs[:, 0] * signs[:, 1], z[:, 2] * signs[:, 3], z[:, 4] * signs[:, 0]])
    return z


def make_classes(n: int, n_classes: int, shape: str, effect: float, seed: int) -> Data:
    """A multinomial model of the features. The first class has about 2% of the rows."""
    rng = np.random.default_rng(seed)
    X, causes = _predictors(n, rng)
    features = _features(X[:, causes], shape)
    slopes = effect * stats.zscore(rng.standard_normal((features.shape[1], n_classes)), axis=1)
    shares = np.append(0.02, np.full(n_classes - 1, 0.98 / (n_classes - 1)))
    chances = softmax(np.log(shares) + features @ slopes, axis=1)
    codes = (chances.cumsum(axis=1) < rng.random((n, 1))).sum(axis=1)
    codes[rng.choice(n, 2, replace=False)] = 0
    return X, np.array([f"class {code}" for code in codes]), causes


def make_survival(n: int, censored: float, shape: str, effect: float, seed: int) -> Data:
    """Weibull times. Censoring depends on a cause, and on the null columns 1, 2 and 5, the last by its square."""
    rng = np.random.default_rng(seed)
    X, causes = _predictors(n, rng)
    features = _features(X[:, causes], shape)
    risk = effect * features @ rng.choice([-1, 1], features.shape[1])
    if shape == "not proportional":
        time = np.exp(0.7 * (rng.standard_normal(n) - risk))
    else:
        time = (rng.exponential(size=n) / np.exp(risk)) ** 0.7
    leaving = 0.5 * X[:, 0] + 0.7 * X[:, 1] - 0.7 * X[:, 2] + 0.35 * X[:, 5] ** 2
    end = (rng.exponential(size=n) / np.exp(leaving)) ** 0.7
    end *= np.quantile(time / end, 1 - censored)
    return X, np.rec.fromarrays([time <= end, np.minimum(time, end)], names="event,time"), causes


def multinomial_wald(X: Array, y: Array) -> Array:
    """Each column's test on one degree of freedom less than the classes."""
    design = np.column_stack([np.ones(len(X)), X])
    indicators = (y[:, None] == np.unique(y))[:, :-1]
    width, k = design.shape[1], indicators.shape[1]

    def chances(beta: Array) -> Array:
        return softmax(np.column_stack([design @ beta.reshape(width, k), np.zeros(len(X))]), axis=1)

    def loss(beta: Array) -> tuple[float, Array]:
        fit = chances(beta)
        own = np.where(indicators.any(axis=1), (fit[:, :-1] * indicators).sum(axis=1), fit[:, -1])
        return -np.log(own).sum(), (design.T @ (fit[:, :-1] - indicators)).ravel()

    beta = optimize.minimize(loss, np.zeros(width * k), jac=True, method="L-BFGS-B").x
    fit = chances(beta)[:, :-1]
    weights = fit[:, :, None] * (np.eye(k) - fit[:, None, :])
    information = np.einsum("ia,ib,ikl->akbl", design, design, weights, optimize=True)
    covariance = np.linalg.pinv(information.reshape(width * k, -1)).reshape(width, k, width, k)
    slopes = beta.reshape(width, k)
    squares = [slopes[j] @ np.linalg.pinv(covariance[j, :, j]) @ slopes[j] for j in range(1, width)]
    return stats.chi2.sf(squares, k)


def cox_fit(X: Array, y: Array) -> tuple[Array, Array]:
    """The slopes and their covariance, by Newton's method on Breslow's likelihood."""
    at_risk, beta = 1.0 * (y["time"] >= y["time"][y["event"], None]), np.zeros(X.shape[1])
    for _ in range(10):
        shares = at_risk * np.exp(X @ beta)
        shares /= shares.sum(axis=1, keepdims=True)
        means = shares @ X
        covariance = np.linalg.inv((X.T * shares.sum(axis=0)) @ X - means.T @ means)
        beta += covariance @ (X[y["event"]] - means).sum(axis=0)
    return beta, covariance


def cox_wald(X: Array, y: Array) -> Array:
    beta, covariance = cox_fit(X - X.mean(axis=0), y)
    return stats.chi2.sf(beta**2 / np.diag(covariance), 1)


def _pvalues(make: Callable[[int], Data], seed: int) -> tuple[Array, Array, Array]:
    """(methods, columns): p-values and selections; and the causes."""
    X, y, causes = make(seed)
    fits = [method(random_state=seed, n_jobs=1).fit(X, y) for method in (tpcm.TowerOmnibus, tpcm.TowerPCM)]
    wald = (cox_wald if y.dtype.names else multinomial_wald)(X, y)
    selected = [*(fit.get_support() for fit in fits), adjust_pvalues(wald, "bh") <= 0.1]
    return np.array([*(fit.pvalues_ for fit in fits), wald]), np.array(selected), causes


def _runs(settings: dict[str, Any], args: argparse.Namespace) -> Iterator[tuple[str, Array, Array, Array]]:
    for name, make in settings.items():
        if args.only in name:
            pvalues, selected, causes = zip(
                *repeat(_pvalues, range(args.seed, args.seed + args.repeats), make), strict=True
            )
            yield name, np.array(pvalues), np.array(selected), causes[0]


NULLS = {
    **{
        f"{k} classes, {shape}": partial(make_classes, 800, k, shape, 0.6)
        for k in (3, 10)
        for shape in ("linear", "bent")
    },
    **{
        f"{censored:.0%} censored, {shape}": partial(make_survival, 800, censored, shape, 0.5)
        for censored in (0.2, 0.8)
        for shape in ("linear", "bent", "interacting", "not proportional")
    },
}
POWERS = {
    "3 classes, linear": partial(make_classes, 800, 3, "linear", 0.2),
    "10 classes, linear": partial(make_classes, 800, 10, "linear", 0.19),
    "20% censored, linear": partial(make_survival, 800, 0.2, "linear", 0.135),
    "80% censored, linear": partial(make_survival, 800, 0.8, "linear", 0.28),
    "3 classes, bent": partial(make_classes, 800, 3, "bent", 0.3),
    "10 classes, bent": partial(make_classes, 800, 10, "bent", 0.25),
    "20% censored, bent": partial(make_survival, 800, 0.2, "bent", 0.2),
    "80% censored, bent": partial(make_survival, 800, 0.8, "bent", 0.35),
    "3 classes, interacting": partial(make_classes, 800, 3, "interacting", 1.0),
    "10 classes, interacting": partial(make_classes, 800, 10, "interacting", 1.0),
    "20% censored, interacting": partial(make_survival, 800, 0.2, "interacting", 0.6),
    "80% censored, interacting": partial(make_survival, 800, 0.8, "interacting", 1.0),
}


def nulls(args: argparse.Namespace) -> None:
    def rows() -> Iterator[list[Any]]:
        for name, pvalues, _, causes in _runs(NULLS, args):
            null = pvalues[:, :, ~causes]
            cells = [
                rate(np.sum(null[:, m] < level), null[:, m].size) for m in range(2) for level in (0.05, 0.005)
            ]
            drivers = pvalues[:, :, [1, 2, 5]]
            own = [rate(np.sum(drivers[:, m] < 0.05), drivers[:, m].size) for m in range(3)]
            yield [name, *cells, *(own if "censored" in name else [""] * 3)]

    header = ["y", "omnibus, 0.05", "0.005", "`TowerPCM`, 0.05", "0.005"]
    print_table([*header, "nulls that drive censoring, 0.05: omnibus", "`TowerPCM`", "Wald"], rows())


def power(args: argparse.Namespace) -> None:
    def rows() -> Iterator[list[Any]]:
        for name, _, selected, causes in _runs(POWERS, args):
            found = np.array([[outcome(one, causes)[:2] for one in run] for run in selected])
            powers = (f"{value:.2f}" for value in found[:, :, 0].mean(axis=0))
            yield [
                name,
                *powers,
                mean_and_error(found[:, 0, 0] - found[:, 2, 0]),
                mean_and_error(found[:, 0, 1]),
            ]

    print_table(["y", "omnibus", "`TowerPCM`", "Wald", "omnibus less Wald", "omnibus FDR"], rows())


if __name__ == "__main__":
    PARTS = {part.__name__: part for part in (nulls, power)}
    options = parser(__doc__, PARTS)
    options.add_argument("--repeats", type=int, default=40)
    options.add_argument("--seed", type=int, default=1)
    options.add_argument("--only", default="", help="a part of the names of the settings to run")
    run_parts(options, PARTS)
