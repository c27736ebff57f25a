"""Each kernel's gain from a second thread and from AVX2, its share of the machine's peak, and its growth."""

import argparse
import os
import resource
import subprocess
import tempfile
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

import tpcm
from bench.common import duration, forest, print_table, seconds
from tpcm import _core, _runtime
from tpcm._runtime import make_run
from tpcm.towers._readers import read_ensemble
from tpcm.towers._trees import as_forest


@dataclass(frozen=True)
class Work:
    """`flops` counts a multiply-add as two, in single precision; one in double precision counts double."""

    call: Callable[[_core.Run], Any]
    flops: float = 0
    bytes_read: float = 0


def _chain(model: Any, n: int, p: int, fit: bool, flops: float) -> Work:
    X = np.random.default_rng(0).integers(2, size=(n, p), dtype=np.int8)
    hmm, codes = model.set_params(max_iter=1).fit(X[:32])._hmm(), _core.Codes(X, 3, [], make_run(2))
    singles = [([j], [j]) for j in range(p)]
    if fit:
        return Work(lambda run: hmm.fit(codes, 1, 0, 0.1, 0, 1, run), flops * n * p)
    return Work(lambda run: hmm.conditional_means(codes, singles, run), flops * n * p)


def _trees(n: int, p: int) -> Work:
    X, y, _ = tpcm.datasets.make_primary(n, p, random_state=0)
    ensemble = read_ensemble(forest().fit(X[:1000], y[:1000]), [None] * p)
    trees, rows, none = as_forest(ensemble), np.asfortranarray(X, dtype=np.float64), np.empty(0)
    laws = [(j, np.arange(2.0), np.broadcast_to([0.9, 0.1], (n, 2)), none, none, none) for j in range(p)]
    # Comparisons, masks and blends: 24 double-width operations for each split and row.
    return Work(lambda run: trees.tower(rows, laws, run), 2 * 24 * n * np.sum(ensemble.feature >= 0))


def _adjustment(n: int, p: int) -> Work:
    rng, q = np.random.default_rng(0), 100
    shared, means, xi = (rng.standard_normal((width, n)).T for width in (q, p, p))
    test, designs = (
        _core.ResidualTest(rng.standard_normal(n), shared, 0, make_run(2)),
        [([g % q], []) for g in range(p)],
    )
    return Work(
        lambda run: test.run(means, xi, designs, shared[:, :0], "full", "auto", run), 2 * 10 * n * q * p
    )


def _gaussian(n: int, p: int) -> Work:
    z = np.random.default_rng(0).standard_normal((p, n)).T
    kernel, singles = tpcm.Gaussian("banded", 3).fit(z[:100])._standard.kernel(), [[j] for j in range(p)]
    return Work(lambda run: kernel.moments(z, singles, run), bytes_read=3 * z.nbytes)


def _scores(n: int, p: int) -> Work:
    packed = np.frombuffer(np.random.default_rng(0).bytes(p * n // 4), np.uint8).reshape(p, -1)
    weights, ones = np.ones((1, n), np.float32), np.ones(p)
    # Two masks, two comparisons, three blends and a multiply-add for each call.
    return Work(lambda run: _core.scores(packed, n, ones, ones, weights, run), 9 * n * p)


def _losses(n: int, draws: int) -> Work:
    changes, masses = np.random.default_rng(0).standard_normal((n, 3)), np.broadcast_to(1 / 3, (n, 3))
    return Work(
        lambda run: _core.resample_losses(changes, masses, draws, 0, 1, run), bytes_read=16 * n * draws
    )


KERNELS: dict[str, tuple[Callable[[int, int], Work], int, int]] = {
    "discrete EM pass, 5 states": (lambda n, p: _chain(tpcm.DiscreteHMM(5), n, p, True, 255), 4000, 500),
    "discrete conditionals": (lambda n, p: _chain(tpcm.DiscreteHMM(5), n, p, False, 195), 4000, 250),
    "genotype EM pass, 12 clusters": (lambda n, p: _chain(tpcm.GenotypeHMM(12), n, p, True, 2500), 1000, 250),
    "genotype conditionals": (lambda n, p: _chain(tpcm.GenotypeHMM(12), n, p, False, 2300), 1000, 250),
    "forest tower": (_trees, 2500, 50),
    "adjustment": (_adjustment, 2500, 100),
    "banded Gaussian": (_gaussian, 2000, 200),
    "packed scores": (_scores, 10_000, 5000),
    "HRT resampling (p = draws)": (_losses, 1000, 5000),
}


def peaks() -> tuple[float, float]:
    """Single-precision operations and bytes a second, on two threads."""
    with tempfile.TemporaryDirectory() as folder:
        program, flags = Path(folder) / "peak", ["-O2", "-mavx2", "-mfma", "-ffp-contract=fast", "-fopenmp"]
        subprocess.run(["c++", *flags, Path(__file__).with_name("peak.cpp"), "-o", program], check=True)
        flops, bandwidth = subprocess.check_output([program], text=True).split()
    return float(flops), float(bandwidth)


def _run_on(simd: str, threads: int) -> _core.Run:
    token = _runtime.SIMD.set(simd)
    run = make_run(threads)
    _runtime.SIMD.reset(token)
    return run


def _large(work: Work) -> tuple[float, float]:
    """Seconds, and the MiB that a call adds to its inputs, measured in a process of its own."""
    reading, writing = os.pipe()
    if os.fork() == 0:
        before = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
        time = seconds(lambda: work.call(make_run(2)), 0.5)
        os.write(
            writing, f"{time} {(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss - before) / 1024}".encode()
        )
        os._exit(0)
    os.wait()
    time, memory = map(float, os.read(reading, 100).split())
    return time, memory


def _rows() -> Iterator[list[Any]]:
    flops, bandwidth = peaks()
    print(f"Peaks: {flops / 1e9:.0f} GFLOP/s and {bandwidth / 1e9:.0f} GB/s.\n")
    runs = [_run_on("avx2", 2), _run_on("avx2", 1), _run_on("baseline", 2)]
    for name, (make, n, p) in KERNELS.items():
        work = make(n, p)
        both, one, narrow = np.min(
            [[seconds(lambda r=r, w=work: w.call(r), 0.15) for r in runs] for _ in range(5)], axis=0
        )
        share = (
            f"{work.flops / both / flops:.0%} arithmetic"
            if work.flops
            else f"{work.bytes_read / both / bandwidth:.0%} memory"
        )
        time, memory = _large(make(10 * n, 10 * p))
        yield [
            name,
            f"{n:,} x {p:,}",
            duration(both),
            f"{one / both:.2f}",
            f"{narrow / both:.2f}",
            share,
            f"{duration(time)}, {memory:,.0f} MiB",
        ]


if __name__ == "__main__":
    argparse.ArgumentParser(description=__doc__).parse_args()
    print_table(
        ["kernel", "n x p", "time", "2 threads / 1", "AVX2 / baseline", "share of peak", "at 10 n x 10 p"],
        list(_rows()),
    )
