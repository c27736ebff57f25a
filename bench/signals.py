"""Signals and credible sets of `tpcm gwas` beside SuSiE and PLINK's clumps. It needs susieR, plink2 and plink1.9."""

import argparse
import itertools
import subprocess
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

import tpcm
from bench.cohorts import SETTINGS, Cohort, Trait, coalescent_cohort, make_trait, mouse_cohort
from bench.common import Array, mean_and_error, parser, print_table, repeat, run_parts
from bench.findings import (
    Findings,
    Sets,
    cached,
    calibration_sums,
    causes_held,
    causes_named,
    false_sets,
    false_shares,
    pooled,
    print_calibration,
    sizes,
    timed,
)
from bench.sequenced import SUSIE_EXAMPLES, additive_trait, dense_cohort, susie_example

DENSE_SETTINGS = ("susieR's genotypes", "susieR's traits", "coalescent")


def _call(*command: Any) -> str:
    return subprocess.run(list(map(str, command)), check=True, capture_output=True, text=True).stdout


def _columns(ids: list[str]) -> list[int]:
    return [int(name.removeprefix("v")) for name in ids]


def susie_sets(cohort: Cohort, traits: list[Trait], stem: Path) -> list[Sets]:
    """Each chromosome whole, with up to ten effects, after the covariates are taken out."""
    basis = np.linalg.qr(np.column_stack([np.ones(len(cohort.X)), cohort.components]))[0]
    Y = np.column_stack([trait.y for trait in traits]).astype(float)
    Y -= basis @ (basis.T @ Y)
    found: list[Sets] = [[] for _ in traits]
    for chromosome in np.unique(cohort.chromosome):
        columns = np.flatnonzero((cohort.chromosome == chromosome) & (cohort.X.std(axis=0) > 0))
        x = cohort.X[:, columns] - basis @ (basis.T @ cohort.X[:, columns])
        sums = [[len(Y), len(columns), len(traits)], x.T @ x, Y.T @ x, np.sum(Y**2, axis=0)]
        np.concatenate([np.ravel(part) for part in sums]).tofile(stem.with_suffix(".sums"))
        for line in _call("Rscript", Path(__file__).with_name("susie.R"), f"{stem}.sums").splitlines():
            trait, *own = map(int, line.split())
            found[trait].append(columns[own].tolist())
    return found


def clumps(cohort: Cohort, traits: list[Trait], stem: Path) -> list[Sets]:
    """Led by variants at 5e-8, with those at r^2 of 0.1 within ten times the narrower group's width."""
    files = ["--bfile", cohort.prefix, "--out", stem, "--threads", 1, "--memory", 1000]
    pheno = cohort.write_traits([trait.y for trait in traits], stem)
    covariates = ["--covar", f"{cohort.prefix}.covar", "--covar-variance-standardize"]
    residualise = ["cc-residualize"] * (traits[0].y.dtype == bool)
    _call("plink2", *files, "--pheno", pheno, *covariates, "--glm", "hide-covar", *residualise)
    found = []
    for k in range(len(traits)):
        (scan,) = stem.parent.glob(f"{stem.name}.T{k}.glm.*")
        rules = ["--clump-p1", 5e-8, "--clump-r2", 0.1, "--clump-kb", 10 * cohort.group_kb[0] + 400]
        stem.with_suffix(".clumped").write_text("SNP SP2\n")
        _call("plink1.9", *files, "--clump", scan, "--clump-snp-field", "ID", *rules)
        scan.unlink()
        table = pd.read_csv(stem.with_suffix(".clumped"), sep=r"\s+")
        members = (table.SNP + "," + table.SP2).str.findall(r"v\d+") if len(table) else []
        found.append([_columns(ids) for ids in members])
    return found


def _kept(
    peer: Callable[[Cohort, list[Trait], Path], list[Sets]], cohort: Cohort, traits: list[Trait], folder: Path
) -> Findings:
    path = folder / f"{peer.__name__}.json"
    return cached(path, lambda: Findings(*timed(lambda: peer(cohort, traits, folder / "peer"))))


def signal_sets(result: tpcm.gwas.GwasResult) -> Sets:
    assert result.signals is not None
    return [_columns(ids.split(",")) for ids in result.signals["variant_ids"]]


def credible_sets(result: tpcm.gwas.GwasResult) -> Sets:
    table = pd.DataFrame(result.credible_sets)
    return [_columns(list(rows.variant_id)) for _, rows in table.groupby("credible_set")]


def table_sets(cohort: Cohort, result: tpcm.gwas.GwasResult) -> list[Sets]:
    """The findings of the table of variants, and of each width."""
    groups = pd.DataFrame(result.groups).query("selected")
    tables = [[[j] for j in np.flatnonzero(result.variants["selected"]).tolist()]]
    for kb in cohort.group_kb:
        rows = groups[groups.group_kb == kb].itertuples()
        masks = (
            (cohort.chromosome == int(row.chromosome))
            & (row.start <= cohort.position)
            & (cohort.position <= row.end)
            for row in rows
        )
        tables.append([np.flatnonzero(mask).tolist() for mask in masks])
    return tables


class Comparison(NamedTuple):
    rows: list[list[Any]]
    calibration: Array


def _ours(results: list[tpcm.gwas.GwasResult], cpu_seconds: float) -> dict[str, Findings]:
    return {
        "signals": Findings(list(map(signal_sets, results)), cpu_seconds),
        "credible sets": Findings(list(map(credible_sets, results)), cpu_seconds),
    }


def _calibration(results: list[tpcm.gwas.GwasResult], traits: list[Trait]) -> Array:
    pips = np.concatenate([result.variants["pip"] for result in results])
    return calibration_sums(pips, np.concatenate([trait.matters for trait in traits]))


def _print(header: list[str], comparisons: list[Comparison]) -> None:
    print_table(header, [row for each in comparisons for row in each.rows])
    print_calibration(sum(each.calibration for each in comparisons))


def _compare(name: str, args: argparse.Namespace, number: int) -> Comparison:
    setting, folder = SETTINGS[number], args.folder / f"{name}{number}-{args.seed}-{args.traits}"
    folder.mkdir(parents=True, exist_ok=True)
    if name == "mice":
        cohort = mouse_cohort(folder, args.mice)
    else:
        cohort = coalescent_cohort(folder, "siblings" if setting == "families" else "strangers")
    traits = [make_trait(cohort, setting, args.seed + k) for k in range(args.traits)]
    results, cpu_seconds = timed(lambda: cohort.analyse([trait.y for trait in traits], folder / "ours"))
    tables = zip(*(table_sets(cohort, result) for result in results), strict=True)
    rates = ", ".join(
        f"{np.mean(false_shares(list(table), traits)):.3f} ({causes_named(list(table), traits, np.inf)})"
        for table in tables
    )
    methods = _ours(results, cpu_seconds)
    if not args.no_peers:
        methods["SuSiE"] = _kept(susie_sets, cohort, traits, folder)
        methods["clumps"] = _kept(clumps, cohort, traits, folder)
    rows = [
        [
            setting,
            method,
            *(causes_named(found.sets, traits, most) for most in (1, 5, np.inf)),
            f"{np.median(sizes(found.sets) or [0]):g}",
            mean_and_error(false_shares(found.sets, traits)),
            false_sets(found.sets, traits),
            rates * (method == "signals"),
            f"{found.cpu_seconds:.1f}",
        ]
        for method, found in methods.items()
    ]
    return Comparison(rows, _calibration(results, traits))


def _comparison(name: str, args: argparse.Namespace) -> None:
    header = [
        name,
        "method",
        "named alone",
        "among 5",
        "in all",
        "median size",
        "FDR",
        "false sets",
        "each table: FDR (found)",
        "CPU seconds",
    ]
    numbers = args.settings or range(len(SETTINGS))
    _print(header, repeat(_compare, numbers, name, args))


def cohort(args: argparse.Namespace) -> None:
    coalescent_cohort(args.folder / "first")
    _comparison("cohort", args)


def mice(args: argparse.Namespace) -> None:
    _comparison("mice", args)


class Study(NamedTuple):
    cohort: Cohort
    traits: list[Trait]


def _dense_studies(number: int, folder: Path, seeds: range) -> Iterator[Study]:
    """Simulated traits have one, two and three causes in turn on susieR's genotypes, and else four."""
    setting = DENSE_SETTINGS[number]
    if setting == "coalescent":
        people = dense_cohort(folder)
        yield Study(people, [additive_trait(people.X, 4, np.random.default_rng(seed)) for seed in seeds])
        return
    for example, name in enumerate(SUSIE_EXAMPLES):
        people, traits = susie_example(folder / name, name)
        if setting == "susieR's genotypes":
            rngs = (np.random.default_rng([seed, example + 1]) for seed in seeds)
            traits = [additive_trait(people.X, 1 + k % 3, rng) for k, rng in enumerate(rngs)]
        yield Study(people, traits)


def _analyse(studies: list[Study]) -> list[tpcm.gwas.GwasResult]:
    return [
        result
        for people, traits in studies
        for result in people.analyse([trait.y for trait in traits], people.prefix.with_name("ours"))
    ]


def _compare_dense(args: argparse.Namespace, number: int) -> Comparison:
    folder = args.folder / f"dense{number}-{args.seed}-{args.traits}"
    studies = list(_dense_studies(number, folder, range(args.seed, args.seed + args.traits)))
    traits = [trait for study in studies for trait in study.traits]
    results, cpu_seconds = timed(lambda: _analyse(studies))
    methods = _ours(results, cpu_seconds)
    if not args.no_peers:
        methods["SuSiE"] = pooled(
            [_kept(susie_sets, *study, study.cohort.prefix.parent) for study in studies]
        )
    rows = [
        [
            DENSE_SETTINGS[number],
            method,
            sum(len(trait.causes) for trait in traits),
            *(causes_named(found.sets, traits, most) for most in (1, 5, np.inf)),
            causes_held(found.sets, traits),
            false_sets(found.sets, traits),
            f"{np.median(sizes(found.sets) or [0]):g}",
            max(sizes(found.sets), default=0),
            mean_and_error(false_shares(found.sets, traits)),
            f"{found.cpu_seconds:.1f}",
        ]
        for method, found in methods.items()
    ]
    return Comparison(rows, _calibration(results, traits))


def dense(args: argparse.Namespace) -> None:
    header = ["dense", "method", "causes", "named alone", "among 5", "in all", "held by a set"]
    header += ["false sets", "median size", "largest", "FDR", "CPU seconds"]
    numbers = args.dense_settings or range(len(DENSE_SETTINGS))
    _print(header, repeat(_compare_dense, numbers, args))


def _jaccard(first: set[Any], second: set[Any]) -> float:
    return len(first & second) / len(first | second) if first | second else 1


def _findings(result: tpcm.gwas.GwasResult) -> set[Any]:
    """Of all three tables."""
    assert result.signals is not None
    rows = [np.flatnonzero(table["selected"]).tolist() for table in (result.variants, result.groups)]
    return {*result.signals["variant_ids"], *((k, row) for k, own in enumerate(rows) for row in own)}


def _agreements(args: argparse.Namespace) -> Iterator[list[Any]]:
    people = coalescent_cohort(args.folder / "first")
    traits = [make_trait(people, "sparse", args.seed + k).y for k in range(5)]
    runs = [map(_findings, people.analyse(traits, args.folder / "seeds", seed=seed)) for seed in (1, 2)]
    yield ["cohort, 5 traits", f"{np.mean(list(map(_jaccard, *runs))):.3f}", ""]

    files = {"bfile": args.mice, "pheno": f"{args.mice}.pheno", "out": args.folder / "cd8", "plots": False}
    results = [tpcm.gwas.run(**files, pheno_name="CD8", seed=seed)["CD8"] for seed in range(1, 5)]
    pairs = itertools.combinations(map(_findings, results), 2)
    at_mhc: list[Array] = []
    for result in results:
        signals = pd.DataFrame(result.signals).query("chromosome == '17' and start < 38e6 and end > 33e6")
        at_mhc.append(signals.locus_p_value.min())
    yield ["CD8, 4 seeds", f"{np.mean([_jaccard(*pair) for pair in pairs]):.3f}", f"{np.max(at_mhc):.1g}"]


def seeds(args: argparse.Namespace) -> None:
    print_table(["data", "agreement of two seeds", "the MHC's largest p-value"], _agreements(args))


if __name__ == "__main__":
    PARTS = {part.__name__: part for part in (cohort, mice, dense, seeds)}
    options = parser(__doc__, PARTS)
    options.add_argument("--folder", type=Path, default=Path("bench/out/signals"))
    options.add_argument("--traits", type=int, default=20)
    options.add_argument("--seed", type=int, default=0, help="of the first trait")
    options.add_argument(
        "--settings", type=int, nargs="*", help="some places in bench.cohorts.SETTINGS, from 0"
    )
    options.add_argument(
        "--dense-settings", type=int, nargs="*", help=f"some places in {DENSE_SETTINGS}, from 0"
    )
    options.add_argument("--no-peers", action="store_true", help="run only tpcm")
    run_parts(options, PARTS)
