"""`tpcm gwas` at a biobank's size, with many causes, beside `plink2 --glm` on its fastest path."""

import argparse
import sys
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from bench.blas import require_tuned_blas
from bench.common import Array, Usage, coalescent, measure, parser, print_table, run_parts
from tpcm.io import pack, unpack
from tpcm.io.genotypes._bed import MAGIC

STRETCH, CHROMOSOMES, COVARIATES, HERITABILITY = 5000, 20, 10, 0.5
# Its best run counts, since a first one can take twice as long.
PLINK_RUNS = 3


class Size(NamedTuple):
    people: int  # a multiple of four
    variants: int
    causes: int
    missing: float = 0.0
    traits: int = 1

    def folder(self, root: Path) -> Path:
        return root / "-".join(map(str, self))


def _stretch(root: Path, people: int) -> tuple[Array, Array]:
    """The packed calls and the positions of one coalescent stretch."""
    path = root / f"stretch{people}.npz"
    if not path.exists():
        X, positions = coalescent(people, STRETCH, 1)
        np.savez(path, packed=pack(X.T), positions=positions)
    with np.load(path) as stored:
        return stored["packed"], stored["positions"]


def _with_gaps(packed: Array, share: float, rng: np.random.Generator) -> Array:
    packed = packed.copy()
    for shift in (0, 2, 4, 6):
        places = rng.integers(packed.size, size=int(share * packed.size))
        packed.ravel()[places] = packed.ravel()[places] & (255 - (3 << shift)) | 1 << shift
    return packed


def _write(root: Path, size: Size) -> None:
    """Every stretch is the first with the people shuffled, so stretches are independent and alike in their LD."""
    folder, rng, count = size.folder(root), np.random.default_rng(0), size.variants // STRETCH
    folder.mkdir(parents=True, exist_ok=True)
    whole, positions = _stretch(root, size.people)
    seen = _with_gaps(whole, size.missing, rng)
    causes = np.array([rng.choice(size.variants, size.causes, replace=False) for _ in range(size.traits)])
    signals, sites = np.zeros((size.traits, size.people)), []
    with open(folder / "all.bed", "wb") as bed:
        bed.write(MAGIC)
        for stretch in range(count):
            order = rng.permutation(whole.shape[1])
            bed.write(seen.take(order, axis=1).data)
            for trait, cause in zip(*np.nonzero(causes // STRETCH == stretch), strict=True):
                x = unpack(whole[causes[trait, cause] % STRETCH, order][None], size.people)[0]
                signals[trait] += rng.choice([-1, 1]) * (x - x.mean()) / x.std()
            chromosome, place = divmod(stretch, -(-count // CHROMOSOMES))
            sites.append(
                pd.DataFrame({"chromosome": chromosome + 1, "at": positions + place * positions[-1]})
            )
    bim = pd.concat(sites, ignore_index=True).assign(id=lambda frame: "v" + frame.index.astype(str), cm=0)
    bim[["chromosome", "id", "cm", "at"]].assign(a="A", b="G").to_csv(
        folder / "all.bim", sep="\t", header=False, index=False
    )
    ids = [f"id{i}" for i in range(size.people)]
    (folder / "all.fam").write_text("".join(f"{name} {name} 0 0 0 -9\n" for name in ids))

    people = pd.DataFrame({"#FID": ids, "IID": ids})
    covariates = pd.DataFrame(rng.standard_normal((size.people, COVARIATES))).add_prefix("C")
    y = np.sqrt(HERITABILITY / size.causes) * signals + 0.1 * covariates.sum(axis=1).to_numpy()
    y += np.sqrt(1 - HERITABILITY) * rng.standard_normal(y.shape)
    traits = pd.DataFrame(y.T).add_prefix("Y").assign(CASES=1 + (y[0] > np.quantile(y[0], 0.95)))
    people.join(traits).to_csv(folder / "traits.tsv", sep="\t", index=False)
    people.join(covariates).to_csv(folder / "covariates.tsv", sep="\t", index=False)
    np.savetxt(folder / "causes.txt", causes[0], fmt="v%d")


def _flags(args: argparse.Namespace, size: Size, traits: list[str]) -> list[Any]:
    """The cohort is kept between runs."""
    folder = size.folder(args.folder)
    if not (folder / "causes.txt").exists():
        # A child's peak memory starts from its parent's, so this process stays small.
        with ProcessPoolExecutor(1) as child:
            child.submit(_write, args.folder, size).result()
    files = [
        "--bfile",
        folder / "all",
        "--covar",
        folder / "covariates.tsv",
        "--pheno",
        folder / "traits.tsv",
    ]
    return [*files, "--pheno-name", *traits, "--threads", 2, "--memory", args.memory, "--out", folder / "out"]


def _size(args: argparse.Namespace, traits: int = 1) -> Size:
    return Size(args.people, args.variants, args.causes, args.missing, traits)


OURS = (sys.executable, "-m", "tpcm", "gwas")


def _signals(folder: Path) -> list[int]:
    """How many, and how many of them are false."""
    sets = pd.read_csv(folder / "out.signals.tsv", sep="\t").variant_ids.str.split(",")
    return [len(sets), sum(map(set((folder / "causes.txt").read_text().split()).isdisjoint, sets))]


def _usage(run: Usage) -> list[str]:
    return [f"{run.seconds:.1f} s", f"{run.peak_mib:,.0f} MiB"]


def plink(args: argparse.Namespace) -> None:
    require_tuned_blas("plink2")
    size = _size(args)
    flags = _flags(args, size, ["CASES" if args.cases else "Y0"])
    theirs = min(measure("plink2", *flags, "--glm", "hide-covar") for _ in range(PLINK_RUNS))
    ours = measure(*OURS, *flags, *(["--no-plots"] * args.no_plots))
    row = [f"{theirs.seconds:.1f} s", f"{ours.seconds / theirs.seconds:.2f}", *_usage(ours)]
    header = ["plink2 --glm", "our ratio", "our time", "peak", "signals", "false"]
    print_table(header, [[*row, *_signals(size.folder(args.folder))]])


def alone(args: argparse.Namespace) -> None:
    size = _size(args)
    ours = measure(*OURS, *_flags(args, size, ["CASES" if args.cases else "Y0"]))
    print_table(["time", "peak", "signals", "false"], [[*_usage(ours), *_signals(size.folder(args.folder))]])


def traits(args: argparse.Namespace) -> None:
    size = _size(args, traits=10)
    one, ten = (measure(*OURS, *_flags(args, size, [f"Y{k}" for k in range(count)])) for count in (1, 10))
    row = [f"{one.seconds:.1f} s", f"{ten.seconds:.1f} s", f"{ten.seconds / one.seconds:.1f}"]
    print_table(["one trait", "ten", "ratio"], [row])


def dask(args: argparse.Namespace) -> None:
    from distributed import LocalCluster

    flags = _flags(args, _size(args), ["Y0"])
    threads = measure(*OURS, *flags)
    with LocalCluster(n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address=None) as cluster:
        workers = measure(*OURS, *flags, "--scheduler", cluster.scheduler_address)
    row = [f"{threads.seconds:.1f} s", f"{workers.seconds:.1f} s", f"{workers.seconds / threads.seconds:.2f}"]
    print_table(["two threads", "two Dask workers", "ratio"], [row])


if __name__ == "__main__":
    PARTS = {part.__name__: part for part in (plink, alone, traits, dask)}
    options = parser(__doc__, PARTS)
    options.add_argument("--people", type=int, default=100_000)
    options.add_argument("--variants", type=int, default=100_000, help=f"a multiple of {STRETCH}")
    options.add_argument("--causes", type=int, default=1000)
    options.add_argument("--missing", type=float, default=0.0, help="the share of calls")
    options.add_argument("--cases", action="store_true", help="the top 5%% of the trait are cases")
    options.add_argument("--no-plots", action="store_true", help="plink: leave them out of our time")
    options.add_argument("--memory", type=int, default=4000, help="MiB, for both programs")
    options.add_argument("--folder", type=Path, default=Path("bench/out/scale"))
    run_parts(options, PARTS)
