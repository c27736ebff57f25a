"""The mixed model of `tpcm gwas` on the mice: beside GEMMA's, and on traits with no cause. It needs gemma."""

import argparse
import subprocess
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

import tpcm
from bench.cohorts import Cohort, coalescent_cohort, mouse_cohort, noise, standardised, unrelated_cohort
from bench.common import Array, parser, print_table, run_parts
from bench.findings import timed
from tpcm.io import write_bed


def _inflation(pvalues: Array) -> float:
    return float(stats.chi2.isf(np.nanmedian(pvalues), 1) / stats.chi2.isf(0.5, 1))


def _gemma(cohort: Cohort, y: Array, folder: Path) -> Array:
    """Score tests' z. Each chromosome has its own kinship matrix, from all variants on the others."""
    rows, z = np.flatnonzero(~np.isnan(y)), np.full(cohort.X.shape[1], np.nan)
    x = standardised(cohort.X[rows].astype(float))
    products, names = x @ x.T, [f"id{i}" for i in rows]
    np.savetxt(folder / "y.txt", y[rows])
    for chromosome in np.unique(cohort.chromosome):
        here = np.flatnonzero(cohort.chromosome == chromosome)
        calls = cohort.X[np.ix_(rows, here)]
        write_bed(
            folder / "one", calls, cohort.chromosome[here], cohort.position[here], here.astype(str), names
        )
        kinship = (products - x[:, here] @ x[:, here].T) / (x.shape[1] - len(here))
        np.savetxt(folder / "k.txt", kinship, "%.6f")
        command = "gemma -bfile one -p y.txt -k k.txt -lmm 3 -outdir . -o one"
        subprocess.run(command.split(), cwd=folder, check=True, capture_output=True)
        table = pd.read_csv(folder / "one.assoc.txt", sep="\t")
        z[table.rs] = np.sign(table.beta) * stats.norm.isf(table.p_score / 2)
    return z


def _agreements(args: argparse.Namespace) -> Iterator[list[Any]]:
    folder = args.folder / "gemma"
    cohort = mouse_cohort(folder, args.mice, n_components=0)
    measured = pd.read_csv(f"{args.mice}.pheno", sep=r"\s+")
    for name in args.names:
        y = measured[name].to_numpy(float)
        present = np.where(np.isnan(y), -9, y)
        (result,), ours = timed(lambda y=present: cohort.analyse([y], folder / "ours"))
        z, theirs = timed(lambda y=y: _gemma(cohort, y, folder))
        table = pd.DataFrame(result.variants).assign(gemma=z).dropna(subset=["gemma", "mixed_beta"])
        mixed = table.mixed_beta / table.mixed_standard_error
        marginal = table.marginal_beta / table.marginal_standard_error
        yield [
            name,
            *(f"{np.corrcoef(each, table.gemma)[0, 1]:.3f}" for each in (mixed, marginal)),
            f"{mixed.std() / table.gemma.std():.2f}",
            f"{mixed.abs().max():.1f}, {table.gemma.abs().max():.1f}",
            f"{ours:.1f}, {theirs:.0f}",
        ]


def gemma(args: argparse.Namespace) -> None:
    header = ["trait", "correlation of z with GEMMA's", "the marginal scan's", "ratio of the z's spreads"]
    print_table([*header, "largest z: ours, GEMMA's", "CPU seconds: whole run, GEMMA"], _agreements(args))


def _null_rows(name: str, cohort: Cohort, args: argparse.Namespace) -> Iterator[list[Any]]:
    """The causes, if any, lie on the odd chromosomes, and the even ones are read."""
    is_odd = cohort.chromosome % 2 == 1
    for label, genetic, home, cases in (
        ("noise", 0, 0, 0),
        ("40% from the home", 0, 0.4, 0),
        ("and 30% from 100 causes", 0.3, 0.4, 0),
        ("10% cases, 40% from the home", 0, 0.4, 0.1),
    ):
        traits = []
        for seed in range(args.seed, args.seed + args.traits):
            rng = np.random.default_rng(seed)
            causes = standardised(cohort.X[:, rng.choice(np.flatnonzero(is_odd), 100, replace=False)])
            y = np.sqrt(genetic) * standardised(causes @ rng.standard_normal(100))
            y += np.sqrt(1 - genetic) * noise(cohort, home / (1 - genetic), rng)
            traits.append(y > np.quantile(y, 1 - cases) if cases else y)
        results: list[tpcm.gwas.GwasResult] = cohort.analyse(traits, cohort.prefix.with_name("ours"))
        mixed, marginal = (
            np.concatenate([result.variants[column][~is_odd] for result in results])
            for column in ("mixed_p_value", "marginal_p_value")
        )
        tail = np.mean(mixed[~np.isnan(mixed)] < 1e-3)
        yield [name, label, f"{_inflation(mixed):.3f}", f"{tail:.4f}", f"{_inflation(marginal):.2f}"]


def _among_strangers(siblings: Cohort) -> Cohort:
    """Three families in four keep only one child."""
    kept = (np.unique(siblings.home, return_inverse=True)[1] % 4 == 0) | (
        np.diff(siblings.home, prepend=-1) > 0
    )
    layout = (siblings.chromosome, siblings.position, siblings.group_kb)
    return replace(
        unrelated_cohort(siblings.prefix.with_name("mix"), siblings.X[kept], *layout, n_components=3),
        home=siblings.home[kept],
    )


def null(args: argparse.Namespace) -> None:
    cohorts = {
        "mice": mouse_cohort(args.folder / "mixed", args.mice, n_components=0),
        "siblings": coalescent_cohort(args.folder / "mixed", "siblings", 2000),
        "siblings among strangers": _among_strangers(
            coalescent_cohort(args.folder / "mix", "siblings", 4000)
        ),
    }
    rows = (row for name, cohort in cohorts.items() for row in _null_rows(name, cohort, args))
    print_table(["cohort", "trait", "inflation", "p < 0.001", "the marginal scan's inflation"], rows)


if __name__ == "__main__":
    PARTS = {part.__name__: part for part in (gemma, null)}
    options = parser(__doc__, PARTS)
    options.add_argument("--folder", type=Path, default=Path("bench/out/signals"))
    options.add_argument("--names", nargs="+", default=["CD8"], help="of the mice's traits")
    options.add_argument("--traits", type=int, default=20)
    options.add_argument("--seed", type=int, default=0, help="of the first trait")
    run_parts(options, PARTS)
