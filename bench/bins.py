"""The groups of `tpcm gwas` in sequence data: power beside burden and SKAT tests, and calibration of null bins."""

import argparse
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

import tpcm
from bench.cohorts import Cohort, standardised, unrelated_cohort
from bench.common import Array, parser, print_table, rate, repeat, run_parts
from bench.findings import timed
from bench.reference.rare_variants import Adjustment, normal_score
from bench.sequenced import sequence

PEOPLE, BINS, BIN_KB = 5000, 10, 20
LEVELS = (0.05, 0.01, 0.001)
NULL_SETTINGS = ("null, quantitative", "null, 5% cases", "a common cause of z = 10")


class Architecture(NamedTuple):
    """A causal bin's variants up to that minor allele count have effects of one size."""

    name: str
    max_count: int
    mixed_signs: bool
    z: float  # expected of a test that knew each sign, given all variants outside the bin


ARCHITECTURES = (
    Architecture("count <= 10, all raise", 10, False, 7),
    Architecture("frequency <= 1%, all raise", 2 * PEOPLE // 100, False, 7),
    Architecture("count <= 10, random signs", 10, True, 10),
    Architecture("frequency <= 1%, random signs", 2 * PEOPLE // 100, True, 10),
)


class Scan(NamedTuple):
    """The arrays are (traits, bins). A bin that was not tested has a p-value of 1."""

    log_pvalues: Array
    cpu_seconds: float


class CausalTrait(NamedTuple):
    y: Array
    causal_bin: int
    burden_z: float
    skat_z: float


def _cohort(args: argparse.Namespace, name: str) -> Cohort:
    X, position = sequence(PEOPLE, BINS * BIN_KB * 1000 - 1, args.seed + 1)
    prefix = args.folder / f"{name}-{args.seed}" / "cohort"
    return unrelated_cohort(prefix, X, np.ones(len(position), dtype=int), position, (BIN_KB,))


def _bin_of(position: Array) -> Array:
    return position // (1000 * BIN_KB)


def _scan(cohort: Cohort, traits: list[Array]) -> Scan:
    results, cpu_seconds = timed(lambda: cohort.analyse(traits, cohort.prefix.with_name("ours")))
    log_pvalues = np.zeros((len(traits), BINS))
    for row, result in zip(log_pvalues, results, strict=True):
        row[_bin_of(result.groups["start"])] = -np.log(10) * np.nan_to_num(
            result.groups["neg_log_10_p_value"]
        )
    return Scan(log_pvalues, cpu_seconds)


def _calibration(name: str, log_pvalues: Array) -> list[Any]:
    rates = (rate(np.sum(log_pvalues < np.log(level)), log_pvalues.size, 4) for level in LEVELS)
    return [name, log_pvalues.size, f"{np.mean(log_pvalues < 0):.2f}", *rates]


def _calibration_around(name: str, scan: Scan, causal_bins: Array) -> Iterator[list[Any]]:
    distance = np.abs(np.arange(BINS) - causal_bins[:, None])
    yield _calibration(f"{name}: the next bins", scan.log_pvalues[distance == 1])
    yield _calibration(f"{name}: farther bins", scan.log_pvalues[distance > 1])


CALIBRATION_HEADER = ["null bins", "p-values", "share below 1", *(f"below {level}" for level in LEVELS)]


def _causal_traits(cohort: Cohort, args: argparse.Namespace) -> dict[Architecture, list[CausalTrait]]:
    """The inner bins are causal in turn. Both peers are told which variants are rare enough to be causes."""
    traits: dict[Architecture, list[CausalTrait]] = {architecture: [] for architecture in ARCHITECTURES}
    for first, causal_bin in enumerate(range(1, BINS - 1)[: args.traits]):
        inside = _bin_of(cohort.position) == causal_bin
        adjustment = Adjustment(cohort.X[:, ~inside])
        for number, architecture in enumerate(ARCHITECTURES):
            rare = cohort.X[:, inside & (cohort.X.sum(axis=0) <= architecture.max_count)].astype(float)
            for k in range(first, args.traits, BINS - 2):
                rng = np.random.default_rng([args.seed, 0, number, k])
                effect = rare @ rng.choice([-1, 1] if architecture.mixed_signs else [1], rare.shape[1])
                y = architecture.z * effect / np.linalg.norm(adjustment.residual(effect))
                y += rng.standard_normal(PEOPLE)
                burden_z = np.nan if args.no_peers else adjustment.burden_z(rare, y)
                skat_z = np.nan if args.no_peers else adjustment.skat_z(rare, y)
                traits[architecture].append(CausalTrait(y, causal_bin, burden_z, skat_z))
    return traits


def _scan_architecture(
    args: argparse.Namespace, traits: dict[Architecture, list[CausalTrait]], number: int
) -> Scan:
    return _scan(_cohort(args, f"power{number}"), [trait.y for trait in traits[ARCHITECTURES[number]]])


def power(args: argparse.Namespace) -> None:
    traits = _causal_traits(_cohort(args, "power"), args)
    scans = repeat(_scan_architecture, range(len(ARCHITECTURES)), args, traits)
    rows, null_rows = [], []
    for architecture, scan in zip(ARCHITECTURES, scans, strict=True):
        table = pd.DataFrame(traits[architecture])
        causal_bins = table.causal_bin.to_numpy()
        ours = normal_score(scan.log_pvalues[np.arange(len(table)), causal_bins])
        peer = table.skat_z if architecture.mixed_signs else table.burden_z
        figures = [ours.mean(), table.burden_z.mean(), table.skat_z.mean(), ours.mean() / peer.mean()]
        figures += [(ours / peer).min(), scan.cpu_seconds]
        rows.append([architecture.name, *("" if np.isnan(value) else f"{value:.2f}" for value in figures)])
        null_rows += _calibration_around(architecture.name, scan, causal_bins)
    header = ["causal bin", "our mean z", "burden", "SKAT", "ratio to burden, or to SKAT for random signs"]
    print_table([*header, "least ratio", "CPU seconds"], rows)
    print_table(CALIBRATION_HEADER, null_rows)


def _null_rows(args: argparse.Namespace, number: int) -> list[list[Any]]:
    setting, cohort = NULL_SETTINGS[number], _cohort(args, f"null{number}")
    rng = np.random.default_rng([args.seed, 1, number])
    Y = rng.standard_normal((args.null_traits, PEOPLE))
    if setting.startswith("null"):
        scan = _scan(
            cohort, list(np.quantile(Y, 0.95, axis=1, keepdims=True) < Y if "cases" in setting else Y)
        )
        rows = [_calibration(setting, scan.log_pvalues)]
    else:
        causes = rng.choice(np.flatnonzero(cohort.X.mean(axis=0) / 2 >= 0.05), len(Y))
        scan = _scan(cohort, list(Y + 10 / np.sqrt(PEOPLE) * standardised(cohort.X[:, causes]).T))
        rows = list(_calibration_around(setting, scan, _bin_of(cohort.position[causes])))
    return [[*row, f"{scan.cpu_seconds:.1f}"] for row in rows]


def null(args: argparse.Namespace) -> None:
    settings = repeat(_null_rows, range(len(NULL_SETTINGS))[::-1], args)[::-1]
    print_table([*CALIBRATION_HEADER, "CPU seconds"], (row for rows in settings for row in rows))


def mhc(args: argparse.Namespace) -> None:
    args.folder.mkdir(parents=True, exist_ok=True)
    files = {"bfile": args.mice, "pheno": f"{args.mice}.pheno", "out": args.folder / "cd8", "plots": False}
    results, cpu_seconds = timed(
        lambda: tpcm.gwas.run(**files, pheno_name="CD8", group_kb=[20_000], threads=1)
    )
    groups = pd.DataFrame(results["CD8"].groups).query("chromosome == '17' and start < 37e6 and end > 33e6")
    rows = (
        [f"{row.start:,} to {row.end:,}", row.n_variants, f"{row.p_value:.2g}", f"{cpu_seconds:.1f}"]
        for row in groups.itertuples()
    )
    print_table(["CD8: the MHC's bin on chromosome 17", "variants", "p-value", "CPU seconds"], rows)


if __name__ == "__main__":
    PARTS = {part.__name__: part for part in (power, null, mhc)}
    options = parser(__doc__, PARTS)
    options.add_argument("--folder", type=Path, default=Path("bench/out/bins"))
    options.add_argument("--traits", type=int, default=16, help="for each kind of causal bin")
    options.add_argument("--null-traits", type=int, default=100, help="for each setting of `null`")
    options.add_argument("--seed", type=int, default=0, help="of the cohort and its traits")
    options.add_argument("--no-peers", action="store_true", help="run only tpcm")
    run_parts(options, PARTS)
