"""`tpcm demo`: the paper's primary simulation and a small cohort, with the findings beside the truth."""

import argparse
import time
from pathlib import Path

import numpy as np

from tpcm import datasets, gwas
from tpcm.io import write_bed, write_tsv
from tpcm.methods import TowerOmnibus
from tpcm.models import DiscreteHMM

_CHROMOSOMES, _SPACING = 4, 4000


def _primary(folder: Path, seed: int) -> None:
    X, y, truth = datasets.make_primary(random_state=seed)
    print(
        f"The primary simulation: {len(X)} rows, {X.shape[1]} binary variables, {truth.sum()} of which matter.\n"
    )
    started = time.perf_counter()
    result = TowerOmnibus(x_model=DiscreteHMM(5), random_state=seed).fit(X, y).result_
    elapsed, selected = time.perf_counter() - started, result.select()
    print(f"{'variable':10}{'p-value':>9}  {'selected':10}truth")
    for j in np.argsort(result.pvalues):
        if selected[j] or truth[j]:
            found = "yes" if selected[j] else "no"
            print(
                f"{result.names[j]:10}{result.pvalues[j]:9.1e}  {found:10}{'matters' if truth[j] else 'null'}"
            )
    print(
        f"\nFound {np.sum(selected & truth)} of {truth.sum()}, with {np.sum(selected & ~truth)} false, at a false "
        f"discovery rate of 0.1, in {elapsed:.1f} s.\n"
    )
    write_tsv(result.to_columns(), folder / "primary.tsv")


def _cohort(folder: Path, seed: int) -> None:
    X, y, truth = datasets.make_cohort(random_state=seed)
    n, p = X.shape
    print(f"A simulated cohort: {n} people, {p} variants, {truth.sum()} of them causal.\n")
    chromosome, place = np.divmod(np.arange(p), p // _CHROMOSOMES)
    chromosome, position, people = chromosome + 1, (place + 1) * _SPACING, [f"id{i}" for i in range(n)]
    write_bed(folder / "cohort", X, chromosome, position, iid=people)
    write_tsv({"#IID": people, "TRAIT": y}, folder / "cohort.pheno")
    result = gwas.run(bfile=folder / "cohort", pheno=folder / "cohort.pheno", out=folder / "gwas", seed=seed)[
        "TRAIT"
    ]
    groups, chosen = result.groups, result.variants["selected"] == 1
    same = groups["chromosome"].astype(int)[:, None] == chromosome[truth]
    holds = (
        same & (groups["start"][:, None] <= position[truth]) & (position[truth] <= groups["end"][:, None])
    ).any(axis=1)
    print(f"{'resolution':16}{'selected':>9}  holding a causal variant")
    signals = result.variants["signal"]
    holding = len(np.unique(signals[truth & ~np.isnan(signals)]))
    print(f"{'signals':16}{int(np.nan_to_num(signals).max()):9}  {holding}")
    print(f"{'single variants':16}{chosen.sum():9}  {np.sum(chosen & truth)}")
    for kb in np.unique(groups["group_kb"]):
        chosen = (groups["group_kb"] == kb) & (groups["selected"] == 1)
        print(f"{f'{kb:g} kb':16}{chosen.sum():9}  {np.sum(chosen & holds)}")
    print(f"\nIn {folder}: {', '.join(path.name for path in result.files)}")
    if not any(path.suffix == ".png" for path in result.files):
        print("The plots need matplotlib: install tpcm with its 'plots' extra.")


def run(args: argparse.Namespace) -> None:
    folder = Path(args.out)
    folder.mkdir(parents=True, exist_ok=True)
    _primary(folder, args.seed)
    _cohort(folder, args.seed)
