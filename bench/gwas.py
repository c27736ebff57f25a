"""`tpcm gwas` beside `plink2 --glm` on a coalescent cohort: time, memory, power and false findings."""

import argparse
import shutil
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from bench.blas import require_tuned_blas
from bench.common import Array, Usage, coalescent, measure, parser, print_table, repeat, run_parts
from tpcm.io import write_bed

PEOPLE, CHROMOSOMES, VARIANTS_EACH, CAUSAL, COVARIATES = 20_000, 20, 5000, 100, 10
HERITABILITY = 0.5


def _chromosome(folder: Path, number: int) -> tuple[Array, Array]:
    """Writes one chromosome with 1% of its calls missing. Returns its causal positions, and their genotypes."""
    rng = np.random.default_rng(number)
    X, positions = coalescent(PEOPLE, VARIANTS_EACH, number)
    causal = np.sort(rng.choice(VARIANTS_EACH, CAUSAL // CHROMOSOMES, replace=False))
    genotypes = X[:, causal]
    X.T.ravel()[rng.integers(X.size, size=X.size // 100)] = -1
    ids = [f"v{number}_{j}" for j in range(VARIANTS_EACH)]
    write_bed(
        folder / f"chr{number}",
        X,
        np.full(VARIANTS_EACH, number),
        positions,
        ids,
        [f"id{i}" for i in range(PEOPLE)],
    )
    return np.array(ids)[causal], genotypes


def simulate(folder: Path) -> None:
    """Kept between runs, since it takes minutes."""
    if (folder / "causal.txt").exists():
        return
    folder.mkdir(parents=True, exist_ok=True)
    ids, genotypes = zip(*repeat(_chromosome, range(1, CHROMOSOMES + 1), folder), strict=True)
    rng, X = np.random.default_rng(0), np.hstack(genotypes)
    signal = (X / X.std(axis=0)) @ rng.choice([-1, 1], CAUSAL)
    covariates = pd.DataFrame(rng.standard_normal((PEOPLE, COVARIATES))).add_prefix("C")
    y = signal / signal.std() * np.sqrt(HERITABILITY) + rng.standard_normal(PEOPLE) * np.sqrt(
        1 - HERITABILITY
    )
    people = pd.read_csv(folder / "chr1.fam", sep=r"\s+", header=None, usecols=[0, 1], names=["#FID", "IID"])
    people.assign(Y=y + 0.1 * covariates.sum(axis=1)).to_csv(folder / "trait.tsv", sep="\t", index=False)
    people.join(covariates).to_csv(folder / "covariates.tsv", sep="\t", index=False)
    with open(folder / "all.bed", "wb") as bed, open(folder / "all.bim", "wb") as bim:
        for number in range(1, CHROMOSOMES + 1):
            bed.write((folder / f"chr{number}.bed").read_bytes()[0 if number == 1 else 3 :])
            bim.write((folder / f"chr{number}.bim").read_bytes())
    shutil.copy(folder / "chr1.fam", folder / "all.fam")
    for path in folder.glob("chr*"):
        path.unlink()
    (folder / "causal.txt").write_text("\n".join(np.concatenate(ids)))


def _flags(folder: Path, name: str) -> list[Any]:
    files = ["--bfile", folder / "all", "--pheno", folder / "trait.tsv", "--covar", folder / "covariates.tsv"]
    return [*files, "--threads", 2, "--out", folder / name]


def _ours(folder: Path, *more: Any) -> Usage:
    return measure(sys.executable, "-m", "tpcm", "gwas", *_flags(folder, "ours"), "--memory", 2000, *more)


def _findings(folder: Path) -> Iterator[list[Any]]:
    variants, groups = (pd.read_csv(folder / f"ours.{name}.tsv", sep="\t") for name in ("variants", "groups"))
    variants["causal"] = variants.variant_id.isin((folder / "causal.txt").read_text().split())
    marginal = pd.read_csv(folder / "plink.Y.glm.linear", sep="\t").set_index("ID").P.astype(float)
    variants["plink"] = variants.variant_id.map(marginal) < 5e-8
    sets = pd.read_csv(folder / "ours.signals.tsv", sep="\t").variant_ids.str.split(",")
    causes = set(variants.variant_id[variants.causal])
    false, power = sum(map(causes.isdisjoint, sets)), len(causes.intersection(sets.sum())) / len(causes)
    yield ["signal", len(sets), false, f"{false / len(sets):.3f}", f"{power:.2f}", "", ""]
    for kb in (0, *groups.group_kb.unique()):
        table = variants
        if kb:
            bins = variants.groupby([variants.chromosome, variants.base_pair_location // (kb * 1000)])
            here = groups[groups.group_kb == kb]
            table = (
                bins[["causal", "plink"]]
                .any()
                .join(
                    here.set_index(
                        [here.chromosome, (here.start // (kb * 1000)).rename("base_pair_location")]
                    ).selected
                )
            )
        ours = table.selected == 1
        false = np.sum(ours & ~table.causal)
        yield [
            f"{kb:g} kb" if kb else "variant",
            ours.sum(),
            false,
            f"{false / max(ours.sum(), 1):.3f}",
            f"{ours[table.causal].mean():.2f}",
            table.plink.sum(),
            np.sum(table.plink & ~table.causal),
        ]


def plink(args: argparse.Namespace) -> None:
    require_tuned_blas("plink2")
    simulate(args.folder)
    theirs, ours = (
        measure("plink2", *_flags(args.folder, "plink"), "--glm", "hide-covar"),
        _ours(args.folder),
    )
    rows = (
        [name, f"{run.seconds:.1f} s", f"{run.seconds / theirs.seconds:.2f}", f"{run.peak_mib:.0f} MiB"]
        for name, run in (("plink2 --glm", theirs), ("tpcm gwas", ours))
    )
    print_table(["program", "time", "ratio", "peak memory"], rows)
    header = [
        "resolution",
        "findings",
        "false",
        "FDP",
        "power",
        "PLINK's hits at 5e-8",
        "with no causal variant",
    ]
    print_table(header, _findings(args.folder))


if __name__ == "__main__":
    PARTS = {part.__name__: part for part in (plink,)}
    options = parser(__doc__, PARTS)
    options.add_argument(
        "--folder", type=Path, default=Path("bench/out/cohort"), help="for 600 MB of genotypes"
    )
    run_parts(options, PARTS)
