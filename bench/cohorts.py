"""Cohorts and traits for the genome-wide benchmarks of signals and of null traits."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from sklearn.utils.extmath import randomized_svd

import tpcm
from bench.common import Array, read_mice
from tpcm.io import write_bed

PEOPLE, CHROMOSOMES, VARIANTS_EACH, SPACING = 8000, 10, 1000, 3000
POPULATIONS, SIBLINGS = 4, 4


@dataclass(frozen=True)
class Cohort:
    """Its files are `prefix`.bed, .bim, .fam and .covar."""

    prefix: Path
    X: Array
    chromosome: Array
    position: Array
    components: Array  # the first principal ones, which every program is given
    home: Array  # a label for each row
    causes: int  # of a sparse trait
    group_kb: tuple[int, ...]

    def write_traits(self, traits: Sequence[Array], stem: Path) -> Path:
        """As columns T0, T1 and so on, with 1 and 2 for controls and cases."""
        columns = {f"T{k}": y + 1 if y.dtype == bool else y for k, y in enumerate(traits)}
        return _write_table(columns, stem.with_suffix(".pheno"))

    def analyse(self, traits: Sequence[Array], stem: Path, **settings: Any) -> list[tpcm.gwas.GwasResult]:
        files = {"bfile": self.prefix, "pheno": self.write_traits(traits, stem), "out": stem}
        files |= {"covar": self.prefix.with_suffix(".covar")} if self.components.size else {}
        results = tpcm.gwas.run(**files, group_kb=self.group_kb, plots=False, threads=1, **settings)
        for path in {path for result in results.values() for path in result.files}:
            path.unlink()
        return list(results.values())


def _write_table(columns: dict[str, Array], path: Path) -> Path:
    table = pd.DataFrame(columns)
    names = [f"id{i}" for i in range(len(table))]
    pd.DataFrame({"#FID": names, "IID": names}).join(table).to_csv(path, sep="\t", index=False)
    return path


def _stored(prefix: Path, X: Array, chromosome: Array, position: Array, n_components: int) -> Array:
    """Writes the files, and returns the principal components."""
    components = np.empty((len(X), 0))
    if n_components:
        x = X[:, ::3].astype(np.float32)
        x = (x - x.mean(axis=0)) / np.maximum(x.std(axis=0), 0.1)
        components = randomized_svd(x, n_components, random_state=0)[0].round(6).astype(float)
        _write_table({f"PC{k}": own for k, own in enumerate(components.T, 1)}, prefix.with_suffix(".covar"))
    people = [f"id{i}" for i in range(len(X))]
    write_bed(prefix, X, chromosome, position, [f"v{j}" for j in range(X.shape[1])], people)
    prefix.with_suffix(".fam").write_text("".join(f"{name} {name} 0 0 0 -9\n" for name in people))
    return components


def unrelated_cohort(
    prefix: Path,
    X: Array,
    chromosome: Array,
    position: Array,
    group_kb: tuple[int, ...],
    n_components: int = 0,
) -> Cohort:
    """Each person has a home of their own. It is not for `make_trait`."""
    prefix.parent.mkdir(parents=True, exist_ok=True)
    components = _stored(prefix, X, chromosome, position, n_components)
    return Cohort(prefix, X, chromosome, position, components, np.arange(len(X)), causes=0, group_kb=group_kb)


def _simulate_chromosome(seed: int) -> tuple[Array, Array]:
    """(haplotypes, variants), and the positions. The populations parted 400 generations ago, so F_ST is 0.02."""
    import msprime

    history = msprime.Demography.isolated_model([1e4] * (POPULATIONS + 1))
    history.add_population_split(400, derived=list(range(POPULATIONS)), ancestral=POPULATIONS)
    trees = msprime.sim_ancestry(
        dict.fromkeys(range(POPULATIONS), PEOPLE // POPULATIONS),
        demography=history,
        sequence_length=VARIANTS_EACH * SPACING,
        recombination_rate=1e-8,
        random_seed=seed,
    )
    trees = msprime.sim_mutations(trees, 1.5 / (4e4 * 4.6 * SPACING), model="binary", random_seed=seed)
    common = [
        (variant.genotypes.astype(np.int8), int(variant.position) + 1)
        for variant in trees.variants(copy=False)
        if 0.01 <= variant.genotypes.mean() <= 0.99
    ]
    kept = np.sort(np.random.default_rng(seed).choice(len(common), VARIANTS_EACH, replace=False))
    return np.array([common[j][0] for j in kept]).T, np.array([common[j][1] for j in kept])


def _haplotypes(folder: Path) -> tuple[Array, Array, Array]:
    """With the chromosomes and positions. They are kept between runs, beside the folder."""
    folder.mkdir(parents=True, exist_ok=True)
    path = folder.parent / "haplotypes.npz"
    if not path.exists():
        haplotypes, positions = zip(*map(_simulate_chromosome, range(1, CHROMOSOMES + 1)), strict=True)
        np.savez(path, haplotypes=np.hstack(haplotypes), positions=np.hstack(positions))
    with np.load(path) as stored:
        return stored["haplotypes"], np.arange(1, CHROMOSOMES + 1).repeat(VARIANTS_EACH), stored["positions"]


def _children(haplotypes: Array) -> Array:
    """Neighbouring people are couples. The chromosomes are short, so each is handed down whole."""
    rng, X = np.random.default_rng(0), np.zeros((PEOPLE, haplotypes.shape[1]), dtype=np.int8)
    mothers = (np.arange(PEOPLE) // SIBLINGS) * SIBLINGS
    for own in np.split(np.arange(X.shape[1]), CHROMOSOMES):
        for parents in (mothers, mothers + 1):
            X[:, own] += haplotypes[np.ix_(2 * parents + rng.integers(2, size=PEOPLE), own)]
    return X


def coalescent_cohort(folder: Path, kind: str = "strangers", people: int = PEOPLE) -> Cohort:
    """Of strangers, siblings or twins; or of strangers whose variants are unlinked."""
    haplotypes, chromosome, position = _haplotypes(folder)
    X, home = haplotypes[::2] + haplotypes[1::2], np.arange(PEOPLE)
    if kind == "siblings":
        X, home = _children(haplotypes), home // SIBLINGS
    elif kind == "twins":
        X, home = X[::2].repeat(2, axis=0), home // 2
    elif kind == "unlinked":
        X = np.random.default_rng(0).permuted(X, axis=0)
    # Whole homes, from every population.
    kept = np.arange(PEOPLE) // SIBLINGS % (PEOPLE // people) == 0
    X, home = X[kept], home[kept]
    components = _stored(folder / kind, X, chromosome, position, POPULATIONS - 1)
    return Cohort(folder / kind, X, chromosome, position, components, home, causes=40, group_kb=(10, 100))


def mouse_cohort(folder: Path, prefix: Path, n_components: int = 10) -> Cohort:
    """Litter-mates share a home."""
    folder.mkdir(parents=True, exist_ok=True)
    X, chromosome, position = read_mice(prefix)
    order = np.lexsort((position, chromosome))
    order = order[X.std(axis=0)[order] > 0]
    X, chromosome, position = X[:, order], chromosome[order], position[order]
    parents = np.loadtxt(prefix.with_suffix(".fam"), usecols=(2, 3), dtype=str)
    home = np.unique(parents, axis=0, return_inverse=True)[1].ravel()
    own = folder / f"mice{n_components}"
    components = _stored(own, X, chromosome, position, n_components)
    return Cohort(own, X, chromosome, position, components, home, causes=15, group_kb=(2000, 20_000))


def standardised(values: Array) -> Array:
    return np.asarray((values - values.mean(axis=0)) / np.maximum(values.std(axis=0), 1e-12))


def noise(cohort: Cohort, shared: float, rng: np.random.Generator) -> Array:
    """Of variance 1, with that share from the home."""
    of_home = rng.standard_normal(cohort.home.max() + 1)[cohort.home]
    return np.asarray(np.sqrt(shared) * of_home + np.sqrt(1 - shared) * rng.standard_normal(len(cohort.X)))


class Trait(NamedTuple):
    y: Array
    causes: Array  # the sparse ones, which are counted when they are found
    matters: Array  # a mask of those and the background's; a finding that holds none of them is false


SETTINGS = ("sparse", "polygenic", "dominance", "5% cases", "families")


def make_trait(cohort: Cohort, setting: str, seed: int) -> Trait:
    """Normal effects with a mean chi-square of 30, or of 120 on the liability for cases."""
    rng, (n, p) = np.random.default_rng([seed, SETTINGS.index(setting)]), cohort.X.shape
    causes, matters = rng.choice(p, cohort.causes, replace=False), np.zeros(p, dtype=bool)
    x, matters[causes] = cohort.X[:, causes].astype(float), True
    if setting == "dominance":
        # In turn: dominant, recessive, and heterozygotes apart from both homozygotes.
        x = np.stack([x >= 1, x == 2, x == 1])[np.arange(len(causes)) % 3, :, np.arange(len(causes))].T * 1.0
    share = 30 / n * (4 if setting == "5% cases" else 1)
    y = standardised(x) @ rng.normal(0, np.sqrt(share), len(causes))
    left = max(1 - share * len(causes), 0.2)
    if setting == "polygenic":
        small = rng.choice(p, 500, replace=False)
        y += np.sqrt(0.25) * standardised(standardised(cohort.X[:, small]) @ rng.standard_normal(500))
        left, matters[small] = left - 0.25, True
    y += np.sqrt(left) * noise(cohort, 0.5 * (setting == "families"), rng)
    y += 0.3 * standardised(cohort.components[:, 0])
    return Trait(y > np.quantile(y, 0.95) if setting == "5% cases" else y, causes, matters)
