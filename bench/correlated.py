"""`TowerOmnibus`'s signals in strongly correlated tables, beside a tree of linear tests and hidimstat's CluDL."""

import argparse
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import tpcm
from bench.cohorts import Trait
from bench.common import mean_and_error, print_table, repeat
from bench.correlated_peers import PEERS
from bench.correlated_tables import EFFECTS, TABLES, make_response, read_table
from bench.findings import (
    Findings,
    Sets,
    cached,
    causes_held,
    causes_named,
    false_sets,
    false_shares,
    pooled,
    sizes,
    timed,
)


def signal_sets(selector: tpcm.TowerOmnibus, columns: pd.Index) -> Sets:
    return [[columns.get_loc(name) for name in names] for names in selector.result_.signals["variables"]]


def credible_sets(selector: tpcm.TowerOmnibus, columns: pd.Index) -> Sets:
    table = pd.DataFrame(selector.result_.credible_sets)
    return [columns.get_indexer(rows.variable).tolist() for _, rows in table.groupby("credible_set")]


def _one_response(args: argparse.Namespace, table: str, effect: str, seed: int) -> dict[str, Findings]:
    X, y = read_table(table), make_response(table, effect, seed).y
    selector, cpu_seconds = timed(partial(tpcm.TowerOmnibus(random_state=seed, n_jobs=1).fit, X, y))
    methods = {
        "signals": Findings([signal_sets(selector, X.columns)], cpu_seconds),
        "credible sets": Findings([credible_sets(selector, X.columns)], cpu_seconds),
        "selected alone": Findings([[[j] for j in np.flatnonzero(selector.get_support())]], cpu_seconds),
    }
    if not args.no_peers:
        for name, peer in PEERS.items():
            path = args.folder / f"{table}-{effect}" / f"{peer.__name__}-{seed}.json"
            methods[name] = cached(path, partial(peer, table, y, seed))
    return methods


def scores(found: Findings, traits: list[Trait], n_columns: int) -> list[Any]:
    """A set of half the table or more is no finding, so it counts in neither the power nor the FDR."""
    kept = [[members for members in sets if 2 * len(members) < n_columns] for sets in found.sets]
    counts = [*(causes_named(kept, traits, most) for most in (1, 5, np.inf)), causes_held(kept, traits)]
    n_causes = sum(len(trait.causes) for trait in traits)
    return [
        *(f"{count / n_causes:.2f}" for count in counts),
        f"{np.median(sizes(kept) or [0]):g}",
        len(sizes(found.sets)) - len(sizes(kept)),
        mean_and_error(false_shares(kept, traits)),
        false_sets(kept, traits),
        f"{found.cpu_seconds / len(traits):.2f}",
    ]


def _rows(args: argparse.Namespace) -> Iterator[list[Any]]:
    seeds = range(args.seed, args.seed + args.repeats)
    for table in args.tables:
        n, p = read_table(table).shape
        for effect in args.effects:
            traits = [make_response(table, effect, seed) for seed in seeds]
            runs = repeat(_one_response, seeds, args, table, effect)
            for method in runs[0]:
                found = pooled([run[method] for run in runs])
                yield [f"{table}, {n:,} x {p:,}", effect, method, *scores(found, traits, p)]


if __name__ == "__main__":
    options = argparse.ArgumentParser(description=__doc__)
    options.add_argument("--folder", type=Path, default=Path("bench/out/correlated"))
    options.add_argument("--tables", nargs="+", choices=list(TABLES), default=list(TABLES))
    options.add_argument("--effects", nargs="+", choices=EFFECTS, default=EFFECTS)
    options.add_argument("--repeats", type=int, default=20)
    options.add_argument("--seed", type=int, default=0, help="of the first response")
    options.add_argument("--no-peers", action="store_true", help="run only tpcm")
    header = [
        "table",
        "effects",
        "method",
        "named alone",
        "among 5",
        "in all",
        "held by a set",
        "median size",
    ]
    header += ["sets of half the table", "FDR", "false sets", "CPU seconds a fit"]
    print_table(header, _rows(options.parse_args()))
