"""Cohorts at the density of sequence data: susieR's example genotypes, and coalescent ones with no thinning."""

import subprocess
from pathlib import Path

import numpy as np

from bench.cohorts import Cohort, Trait, standardised, unrelated_cohort
from bench.common import Array

SUSIE_EXAMPLES = ("N3finemapping", "N2finemapping")
DENSE_PEOPLE, DENSE_CHROMOSOMES, DENSE_LENGTH = 3000, 3, 1e6
Z_RANGE = (4, 10)


def susie_example(folder: Path, name: str) -> tuple[Cohort, list[Trait]]:
    """With the traits that the package gives."""
    folder.mkdir(parents=True, exist_ok=True)
    path = folder / f"{name}.doubles"
    subprocess.run(["Rscript", Path(__file__).with_name("susie_data.R"), name, path], check=True)
    values = np.fromfile(path)
    path.unlink()
    n, p, n_traits, chromosome = values[:4].astype(int)
    position, centred, Y, effects = np.split(values[4:], np.cumsum([p, n * p, n * n_traits]))
    centred = centred.reshape(p, n).T
    # The package fills a missing call with the mean. Every method gets the nearest whole call in its place.
    X = np.rint(centred - centred.min(axis=0)).astype(np.int8)
    traits = [
        Trait(y, np.flatnonzero(matters), matters)
        for y, matters in zip(Y.reshape(n_traits, n), effects.reshape(n_traits, p) != 0, strict=True)
    ]
    return unrelated_cohort(folder / name, X, np.full(p, chromosome), position.astype(int), (10, 100)), traits


def sequence(people: int, length: float, seed: int, least_frequency: float = 0) -> tuple[Array, Array]:
    """Counts of the minor allele at every variant of at least that frequency, and the positions."""
    import msprime

    trees = msprime.sim_ancestry(
        people, population_size=1e4, sequence_length=length, recombination_rate=1e-8, random_seed=seed
    )
    trees = msprime.sim_mutations(trees, rate=1.25e-8, model="binary", random_seed=seed)
    columns, positions = [], []
    for variant in trees.variants(copy=False):
        calls = (variant.genotypes[::2] + variant.genotypes[1::2]).astype(np.int8)
        calls = 2 - calls if calls.mean() > 1 else calls
        if calls.any() and calls.mean() / 2 >= least_frequency:
            columns.append(calls)
            positions.append(int(variant.position) + 1)
    return np.array(columns).T, np.array(positions)


def dense_cohort(folder: Path) -> Cohort:
    """Every variant with a minor allele frequency of 1% or more, which is about one in 430 bases."""
    numbers = np.arange(1, DENSE_CHROMOSOMES + 1)
    calls, positions = zip(*(sequence(DENSE_PEOPLE, DENSE_LENGTH, k, 0.01) for k in numbers), strict=True)
    chromosome = numbers.repeat(list(map(len, positions)))
    return unrelated_cohort(folder / "dense", np.hstack(calls), chromosome, np.hstack(positions), (10, 100))


def additive_trait(X: Array, n_causes: int, rng: np.random.Generator) -> Trait:
    """Each cause has a random sign, and a z that would be uniform on `Z_RANGE` if it stood alone."""
    n, p = X.shape
    causes = rng.choice(p, n_causes, replace=False)
    z = rng.uniform(*Z_RANGE, n_causes) * rng.choice([-1, 1], n_causes)
    y = standardised(X[:, causes]) @ z / np.sqrt(n) + rng.standard_normal(n)
    return Trait(y, causes, np.isin(np.arange(p), causes))
