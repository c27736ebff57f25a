"""The signals of `tpcm gwas` beside SuSiE's sets and PLINK's clumps. It needs susieR, plink2 and plink1.9."""

import argparse
import itertools
import json
import subprocess
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import tpcm
from bench.cohorts import SETTINGS, Cohort, Trait, coalescent_cohort, make_trait, mouse_cohort
from bench.common import Array, mean_and_error, parser, print_table, repeat, run_parts

# One trait's findings, each a list of columns.
Sets = list[list[int]]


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
    peer: Callable[[Cohort, list[Trait], Path], list[Sets]], cohort: Cohort, traits: list[Trait], stem: Path
) -> list[Sets]:
    """A peer's findings are kept between runs."""
    path = stem.with_suffix(f".{peer.__name__}.json")
    if not path.exists():
        path.write_text(json.dumps(peer(cohort, traits, stem)))
    return list(json.loads(path.read_text()))


def signal_sets(result: tpcm.gwas.GwasResult) -> Sets:
    assert result.signals is not None
    return [_columns(ids.split(",")) for ids in result.signals["variant_ids"]]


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


def false_shares(found: list[Sets], traits: list[Trait]) -> list[float]:
    return [
        sum(not trait.matters[own].any() for own in sets) / max(len(sets), 1)
        for sets, trait in zip(found, traits, strict=True)
    ]


def _named(found: list[Sets], traits: list[Trait], most: float) -> int:
    """Sets of at most so many variants that hold a sparse cause, with no cause counted twice."""
    count = 0
    for sets, trait in zip(found, traits, strict=True):
        left = set(trait.causes.tolist())
        for own in sorted(sets, key=len):
            if len(own) <= most and (held := left.intersection(own)):
                left.remove(min(held))
                count += 1
    return count


def _compare(name: str, args: argparse.Namespace, number: int) -> list[list[Any]]:
    setting, folder = SETTINGS[number], args.folder / f"{name}{number}-{args.seed}-{args.traits}"
    folder.mkdir(parents=True, exist_ok=True)
    if name == "mice":
        cohort = mouse_cohort(folder, args.mice)
    else:
        cohort = coalescent_cohort(folder, "siblings" if setting == "families" else "strangers")
    traits = [make_trait(cohort, setting, args.seed + k) for k in range(args.traits)]
    results = cohort.analyse([trait.y for trait in traits], folder / "ours")
    tables = zip(*(table_sets(cohort, result) for result in results), strict=True)
    rates = ", ".join(
        f"{np.mean(false_shares(list(table), traits)):.3f} ({_named(list(table), traits, np.inf)})"
        for table in tables
    )
    methods = {
        "tpcm": [signal_sets(result) for result in results],
        "SuSiE": _kept(susie_sets, cohort, traits, folder / "peer"),
        "clumps": _kept(clumps, cohort, traits, folder / "peer"),
    }
    return [
        [
            setting,
            method,
            *(_named(found, traits, most) for most in (1, 5, np.inf)),
            f"{np.median([len(own) for sets in found for own in sets] or [0]):g}",
            mean_and_error(false_shares(found, traits)),
            rates * (method == "tpcm"),
        ]
        for method, found in methods.items()
    ]


def _comparison(name: str, args: argparse.Namespace) -> None:
    header = [
        name,
        "method",
        "named alone",
        "among 5",
        "in all",
        "median size",
        "FDR",
        "each table: FDR (found)",
    ]
    numbers = args.settings or range(len(SETTINGS))
    print_table(header, itertools.chain.from_iterable(repeat(_compare, numbers, name, args)))


def cohort(args: argparse.Namespace) -> None:
    coalescent_cohort(args.folder / "first")
    _comparison("cohort", args)


def mice(args: argparse.Namespace) -> None:
    _comparison("mice", args)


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
    PARTS = {part.__name__: part for part in (cohort, mice, seeds)}
    options = parser(__doc__, PARTS)
    options.add_argument("--folder", type=Path, default=Path("bench/out/signals"))
    options.add_argument("--traits", type=int, default=20)
    options.add_argument("--seed", type=int, default=0, help="of the first trait")
    options.add_argument("--settings", type=int, nargs="*", help=f"some numbers of {SETTINGS}, from 0")
    run_parts(options, PARTS)
