import numpy as np
from scipy import stats

import tpcm

KINDS = ["shared", "per_site", "haplotype", "genotype"]


def random_hmm(kind, K, p, seed=0, M=3):
    rng = np.random.default_rng(seed)
    if kind in ("haplotype", "genotype"):
        cls = tpcm.HaplotypeHMM if kind == "haplotype" else tpcm.GenotypeHMM
        freq = rng.beta(0.5, 0.5, (p, K)).clip(0.01, 0.99)
        return cls.from_parameters(freq, rng.dirichlet(np.full(K, 2.0), p), rng.uniform(0.01, 0.5, p))
    moves, emissions = ((p - 1, K), (p, K)) if kind == "per_site" else (K, K)
    transition = 0.5 * np.eye(K) + 0.5 * rng.dirichlet(np.ones(K), moves)
    return tpcm.DiscreteHMM.from_parameters(
        rng.dirichlet(np.ones(K)), transition, rng.dirichlet(np.ones(M), emissions), p
    )


def with_gaps(X, share=0.1, seed=0, gap=-1):
    return np.where(np.random.default_rng(seed).random(X.shape) < share, gap, X)


def ar1(p, rho=0.5):
    return tpcm.Gaussian.from_parameters(
        np.zeros(p), rho ** np.abs(np.subtract.outer(np.arange(p), np.arange(p)))
    )


def assert_rate_at_most(hits, trials, level):
    """Fails one time in a thousand if the true rate is `level`."""
    assert hits <= stats.binom.isf(0.001, trials, level), f"{hits} of {trials} at level {level}"


def assert_frequencies(counts, probabilities):
    """Each cell within its binomial error, at one in a thousand over all cells."""
    counts, probabilities = np.ravel(counts), np.ravel(probabilities)
    low, high = stats.binom.interval(1 - 0.001 / len(counts), counts.sum(), probabilities.clip(0, 1))
    assert ((low <= counts) & (counts <= high)).all()


def joint_counts(codes, alphabet):
    codes = codes.reshape(-1, codes.shape[-1]).astype(int)
    shape = (alphabet,) * codes.shape[1]
    return np.bincount(np.ravel_multi_index(codes.T, shape), minlength=np.prod(shape)).reshape(shape)
