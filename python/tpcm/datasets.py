"""The two simulations of Chakraborty, Zhang and Katsevich, and a small genotyped cohort."""

from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from tpcm.data._checks import Array, check_count, check_number
from tpcm.models import DiscreteHMM, Gaussian, GenotypeHMM
from tpcm.options._docstrings import fill_doc
from tpcm.runtime._threads import Seed, make_rng

__all__ = ["Simulation", "make_additive", "make_cohort", "make_primary"]


@dataclass(frozen=True, repr=False, eq=False)
class Simulation:
    """Simulated data, with the truth. It unpacks as `X, y, support`.

    Attributes
    ----------
    X : ndarray of shape (n_samples, n_features)
        The predictors.
    y : ndarray of shape (n_samples,)
        The response.
    support : ndarray of shape (n_features,)
        True for the columns that y depends on.
    mean : callable
        The true E[y | X], as a function of X.
    x_model : model of X
        The true distribution of X.
    """

    X: Array
    y: Array
    support: Array
    mean: Any
    x_model: Any

    def __iter__(self) -> Any:
        return iter((self.X, self.y, self.support))


def _support(p: int, s: int, rng: np.random.Generator) -> Array:
    support = np.zeros(check_count("p", p), dtype=bool)
    support[rng.choice(p, check_count("s", s, 0, p), replace=False)] = True
    return support


def _simulate(
    n: int, law: Any, support: Array, mean: Any, rng: np.random.Generator, noise: float = 1.0
) -> Simulation:
    X = law.sample(check_count("n", n), rng)
    return Simulation(X, mean(X) + noise * rng.standard_normal(n), support, mean, law)


def _cosine_mean(support: Array, theta: float, X: Any) -> Array:
    t = np.asarray(X)[:, support].sum(axis=1, dtype=np.float64)
    return np.asarray(theta * np.cos(t + 0.2 * t * (t - 1) / 2))


def _additive_mean(support: Array, theta: float, X: Any) -> Array:
    # Odd positions, counted from one, are the even indices.
    x, odd = np.asarray(X)[:, support], np.flatnonzero(support) % 2 == 0
    return np.asarray(theta * np.where(odd, (x - 0.3) ** 2 / np.sqrt(2), -np.cos(x)).sum(axis=1))


def _linear_mean(support: Array, effects: Array, X: Any) -> Array:
    return np.asarray(np.asarray(X)[:, support] @ effects)


@fill_doc
def make_primary(
    n: int = 2500, p: int = 50, s: int = 20, stay: float = 0.5, theta: float = 0.8, random_state: Seed = None
) -> Simulation:
    """Binary X from a five-state HMM, and y = theta * cos(t + 0.1 t (t - 1)) + N(0, 1), t the sum of s columns.

    Parameters
    ----------
    n, p, s : int, default=2500, 50 and 20
        The rows, the columns, and the columns that y depends on.
    stay : float, default=0.5
        A state stays with this probability or else moves up one, and the last absorbs. The first emits a one with
        probability 0.5, the others with 0.1.
    theta : float, default=0.8
        The size of the effect.
    $simulation
    """
    rng, stay = make_rng(random_state), check_number("stay", stay, 0, 1)
    support = _support(p, s, rng)
    transition = stay * np.eye(5) + (1 - stay) * np.eye(5, k=1)
    transition[-1, -1] = 1
    law = DiscreteHMM.from_parameters(np.full(5, 0.2), transition, [[0.5, 0.5]] + [[0.9, 0.1]] * 4, n_sites=p)
    return _simulate(n, law, support, partial(_cosine_mean, support, theta), rng)


@fill_doc
def make_additive(
    n: int = 1200, p: int = 50, s: int = 12, rho: float = 0.5, theta: float = 0.25, random_state: Seed = None
) -> Simulation:
    """Gaussian AR(1) X, and y = N(0, 1) plus a term for each of s columns.

    The term is theta * (x - 0.3)^2 / sqrt(2) at an odd position, counted from one, and -theta * cos(x) at an
    even one.

    Parameters
    ----------
    n, p, s : int, default=1200, 50 and 12
        The rows, the columns, and the columns that y depends on.
    rho : float, default=0.5
        The correlation of adjacent columns.
    theta : float, default=0.25
        The size of the effects.
    $simulation
    """
    rng, rho = make_rng(random_state), check_number("rho", rho, -1, 1, closed=False)
    support = _support(p, s, rng)
    law = Gaussian.from_parameters(np.zeros(p), rho ** np.abs(np.subtract.outer(np.arange(p), np.arange(p))))
    return _simulate(n, law, support, partial(_additive_mean, support, theta), rng)


@fill_doc
def make_cohort(
    n: int = 3000, p: int = 2000, s: int = 10, heritability: float = 0.3, random_state: Seed = None
) -> Simulation:
    """Genotypes in blocks of linkage disequilibrium, and a trait on which s variants have equal shares.

    Parameters
    ----------
    n, p, s : int, default=3000, 2000 and 10
        The rows, the columns, and the columns that y depends on.
    heritability : float, default=0.3
        The share of the trait's variance that they explain.
    $simulation
    """
    rng, heritability = make_rng(random_state), check_number("heritability", heritability, 0, 1)
    support, founders = _support(p, s, rng), 8
    carriers = rng.random((p, founders)).argsort(axis=1) < rng.integers(1, founders // 2 + 1, size=(p, 1))
    freq = np.where(carriers, 0.98, 0.02)
    jumps = np.where(rng.random(p) < 0.04, 0.6, 0.01)
    law = GenotypeHMM.from_parameters(freq, np.full((p, founders), 1 / founders), jumps)
    f = freq[support].mean(axis=1)
    effects = rng.choice([-1, 1], s) * np.sqrt(heritability / max(s, 1) / (2 * f * (1 - f)))
    return _simulate(n, law, support, partial(_linear_mean, support, effects), rng, np.sqrt(1 - heritability))
