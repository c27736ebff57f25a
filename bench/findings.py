"""Findings that are sets of variables: their CPU time, a cache for those of peers, and their scores."""

import json
import os
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import NamedTuple, TypeVar

import numpy as np

from bench.cohorts import Trait
from bench.common import Array, print_table, rate

T = TypeVar("T")
PIP_EDGES = (0.01, 0.05, 0.1, 0.3, 0.5, 0.7, 0.9, 0.99, 1)

# One trait's findings, each a list of columns.
Sets = list[list[int]]


class Findings(NamedTuple):
    sets: list[Sets]  # of each trait
    cpu_seconds: float  # of all traits together


def timed(work: Callable[[], T]) -> tuple[T, float]:
    """With the CPU seconds of this process, and of the programs that it waited for."""
    start = sum(os.times()[:4])
    return work(), sum(os.times()[:4]) - start


def cached(path: Path, work: Callable[[], Findings]) -> Findings:
    """A peer's findings are kept between runs. Delete the file if its data or the peer change."""
    if not path.exists():
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_text(json.dumps(work()._asdict()))
    return Findings(**json.loads(path.read_text()))


def pooled(parts: Sequence[Findings]) -> Findings:
    return Findings([sets for part in parts for sets in part.sets], sum(part.cpu_seconds for part in parts))


def sizes(found: list[Sets]) -> list[int]:
    return [len(members) for sets in found for members in sets]


def false_shares(found: list[Sets], traits: list[Trait]) -> list[float]:
    """Each trait's false discovery proportion."""
    return [
        sum(not trait.matters[members].any() for members in sets) / max(len(sets), 1)
        for sets, trait in zip(found, traits, strict=True)
    ]


def causes_named(found: list[Sets], traits: list[Trait], most: float) -> int:
    """Sets of at most so many variables that hold a sparse cause, with no cause counted twice."""
    count = 0
    for sets, trait in zip(found, traits, strict=True):
        left = set(trait.causes.tolist())
        for members in sorted(sets, key=len):
            if len(members) <= most and (held := left.intersection(members)):
                left.remove(min(held))
                count += 1
    return count


def causes_held(found: list[Sets], traits: list[Trait]) -> int:
    """Sparse causes that are in some set. One set may hold several."""
    return sum(
        int(np.isin(trait.causes, [j for members in sets for j in members]).sum())
        for sets, trait in zip(found, traits, strict=True)
    )


def false_sets(found: list[Sets], traits: list[Trait]) -> str:
    count = np.dot(false_shares(found, traits), list(map(len, found)))
    return f"{count:.0f} of {len(sizes(found))}"


def calibration_sums(pips: Array, matters: Array) -> Array:
    """For each range of inclusion probabilities: its variables, their sum, and the causes among them."""
    pips = np.nan_to_num(pips)
    return np.array([np.histogram(pips, PIP_EDGES, weights=w)[0] for w in (None, pips, 1.0 * matters)])


def print_calibration(sums: Array) -> None:
    rows = (
        [f"{low} to {high}", f"{count:.0f}", f"{total / count:.3f}", rate(causes, count)]
        for low, high, count, total, causes in zip(PIP_EDGES[:-1], PIP_EDGES[1:], *sums, strict=True)
        if count
    )
    print_table(["inclusion probability", "variants", "their mean", "share that are causes"], rows)
