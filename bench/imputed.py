"""`tpcm gwas` on imputed cohorts: error rates by INFO, agreement of formats, and time beside `plink2 --glm`."""

import argparse
import sys
import tempfile
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pgenlib

import tpcm
from bench.blas import require_tuned_blas
from bench.common import Array, coalescent, forest, mean_and_error, measure, parser, print_table, run_parts

SITES, CHROMOSOMES = 1000, 20  # of a stretch of a chromosome, and of a cohort that is timed
FORMATS = ("pgen", "bgen", "vcf")
# One site in so many is typed, by chromosome in turn. That spreads the others' INFO from about 0.3 to 1.
TYPED_EVERY = (2, 4, 8, 16)
INFO_BINS = ((0.5, 0.7), (0.7, 0.9), (0.9, 1.0))


class Cohort(NamedTuple):
    genotypes: Array  # (people, variants): the truth
    dosages: Array
    chromosome: Array
    position: Array

    @property
    def info(self) -> Array:
        mean = self.dosages.mean(axis=0)
        return self.dosages.var(axis=0) / np.maximum(mean * (1 - mean / 2), 1e-9)


@cache
def _population(number: int) -> tuple[tpcm.GenotypeHMM, Array]:
    X, positions = coalescent(1000, SITES, number + 1)
    return tpcm.GenotypeHMM(12, 15, random_state=0, n_jobs=1).fit(X), positions


def _chromosome(people: int, number: int, seed: int) -> Cohort:
    """Imputed under the law that made it, so that given a cause's dosage no other variant predicts the trait."""
    law, positions = _population(number % len(TYPED_EVERY))
    genotypes = law.sample(people, random_state=1000 * seed + number).astype(np.int8)
    is_typed = np.arange(SITES) % TYPED_EVERY[number % len(TYPED_EVERY)] == 0
    means = law.conditional_means(np.where(is_typed, genotypes, -1).astype(np.int8))
    dosages = np.where(is_typed, genotypes, means.round(3)).astype(np.float32)
    return Cohort(genotypes, dosages, np.full(SITES, number + 1), positions)


def simulate(people: int, chromosomes: int, seed: int) -> Cohort:
    parts = [_chromosome(people, number, seed) for number in range(chromosomes)]
    return Cohort(*(np.concatenate(column, axis=-1) for column in zip(*parts, strict=True)))


def write_pgen(prefix: Path, cohort: Cohort, dosages: Array, stretches: int = 1) -> None:
    """Negative dosages are missing, and integers are written as hard calls.

    Each further stretch of a chromosome repeats its first with the people shuffled, and so holds no cause.
    """
    people, variants = len(dosages), dosages.shape[1] * stretches
    has_dosages, rng, sites = dosages.dtype.kind == "f", np.random.default_rng(0), []
    with pgenlib.PgenWriter(
        f"{prefix}.pgen".encode(), people, variants, False, dosage_present=has_dosages
    ) as file:
        append = file.append_dosages_batch if has_dosages else file.append_biallelic_batch
        for chromosome in np.unique(cohort.chromosome):
            is_here = cohort.chromosome == chromosome
            rows, position = np.ascontiguousarray(dosages[:, is_here].T), cohort.position[is_here]
            for stretch in range(stretches):
                append(rows.take(rng.permutation(people), axis=1) if stretch else rows)
                sites.append(pd.DataFrame({"#CHROM": chromosome, "POS": position + stretch * position.max()}))
    ids = [f"v{j}" for j in range(variants)]
    pd.concat(sites).assign(ID=ids, REF="G", ALT="A").to_csv(f"{prefix}.pvar", sep="\t", index=False)
    write_people(Path(f"{prefix}.psam"), SEX=np.full(people, 2))


def write_people(path: Path, **columns: Array) -> None:
    frame = pd.DataFrame(columns)
    frame.set_index("s" + frame.index.astype(str)).to_csv(path, sep="\t", index_label="#IID")


def draw_trait(
    cohort: Cohort, info: tuple[float, float], causes: int, chi_square: float, seed: int
) -> tuple[Array, Array]:
    """From the true genotypes of common variants whose INFO lies in a range. Returns the trait and its causes."""
    rng, quality = np.random.default_rng(seed), cohort.info
    is_fit = (info[0] <= quality) & (np.minimum(quality, 1) <= info[1]) & (cohort.genotypes.std(axis=0) > 0.3)
    chosen = rng.choice(np.flatnonzero(is_fit), causes, replace=False)
    X = cohort.genotypes[:, chosen].astype(float)
    effects = rng.choice([-1, 1], causes) * np.sqrt(chi_square / len(X)) / X.std(axis=0)
    return X @ effects + rng.normal(size=len(X)), chosen


def _score(result: tpcm.gwas.GwasResult, causes: Array) -> list[float]:
    """The false shares of signals and of variants; causes in a signal, and in one of at most five; the null tail."""
    names, variants = {f"v{j}" for j in causes}, result.variants
    alone = [{name} for name in variants["variant_id"][variants["selected"]]]
    signals = (
        alone if result.signals is None else [set(ids.split(",")) for ids in result.signals["variant_ids"]]
    )
    false = [sum(map(names.isdisjoint, findings)) / max(len(findings), 1) for findings in (signals, alone)]
    found = [sum(any(name in s for s in signals if len(s) <= most) for name in names) for most in (np.inf, 5)]
    is_null = (variants["status"] == "tested") & ~np.isin(variants["variant_id"], list(names))
    if result.signals is not None:  # its other tests are chosen by their association
        is_null &= variants["spot_check"]
    p = variants["p_value"][is_null]
    return [*false, *found, np.sum(p < 0.01), len(p)]


def _error_rows(args: argparse.Namespace, folder: Path) -> Iterator[list[Any]]:
    cohort = simulate(args.people, len(TYPED_EVERY), 0)
    nearest = np.rint(cohort.dosages).astype(np.int8)
    forms = {
        "dosages": cohort.dosages,
        "calls within 0.1": np.where(np.abs(cohort.dosages - nearest) <= 0.1, nearest, np.int8(-9)),
        "best guesses": nearest,
    }
    for number, dosages in enumerate(forms.values()):
        write_pgen(folder / f"g{number}", cohort, dosages)
    settings = (
        {"method": "tpcm", "estimator": forest(50, 1), "n_screened": 40}
        if args.method == "forest"
        else {"method": args.method}
    )
    for info in INFO_BINS:
        traits, causes = zip(
            *(draw_trait(cohort, info, 12, args.chi_square, seed) for seed in range(args.traits)), strict=True
        )
        write_people(folder / "traits", **{f"Y{k}": y for k, y in enumerate(traits)})
        for number, form in enumerate(list(forms)[: args.forms]):
            given = {"pfile": folder / f"g{number}", "pheno": folder / "traits", "out": folder / "out"}
            results = tpcm.gwas.run(**given, **settings, plots=False, threads=args.threads).values()
            *false, found, narrow, small, tested = np.array(list(map(_score, results, causes))).T
            rates = [*map(mean_and_error, false), f"{found.mean():.1f}", f"{narrow.mean():.1f}"]
            yield [f"{info[0]} to {info[1]}", form, *rates, f"{small.sum():.0f} of {tested.sum():.0f}"]


def errors(args: argparse.Namespace) -> None:
    header = [
        "INFO of the causes",
        "input",
        "FDR of signals",
        "of variants",
        "of 12 causes, found",
        "among at most 5",
        "null p < 0.01",
    ]
    with tempfile.TemporaryDirectory() as folder:
        print_table(header, _error_rows(args, Path(folder)))


def _write_cohort(folder: Path, people: int, stretches: int) -> None:
    cohort, rng = simulate(people, CHROMOSOMES, 1), np.random.default_rng(0)
    covariates = {f"C{k}": rng.normal(size=people) for k in range(10)}
    trait = draw_trait(cohort, (0.5, 1), CHROMOSOMES, 80, 0)[0] + 0.1 * sum(covariates.values())
    write_pgen(folder / "source", cohort, cohort.dosages, stretches)
    write_people(folder / "trait.tsv", Y=trait)
    write_people(folder / "covariates.tsv", **covariates)


def _export(source: Path, kind: str, threads: int) -> list[Any]:
    """The flags that read the cohort as plink2 writes it in one format. It is kept between runs."""
    prefix = source.with_name("all")
    output, flags = {
        "pgen": ("--make-pgen", ["--pfile", prefix]),
        "bgen": (
            "--export bgen-1.2 bits=8 ref-first",
            ["--bgen", f"{prefix}.bgen", "ref-first", "--sample", f"{prefix}.sample"],
        ),
        "vcf": ("--export vcf bgz vcf-dosage=DS", ["--vcf", f"{prefix}.vcf.gz", "dosage=DS"]),
    }[kind]
    if not (done := source.with_name(f"{kind}.done")).exists():
        measure("plink2", "--pfile", source, *output.split(), "--threads", threads, "--out", prefix)
        done.touch()
    return flags


def _format_rows(args: argparse.Namespace) -> Iterator[list[Any]]:
    folder, first = args.folder / f"{args.people}x{CHROMOSOMES * SITES * args.stretches}", None
    if not (folder / "covariates.tsv").exists():
        folder.mkdir(parents=True, exist_ok=True)
        # A child's peak memory starts from its parent's, so this process stays small.
        with ProcessPoolExecutor(1) as child:
            child.submit(_write_cohort, folder, args.people, args.stretches).result()
    formats = {kind: _export(folder / "source", kind, args.threads) for kind in args.formats}
    shared = ["--pheno", folder / "trait.tsv", "--covar", folder / "covariates.tsv", "--glm", "hide-covar"]
    shared += ["--threads", args.threads, "--memory", args.memory]
    command = [sys.executable, "-m", "tpcm", "gwas", *([] if args.plots else ["--no-plots"])]
    for kind, flags in formats.items():
        theirs = measure("plink2", *flags, *shared, "--out", folder / "plink")
        ours = measure(*command, *flags, *shared, "--out", folder / kind)
        table = pd.read_csv(folder / f"{kind}.signals.tsv", sep="\t")
        first = table if first is None else first
        same = [table[column].isin(first[column]).sum() for column in ("lead_variant", "variant_ids")]
        times = [f"{usage.seconds:.1f} s ({usage.cpu_seconds:.1f})" for usage in (theirs, ours)]
        ratio = f"{ours.seconds / theirs.seconds:.2f} ({ours.cpu_seconds / theirs.cpu_seconds:.2f})"
        yield [kind, *times, ratio, f"{ours.peak_mib:.0f} MiB", len(table), *same]


def formats(args: argparse.Namespace) -> None:
    require_tuned_blas("plink2")
    header = [
        "format",
        "plink2 --glm (CPU)",
        "tpcm gwas (CPU)",
        "ratio",
        "our peak",
        "signals",
        "with the first format's lead",
        "and set",
    ]
    print_table(header, _format_rows(args))


if __name__ == "__main__":
    PARTS = {part.__name__: part for part in (errors, formats)}
    options = parser(__doc__, PARTS)
    options.add_argument("--people", type=int, default=20_000)
    options.add_argument("--threads", type=int, default=2)
    options.add_argument(
        "--method", default="omnibus", choices=("omnibus", "tpcm", "tgcm", "forest"), help="errors"
    )
    options.add_argument("--traits", type=int, default=20, help="errors: for each range of INFO")
    options.add_argument("--chi-square", type=float, default=80, help="errors: of a cause, if it were typed")
    options.add_argument("--forms", type=int, default=3, help="errors: 1 leaves out the hard calls")
    options.add_argument("--stretches", type=int, default=1, help="formats: of each chromosome")
    options.add_argument("--formats", nargs="+", choices=FORMATS, default=FORMATS)
    options.add_argument(
        "--plots", action="store_true", help="formats: time them too, though plink2 draws none"
    )
    options.add_argument("--memory", type=int, default=1000, help="formats")
    options.add_argument("--folder", type=Path, default=Path("bench/out/imputed"), help="formats")
    run_parts(options, PARTS)
