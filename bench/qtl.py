"""`tpcm qtl`: its p-values beside permutations, and its time beside susieR and PLINK 2. All have one thread."""

import argparse
import subprocess
import sys
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import stats

from bench.blas import require_tuned_blas
from bench.cohorts import Cohort, Trait, standardised, unrelated_cohort
from bench.common import Array, mean_and_error, parser, print_table, rate, run_parts
from bench.findings import Findings, Sets, cached, causes_named, false_sets, timed
from bench.sequenced import additive_trait, sequence

PEOPLE, LENGTH, CHROMOSOMES = 500, 3e6, 4
WITH_CAUSES = 0.3


class Study(NamedTuple):
    cohort: Cohort
    traits: list[Trait]
    windows: list[slice]
    kb: int

    @property
    def bed(self) -> Path:
        return self.cohort.prefix.with_suffix(f".{len(self.traits)}.phenotypes")


def _cohort(folder: Path, chromosomes: int) -> Cohort:
    numbers = np.arange(1, chromosomes + 1)
    calls, positions = zip(*(sequence(PEOPLE, LENGTH, k, 0.01) for k in numbers), strict=True)
    chromosome = numbers.repeat(list(map(len, positions)))
    return unrelated_cohort(
        folder / f"c{chromosomes}", np.hstack(calls), chromosome, np.hstack(positions), ()
    )


def _study(cohort: Cohort, count: int, kb: int, seed: int) -> Study:
    """Traits lie at random variants. Three in ten have one or two causes, and the others' noise is skewed in turn."""
    rng, traits, windows = np.random.default_rng(seed), [], []
    places = np.sort(rng.choice(cohort.X.shape[1], count))
    for k, place in enumerate(places):
        is_near = np.abs(cohort.position - cohort.position[place]) <= 1000 * kb
        near = np.flatnonzero(is_near & (cohort.chromosome == cohort.chromosome[place]))
        windows.append(slice(near[0], near[-1] + 1))
        n_causes = rng.integers(1, 3) * (rng.random() < WITH_CAUSES)
        y, causes, _ = additive_trait(cohort.X[:, windows[-1]], n_causes, rng)
        causes += near[0]
        y = np.exp(y) if k % 2 and not n_causes else y
        traits.append(Trait(y, causes, np.isin(np.arange(cohort.X.shape[1]), causes)))
    study, ends = Study(cohort, traits, windows, kb), cohort.position[places]
    table = pd.DataFrame({"#chr": cohort.chromosome[places], "start": ends - 1, "end": ends})
    values = pd.DataFrame([trait.y for trait in traits]).add_prefix("id")
    table.assign(name=range(count)).join(values).to_csv(study.bed, sep="\t", index=False, float_format="%.6g")
    return study


def _seconds(*command: Any) -> float:
    """The CPU time of a whole process."""
    return timed(partial(subprocess.run, list(map(str, command)), check=True, capture_output=True))[1]


def _ours(study: Study) -> tuple[pd.DataFrame, Findings]:
    stem = study.cohort.prefix.with_name("ours")
    files = ["--bfile", study.cohort.prefix, "--pheno-bed", study.bed, "--out", stem]
    seconds = _seconds(sys.executable, "-m", "tpcm", "qtl", *files, "--window-kb", study.kb, "--threads", 1)
    sets: list[Sets] = [[] for _ in study.traits]
    members = pd.read_csv(f"{stem}.credible_sets.tsv", sep="\t")
    for (trait, _), rows in members.groupby(["trait", "credible_set"]):
        sets[trait].append([int(name[1:]) for name in rows.variant_id])
    return pd.read_csv(f"{stem}.traits.tsv", sep="\t"), Findings(sets, seconds)


def _susie(study: Study) -> Findings:
    X, path = study.cohort.X, study.bed.with_suffix(".doubles")
    bounds = np.transpose([(window.start + 1, window.stop) for window in study.windows])
    parts = [[*X.shape, len(study.traits)], X.T, [trait.y for trait in study.traits], bounds]
    np.concatenate([np.ravel(part) for part in parts], dtype=float).tofile(path)
    command = ["Rscript", Path(__file__).with_name("susie_windows.R"), path]
    seconds, *lines = subprocess.run(command, check=True, capture_output=True, text=True).stdout.splitlines()
    path.unlink()
    sets: list[Sets] = [[] for _ in study.traits]
    for trait, *members in (map(int, line.split()) for line in lines):
        sets[trait].append(members)
    return Findings(sets, float(seconds))


def _by_permutation(x: Array, y: Array, rng: np.random.Generator, draws: int = 5000) -> float:
    """Of the trait's normal scores, which is what `tpcm qtl` tests."""
    scores = stats.norm.ppf((stats.rankdata(y) - 0.5) / len(y)).astype(np.float32)
    x = standardised(x).astype(np.float32)
    largest = np.abs(rng.permuted(np.tile(scores, (draws, 1)), axis=1) @ x).max(axis=1)
    return float((1 + np.sum(largest >= np.abs(scores @ x).max())) / (1 + draws))


def pvalues(args: argparse.Namespace) -> None:
    study = _study(_cohort(args.folder, CHROMOSOMES), args.traits, args.window_kb, args.seed)
    table, rng = _ours(study)[0], np.random.default_rng(args.seed)
    is_null = np.array([not len(trait.causes) for trait in study.traits])
    null, some = table.p_value[is_null], np.flatnonzero(is_null)[:: max(is_null.sum() // 100, 1)]
    exact = [_by_permutation(study.cohort.X[:, study.windows[k]], study.traits[k].y, rng) for k in some]
    rows = [
        ["null traits", len(null)],
        *([f"of them below {level}", rate(np.sum(null < level), len(null))] for level in (0.5, 0.05, 0.01)),
        ["Kolmogorov-Smirnov p-value", f"{stats.kstest(null, 'uniform').pvalue:.2f}"],
        ["mean distance from 5,000 permutations", mean_and_error(np.abs(table.p_value[some] - exact))],
        ["correlation of their logarithms", f"{np.corrcoef(np.log([table.p_value[some], exact]))[0, 1]:.3f}"],
        ["selected", f"{table.selected[~is_null].sum()} of {np.sum(~is_null)} traits with a cause"],
        ["false among the selected", rate(table.selected[is_null].sum(), table.selected.sum())],
    ]
    print_table(["traits' p-values", ""], rows)


def _beside_susie(args: argparse.Namespace) -> Iterator[list[Any]]:
    cohort = _cohort(args.folder, CHROMOSOMES)
    for count in (args.traits // 4, args.traits, 4 * args.traits):
        study = _study(cohort, count, args.window_kb, args.seed)
        methods = {"tpcm qtl": _ours(study)[1]}
        if count == args.traits:
            path = args.folder / f"susie-{count}-{args.window_kb}-{args.seed}.json"
            methods["susie"] = cached(path, partial(_susie, study))
        width = np.mean([window.stop - window.start for window in study.windows])
        for name, (sets, seconds) in methods.items():
            named = [causes_named(sets, study.traits, most) for most in (1, 5, np.inf)]
            yield [count, f"{width:.0f}", name, *named, false_sets(sets, study.traits), f"{seconds:.1f}"]


def susie(args: argparse.Namespace) -> None:
    require_tuned_blas("Rscript")
    header = ["traits", "variants a window", "method", "named alone", "among 5", "in all", "false sets"]
    print_table([*header, "CPU seconds"], _beside_susie(args))


def plink(args: argparse.Namespace) -> None:
    require_tuned_blas("plink2")
    study = _study(_cohort(args.folder, 1), 400, 1000, args.seed)
    stem = args.folder / "plink"
    pheno = study.cohort.write_traits([trait.y for trait in study.traits], stem)
    files = ["--bfile", study.cohort.prefix, "--pheno", pheno, "--out", stem]
    theirs = _seconds("plink2", *files, "--glm", "allow-no-covars", "--threads", 1, "--memory", 2000)
    for path in args.folder.glob("plink.*"):
        path.unlink()
    ours = _ours(study)[1].cpu_seconds
    row = [study.cohort.X.shape[1], f"{ours:.1f}", f"{theirs:.1f}", f"{ours / theirs:.1f}"]
    print_table(["400 traits in 3 Mb: variants", "CPU seconds", "of plink2 --glm", "ratio"], [row])


if __name__ == "__main__":
    PARTS = {part.__name__: part for part in (pvalues, susie, plink)}
    options = parser(__doc__, PARTS)
    options.add_argument("--folder", type=Path, default=Path("bench/out/qtl"))
    options.add_argument("--traits", type=int, default=2000)
    options.add_argument("--window-kb", type=int, default=250)
    options.add_argument("--seed", type=int, default=0)
    run_parts(options, PARTS)
