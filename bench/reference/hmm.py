"""Hidden Markov models in plain NumPy and plain Python, in double precision."""

import itertools
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]


@dataclass(frozen=True)
class Chain:
    """`start` is (S,), `transition` (p - 1, S, S) and `emission` (p, S, M). A genotype's state is k * K + l."""

    start: Array
    transition: Array
    emission: Array

    def likelihoods(self, X: Array, j: int) -> Array:
        """(n, S); a negative code is missing."""
        return np.where(X[:, j, None] < 0, 1.0, self.emission[j].T[X[:, j]])


def as_chain(model: Any, p: int) -> Chain:
    if hasattr(model, "start_"):
        K, M = model.emission_.shape[-2:]
        return Chain(
            model.start_,
            np.broadcast_to(model.transition_, (p - 1, K, K)),
            np.broadcast_to(model.emission_, (p, K, M)),
        )
    theta, alpha, r = model.allele_freq_, model.cluster_weights_, model.jump_prob_[1:, None, None]
    K = theta.shape[1]
    move, emit = (1 - r) * np.eye(K) + r * alpha[1:, None, :], np.stack([1 - theta, theta], axis=2)
    if type(model).__name__ == "HaplotypeHMM":
        return Chain(alpha[0], move, emit)
    both = np.einsum("jka,jlb->jklab", emit, emit).reshape(p, K * K, 4)
    pairs = np.einsum("jab,jcd->jacbd", move, move).reshape(p - 1, K * K, K * K)
    return Chain(np.kron(alpha[0], alpha[0]), pairs, both @ np.eye(3)[[0, 1, 1, 2]])


def messages(chain: Chain, X: Array) -> tuple[Array, Array, Array]:
    """Forward messages before each site emits and backward ones after it, (p, n, S); and log-likelihoods."""
    (n, p), S = X.shape, len(chain.start)
    forward, backward, log_likelihood = np.empty((p, n, S)), np.ones((p, n, S)), np.zeros(n)
    forward[0] = chain.start
    for j in range(p):
        filtered = forward[j] * chain.likelihoods(X, j)
        total = filtered.sum(axis=1, keepdims=True)
        log_likelihood += np.log(total[:, 0])
        if j + 1 < p:
            forward[j + 1] = filtered / total @ chain.transition[j]
    for j in range(p - 1, 0, -1):
        message = (backward[j] * chain.likelihoods(X, j)) @ chain.transition[j - 1].T
        backward[j - 1] = message / message.sum(axis=1, keepdims=True)
    return forward, backward, log_likelihood


def _normalised(masses: Array) -> Array:
    return np.asarray(masses / masses.sum(axis=-1, keepdims=True))


def conditionals(chain: Chain, X: Array) -> Array:
    forward, backward, _ = messages(chain, X)
    return _normalised((forward * backward) @ chain.emission).transpose(1, 0, 2)


def posteriors(chain: Chain, X: Array) -> Array:
    forward, backward, _ = messages(chain, X)
    emitted = np.array([chain.likelihoods(X, j) for j in range(X.shape[1])])
    return _normalised(forward * backward * emitted).transpose(1, 0, 2)


def transition_counts(chain: Chain, X: Array) -> Array:
    """(p - 1, S, S): the expected number of rows that make each move."""
    forward, backward, _ = messages(chain, X)
    counts = np.empty(chain.transition.shape)
    for j, move in enumerate(chain.transition):
        before, after = forward[j] * chain.likelihoods(X, j), backward[j + 1] * chain.likelihoods(X, j + 1)
        counts[j] = move * ((before / ((before @ move) * after).sum(axis=1, keepdims=True)).T @ after)
    return counts


def baum_welch_step(chain: Chain, X: Array) -> tuple[Array, Array, Array]:
    """One pass for parameters that all sites share."""
    states = posteriors(chain, X)
    emitted = np.stack([states[v == X].sum(axis=0) for v in range(chain.emission.shape[2])], axis=1)
    return (
        _normalised(states[:, 0].sum(axis=0)),
        _normalised(transition_counts(chain, X).sum(axis=0)),
        _normalised(emitted),
    )


def enumerate_rows(chain: Chain) -> Array:
    """The probability of every row, with one axis a site, by summing over every path."""
    p, S, M = chain.emission.shape
    joint = np.zeros((M,) * p)
    for path in itertools.product(range(S), repeat=p):
        mass = chain.start[path[0]] * np.prod(
            [chain.transition[j, path[j], path[j + 1]] for j in range(p - 1)]
        )
        for j in range(p):
            mass = np.multiply.outer(mass, chain.emission[j, path[j]])
        joint += mass
    return joint


def python_conditionals(
    start: list[float], move: list[list[float]], emit: list[list[float]], row: list[int]
) -> list[list[float]]:
    """One row's conditionals, with no NumPy."""
    states, forward = range(len(start)), [start]
    for code in row[:-1]:
        filtered = [forward[-1][k] * emit[k][code] for k in states]
        total = sum(filtered)
        forward.append([sum(filtered[k] * move[k][to] for k in states) / total for to in states])
    backward, out = [1.0 for _ in states], []
    for message, code in zip(forward[::-1], row[::-1], strict=True):
        masses = [sum(message[k] * backward[k] * emit[k][v] for k in states) for v in range(len(emit[0]))]
        out.append([mass / sum(masses) for mass in masses])
        after = [backward[k] * emit[k][code] for k in states]
        total = sum(after)
        backward = [sum(move[k][to] * after[to] for to in states) / total for k in states]
    return out[::-1]
