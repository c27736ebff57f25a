"""`tpcm gwas` at the density of sequence data, beside `plink2 --glm` and then `susie` on each locus."""

import argparse
import sys
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
from bed_reader import to_bed

from bench.blas import require_tuned_blas
from bench.common import Array, measure, print_table
from bench.sequenced import DENSE_LENGTH, additive_trait, sequence

GENOME_WIDE = 5e-8


def _write_loci(path: Path, X: Array, y: Array, chromosome: Array, scan: Path) -> int:
    """A locus is the 1 Mb of a chromosome with a significant variant. The layout is that of `susie_windows.R`."""
    loci = np.unique(chromosome[pd.read_csv(scan, sep="\t").P < GENOME_WIDE])
    is_kept = np.isin(chromosome, loci)
    first, last = (np.searchsorted(chromosome[is_kept], loci, side) for side in ("left", "right"))
    parts = [[len(y), is_kept.sum(), len(loci)], X[:, is_kept].T, np.tile(y, len(loci)), first + 1, last]
    with open(path, "wb") as file:
        for part in parts:
            np.asarray(part, dtype=float).tofile(file)
    return len(loci)


def compare(folder: Path, people: int, chromosomes: int, causes: int) -> None:
    calls, positions = zip(
        *(sequence(people, DENSE_LENGTH, k + 1, 0.01) for k in range(chromosomes)), strict=True
    )
    X, chromosome = np.hstack(calls), np.repeat(np.arange(chromosomes) + 1, list(map(len, positions)))
    y, ids = additive_trait(X, causes, np.random.default_rng(0)).y, [f"s{i}" for i in range(people)]
    sites = {"chromosome": chromosome.astype(str), "bp_position": np.hstack(positions)}
    to_bed(folder / "g.bed", X, {"fid": ids, "iid": ids, **sites})
    pd.DataFrame({"#FID": ids, "IID": ids, "Y": y}).to_csv(folder / "y", sep="\t", index=False)
    flags = ["--bfile", folder / "g", "--pheno", folder / "y", "--threads", 2, "--out", folder / "out"]
    scan = measure("plink2", *flags, "--glm", "allow-no-covars").seconds
    loci = _write_loci(folder / "loci", X, y, chromosome, folder / "out.Y.glm.linear")
    susie = measure("Rscript", Path(__file__).with_name("susie_windows.R"), folder / "loci").seconds
    ours = measure(sys.executable, "-m", "tpcm", "gwas", *flags, "--no-plots").seconds
    times = [f"{value:.1f} s" for value in (scan, susie, ours)]
    header = ["people", "variants", "loci", "plink2 --glm", "susie", "tpcm gwas", "ratio"]
    print_table(header, [[people, X.shape[1], loci, *times, f"{ours / (scan + susie):.2f}"]])


if __name__ == "__main__":
    options = argparse.ArgumentParser(description=__doc__)
    options.add_argument("--people", type=int, default=5000)
    options.add_argument("--chromosomes", type=int, default=6, help="of 1 Mb each")
    options.add_argument("--causes", type=int, default=12)
    args = options.parse_args()
    for peer in ("plink2", "Rscript"):
        require_tuned_blas(peer)
    with tempfile.TemporaryDirectory() as temporary:
        compare(Path(temporary), args.people, args.chromosomes, args.causes)
