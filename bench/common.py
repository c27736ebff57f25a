"""Tables, timers, error bars and data that the benchmarks share."""

import argparse
import copy
import os
import subprocess
import time
import warnings
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from joblib import Parallel, delayed
from numpy.typing import NDArray
from sklearn.ensemble import RandomForestRegressor

import tpcm
from tpcm import _core
from tpcm.engine._step import Tests
from tpcm.options._policy import policy as tpcm_policy
from tpcm.runtime._threads import make_run

Array = NDArray[Any]
MICE = Path(__file__).resolve().parents[2] / "shared" / "data" / "mouse" / "mouse_hs1940"


def parser(doc: str | None, parts: Iterable[str]) -> argparse.ArgumentParser:
    names = list(parts)
    out = argparse.ArgumentParser(description=doc)
    out.add_argument("parts", nargs="*", metavar="PART", help=f"any of {', '.join(names)}; all by default")
    out.add_argument("--mice", type=Path, default=MICE, help="the prefix of GEMMA's mouse_hs1940 files")
    return out


def run_parts(
    options: argparse.ArgumentParser, parts: dict[str, Callable[[argparse.Namespace], None]]
) -> None:
    args = options.parse_args()
    if unknown := set(args.parts) - set(parts):
        options.error(f"unknown part {unknown.pop()}; choose from {', '.join(parts)}")
    warnings.simplefilter("ignore", tpcm.TowerWarning)
    for name in args.parts or parts:
        try:
            parts[name](args)
        except FileNotFoundError as error:
            print(f"{name}: skipped, since {error.filename or error} is missing\n")


def print_table(header: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
    """As Markdown, a row at a time."""
    print(f"| {' | '.join(header)} |\n|{'---|' * len(header)}")
    for row in rows:
        print(f"| {' | '.join(map(str, row))} |", flush=True)
    print(flush=True)


def seconds(work: Callable[[], Any], budget: float = 1.0) -> float:
    """The best of as many runs as fit the budget, and at least one."""
    times: list[float] = []
    while sum(times) < budget:
        start = time.perf_counter()
        work()
        times.append(time.perf_counter() - start)
    return min(times)


class Usage(NamedTuple):
    seconds: float
    cpu_seconds: float
    peak_mib: float


def measure(*command: Any) -> Usage:
    start = time.perf_counter()
    process = subprocess.Popen(list(map(str, command)), stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL)
    _, status, usage = os.wait4(process.pid, 0)
    if status != 0:
        raise RuntimeError(f"this failed: {' '.join(map(str, command))}")
    return Usage(time.perf_counter() - start, usage.ru_utime + usage.ru_stime, usage.ru_maxrss / 1024)


def duration(value: float) -> str:
    return f"{value:.3g} s" if value >= 1 else f"{value * 1e3:.3g} ms"


def rate(hits: float, trials: float, digits: int = 3) -> str:
    """With its binomial standard error."""
    share = hits / max(trials, 1)
    return f"{share:.{digits}f} ± {np.sqrt(share * (1 - share) / max(trials, 1)):.{digits}f}"


def mean_and_error(values: Any) -> str:
    return f"{np.mean(values):.3f} ± {np.std(values) / np.sqrt(len(values)):.3f}"


def outcome(selected: Array, support: Array) -> tuple[float, float, float]:
    """Power, the false discovery proportion, and whether any finding is false."""
    false = np.sum(selected & ~support)
    return float(selected[support].mean()), float(false / max(selected.sum(), 1)), float(false > 0)


def quietly(work: Callable[..., Any], *arguments: Any) -> Any:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return work(*arguments)


def repeat(work: Callable[..., Any], seeds: Iterable[int], *arguments: Any) -> list[Any]:
    """work(*arguments, seed) for each seed, one to a core."""
    return list(Parallel(-1)(delayed(quietly)(work, *arguments, seed) for seed in seeds))


def forest(trees: int = 200, n_jobs: int | None = None) -> RandomForestRegressor:
    return RandomForestRegressor(
        trees, min_samples_leaf=10, max_features="sqrt", random_state=0, n_jobs=n_jobs
    )


class BareStep:
    """The core's adjustment and tails on given regressors: `shared` for all tests, and `pool` as candidates.

    `options` are `adjust`, `pooled` and `tail`. The guards on X and the functions of its columns are off.
    """

    def __init__(
        self, y: Array, shared: Any = None, pool: Any = None, covariates: Any = None, **options: Any
    ) -> None:
        shared, pool, covariates = (
            np.empty((len(y), 0)) if x is None else x for x in (shared, pool, covariates)
        )
        policy = copy.copy(tpcm_policy.test)
        settings = {
            "shared_share": 1,
            "copy_proxies": 0,
            "max_paired": 0,
            "max_scale_proxies": 0,
            "bend": False,
        }
        for name, value in settings.items():
            setattr(policy, name, value)
        # Every test is of one last column, whose values play no part.
        values = np.column_stack([shared, pool, np.arange(len(y)) % 7])
        self._last = values.shape[1] - 1
        self._block = _core.Variables(values, np.arange(values.shape[1]), np.empty(0))
        given = _core.Conditioning(
            covariates, self._block, 1.0 * (np.arange(values.shape[1]) < shared.shape[1])
        )
        kind = _core.OutcomeKind.two_classes if np.isin(y, (0, 1)).all() else _core.OutcomeKind.quantitative
        tail = _core.Tail[options.get("tail", "auto")]
        chosen = _core.TestOptions(
            options.get("adjust", True),
            _core.Pooling.crossed if options.get("pooled") else _core.Pooling.none,
            tail,
            policy,
        )
        self._step = _core.TestStep(y, kind, np.empty(0, dtype=int), given, chosen, make_run(1))

    def run(self, means: Array, xi: Array, own: Any = None, run: _core.Run | None = None) -> Tests:
        """`own` lists each test's columns of `shared`, which it is not regressed on."""
        groups = own or [[]] * xi.shape[1]
        hypotheses = [_core.Hypothesis([*columns, self._last], [self._last]) for columns in groups]
        return Tests.of(self._step.run(self._block, hypotheses, means, xi, run or make_run(1)))


def read_mice(prefix: Path) -> tuple[Array, Array, Array]:
    """Genotypes, chromosomes and positions of the markers that have a position."""
    from bed_reader import open_bed

    bim = np.loadtxt(prefix.with_suffix(".bim"), usecols=(0, 3), dtype=np.int64)
    mice = len(prefix.with_suffix(".fam").read_text().splitlines())
    placed = np.flatnonzero(bim[:, 1] > 0)
    with open_bed(prefix.with_suffix(".bed"), iid_count=mice, sid_count=len(bim)) as bed:
        return bed.read(np.s_[:, placed], dtype="int8"), bim[placed, 0], bim[placed, 1]


def coalescent(people: int, variants: int, seed: int, spacing: float = 3000) -> tuple[Array, Array]:
    """Genotypes at variants with a minor allele frequency of 1% or more, about `spacing` bases apart."""
    import msprime

    length = variants * spacing
    trees = msprime.sim_ancestry(
        people, population_size=1e4, sequence_length=length, recombination_rate=1e-8, random_seed=seed
    )
    # A base has about 4 N mu log(99) such variants; the surplus is thinned at random.
    trees = msprime.sim_mutations(trees, 1.5 / (4e4 * 4.6 * spacing), model="binary", random_seed=seed)
    columns, positions = [], []
    for variant in trees.variants(copy=False):
        if 0.01 <= variant.genotypes.mean() <= 0.99:
            columns.append((variant.genotypes[::2] + variant.genotypes[1::2]).astype(np.int8))
            positions.append(int(variant.position) + 1)
    kept = np.sort(np.random.default_rng(seed).choice(len(columns), variants, replace=False))
    return np.array([columns[j] for j in kept]).T, np.array(positions)[kept]
