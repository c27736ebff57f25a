"""Several classes and survival: null rates, and power beside the multinomial and Cox Wald tests."""

import argparse
import re
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np
from scipy import optimize, stats
from scipy.special import softmax
from sklearn.linear_model import LogisticRegression, Ridge

import tpcm
from bench.common import Array, mean_and_error, parser, print_table, repeat, run_parts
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


def make_misfit(n: int, censored: float, shape: str, seed: int) -> Data:
    """Hazards that no Cox model of the columns fits. Both causes, and the null columns 1 to 3, drive censoring."""
    rng = np.random.default_rng(seed)
    X, waits = rng.standard_normal((n, 6)), rng.exponential(size=n)
    X[:, 1] = 0.5 * X[:, 0] + np.sqrt(0.75) * X[:, 1]
    time = {
        "square": waits / np.exp(0.7 * X[:, 0] ** 2),
        "product": waits / np.exp(X[:, 0] * X[:, 5]),
        "lognormal": np.exp(0.5 * rng.standard_normal(n) - X[:, 0]),
        "crossing": waits ** np.exp(0.6 * X[:, 0]),
    }[shape]
    end = rng.exponential(size=n) / np.exp(X @ [0.8, 0.8, -0.8, 0, 0, 0.5] + 0.4 * X[:, 3] ** 2)
    end *= np.quantile(time / end, 1 - censored)
    y = np.rec.fromarrays([time <= end, np.minimum(time, end)], names="event,time")
    return X, y, np.isin(np.arange(6), [0, 5])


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
    """The slopes and their covariance, by Newton's method on Breslow's likelihood, for times with no ties."""
    order = np.argsort(-y["time"])
    X, event, beta = X[order], y["event"][order], np.zeros(X.shape[1])
    for _ in range(10):
        hazards = np.exp(X @ beta)
        totals = np.cumsum(hazards)
        means = (np.cumsum(hazards[:, None] * X, axis=0) / totals[:, None])[event]
        expected = hazards * np.cumsum((event / totals)[::-1])[::-1]
        covariance = np.linalg.inv((X.T * expected) @ X - means.T @ means)
        beta += covariance @ (X[event] - means).sum(axis=0)
    return beta, covariance


def cox_wald(X: Array, y: Array) -> Array:
    beta, covariance = cox_fit(X - X.mean(axis=0), y)
    return stats.chi2.sf(beta**2 / np.diag(covariance), 1)


def linear_learner(y: Array) -> Any:
    """Quick, and wrong wherever effects bend or interact."""
    return Ridge() if y.dtype.names else LogisticRegression(C=0.03, tol=1e-2)


def pvalues_of(make: Callable[[int], Data], is_linear: bool, seed: int) -> tuple[Array, Array, Array]:
    """(methods, columns): the p-values and selections of `TowerOmnibus`, `TowerPCM` and Wald; and the causes."""
    X, y, causes = make(seed)
    models = (linear_learner(y), tpcm.Gaussian()) if is_linear else ()
    methods = (tpcm.TowerOmnibus, tpcm.TowerPCM)
    fits = [method(*models, random_state=seed, n_jobs=1).fit(X, y) for method in methods]
    wald = (cox_wald if y.dtype.names else multinomial_wald)(X, y)
    selected = [*(fit.get_support() for fit in fits), adjust_pvalues(wald, "bh") <= 0.1]
    return np.array([*(fit.pvalues_ for fit in fits), wald]), np.array(selected), causes


def _runs(settings: dict[str, Any], args: argparse.Namespace) -> Iterator[tuple[str, Array, Array, Array]]:
    seeds = range(args.seed, args.seed + args.repeats)
    for name, make in settings.items():
        if re.search(args.only, name):
            pvalues, selected, causes = zip(*repeat(pvalues_of, seeds, make, args.linear), strict=True)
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
MISFITS = {
    f"{censored:.0%} censored, {shape}": partial(make_misfit, 4000, censored, shape)
    for censored in (0.2, 0.8)
    for shape in ("square", "product", "lognormal", "crossing")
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


def _null_table(settings: dict[str, Any], args: argparse.Namespace, columns: list[int] | None = None) -> None:
    """Of the null `columns`, or of all."""

    def rates(null: Array) -> list[str]:
        shares = [[np.mean(null[:, m] < level) for level in (0.05, 0.005)] for m in range(3)]
        return [f"{null[:, 0].size:,}", *(f"{common:.3f} / {rare:.4f}" for common, rare in shares)]

    def rows() -> Iterator[list[str]]:
        pooled = []
        for name, pvalues, _, causes in _runs(settings, args):
            pooled.append(pvalues[:, :, columns or ~causes])
            yield [name, *rates(pooled[-1])]
        yield ["all", *rates(np.concatenate(pooled))]

    print_table(["y", "null tests", "`TowerOmnibus`, below 0.05 / 0.005", "`TowerPCM`", "Wald"], rows())


def nulls(args: argparse.Namespace) -> None:
    _null_table(NULLS, args)


def censoring(args: argparse.Namespace) -> None:
    _null_table(MISFITS, args, [1, 2, 3])


def power(args: argparse.Namespace) -> None:
    def rows() -> Iterator[list[Any]]:
        for name, pvalues, selected, causes in _runs(POWERS, args):
            powers = selected[:, :, causes].mean(axis=2)
            null_rates = (pvalues[:, ::2, ~causes] < 0.05).mean(axis=(0, 2))
            yield [
                name,
                *(f"{value:.2f}" for value in powers.mean(axis=0)),
                mean_and_error(powers[:, 0] - powers[:, 2]),
                "{:.3f} / {:.3f}".format(*null_rates),
            ]

    header = ["y", "`TowerOmnibus`", "`TowerPCM`", "Wald", "omnibus less Wald"]
    print_table([*header, "nulls below 0.05: omnibus / Wald"], rows())


if __name__ == "__main__":
    PARTS = {part.__name__: part for part in (nulls, censoring, power)}
    options = parser(__doc__, PARTS)
    options.add_argument("--repeats", type=int, default=40)
    options.add_argument("--seed", type=int, default=1)
    options.add_argument("--only", default="", help="a pattern in the names of the settings to run")
    options.add_argument(
        "--linear", action="store_true", help="a linear learner in place of the default ones"
    )
    run_parts(options, PARTS)
