"""Each kernel's gain from a second thread and from wider vectors, its share of the peak, and its growth."""

import argparse
import os
import resource
import subprocess
import tempfile
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

import tpcm
from bench.common import BareStep, duration, forest, print_table, seconds
from tpcm import _core
from tpcm.models._laws import Query
from tpcm.runtime import _threads
from tpcm.runtime._threads import make_run
from tpcm.towers._readers import read_ensemble

PASSES, ROUNDS = 3, 25
WIDEST, *NARROWER = (simd.name for simd in reversed(_core.build_info().simd_available))
PEAK_FLAGS = {
    "baseline": ["-DBYTES=16"],
    "avx2": ["-DBYTES=32", "-mavx2", "-mfma"],
    "avx512": ["-DBYTES=64", "-mavx512f", "-mfma"],
}


@dataclass(frozen=True)
class Work:
    """`flops` counts a multiply-add as two, in single precision; one in double precision counts double."""

    call: Callable[[_core.Run], Any]
    flops: float = 0
    bytes_moved: float = 0


def _hmm(model: Any, n: int, p: int) -> tuple[_core.Hmm, _core.Codes]:
    X = np.random.default_rng(0).integers(2, size=(n, p), dtype=np.int8)
    return model.set_params(max_iter=1).fit(X[:32])._hmm(), _core.Codes(X, 3, [], make_run(2))


def _chain(model: Any, n: int, p: int, fit: bool, flops: float) -> Work:
    hmm, codes = _hmm(model, n, p)
    singles = [Query(column, column) for column in np.arange(p)[:, None]]
    if fit:
        return Work(lambda run: hmm.fit(codes, run, max_passes=PASSES), PASSES * flops * n * p)
    return Work(lambda run: hmm.conditional_means(codes, singles, run), flops * n * p)


def _trees(n: int, p: int) -> Work:
    X, y, _ = tpcm.datasets.make_primary(n, p, random_state=0)
    ensemble = read_ensemble(forest().fit(X[:1000], y[:1000]), [None] * p)
    trees, rows = _core.Forest(ensemble, make_run(1)), np.asfortranarray(X, dtype=np.float64)
    laws = [_core.FeatureLaw.table(j, np.arange(2.0), np.broadcast_to([0.9, 0.1], (n, 2))) for j in range(p)]
    # Comparisons, masks and blends: 24 double-width operations for each split and row.
    return Work(lambda run: trees.tower(rows, laws, run), 2 * 24 * n * np.sum(ensemble.feature >= 0))


def _adjustment(n: int, p: int) -> Work:
    rng, q = np.random.default_rng(0), 100
    shared, means, xi = (rng.standard_normal((width, n)).T for width in (q, p, p))
    step, own = BareStep(rng.standard_normal(n), shared), [[g % q] for g in range(p)]
    return Work(lambda run: step.run(means, xi, own, run), 2 * 10 * n * q * p)


def _gaussian(n: int, p: int, banded: bool) -> Work:
    z, singles = np.random.default_rng(0).standard_normal((p, n)).T, [([j], [j]) for j in range(p)]
    if banded:
        kernel = tpcm.Gaussian("banded", 3).fit(z[:100])._standard.kernel()
        return Work(lambda run: kernel.moments(z, singles, run), bytes_moved=3 * z.nbytes)
    kernel = tpcm.Gaussian.from_parameters(np.zeros(p), np.eye(p) + 0.5)._standard.kernel()
    return Work(lambda run: kernel.moments(z, singles, run), 2 * 2 * n * p * p)


def _knockoffs(n: int, p: int) -> Work:
    hmm, codes = _hmm(tpcm.GenotypeHMM(12), n, p)
    # In double precision: two filters and a transition, then two chains of 12 states.
    return Work(lambda run: hmm.knockoffs(codes, 1, run), 2 * 1400 * n * p)


def _scores(n: int, p: int) -> Work:
    packed = np.frombuffer(np.random.default_rng(0).bytes(p * n // 4), np.uint8).reshape(p, -1)
    weights, ones = np.ones((1, n), np.float32), np.ones(p)
    # A shift, a look-up and a multiply-add for each call.
    return Work(lambda run: _core.Standardised(packed, n, ones, ones).scores(weights, run), 4 * n * p)


def _losses(n: int, draws: int) -> Work:
    changes, masses = np.random.default_rng(0).standard_normal((n, 3)), np.broadcast_to(1 / 3, (n, 3))
    # Half a random number, an alias look-up and a sum: 12 double-width operations for each row and draw.
    return Work(lambda run: _core.resample_losses(changes, masses, draws, 0, 1, run), 2 * 12 * n * draws)


KERNELS: dict[str, tuple[Callable[[int, int], Work], int, int]] = {
    "discrete EM, 5 states": (lambda n, p: _chain(tpcm.DiscreteHMM(5), n, p, True, 255), 4000, 500),
    "discrete conditionals": (lambda n, p: _chain(tpcm.DiscreteHMM(5), n, p, False, 195), 4000, 250),
    "haplotype EM, 12 clusters": (lambda n, p: _chain(tpcm.HaplotypeHMM(12), n, p, True, 290), 4000, 250),
    "genotype EM, 12 clusters": (lambda n, p: _chain(tpcm.GenotypeHMM(12), n, p, True, 2500), 1000, 250),
    "genotype conditionals": (lambda n, p: _chain(tpcm.GenotypeHMM(12), n, p, False, 2300), 1000, 250),
    "genotype draws and knockoffs": (_knockoffs, 500, 250),
    "forest tower": (_trees, 2500, 50),
    "adjustment": (_adjustment, 2500, 100),
    "banded Gaussian": (lambda n, p: _gaussian(n, p, True), 4000, 200),
    "dense Gaussian": (lambda n, p: _gaussian(n, p, False), 2000, 200),
    "packed scores": (_scores, 10_000, 5000),
    "HRT resampling (p = draws)": (_losses, 1000, 5000),
}


def _peak_program(folder: str) -> Path:
    """It prints single-precision operations and bytes a second, on two threads."""
    program, flags = Path(folder) / "peak", ["-O2", *PEAK_FLAGS[WIDEST], "-ffp-contract=fast", "-fopenmp"]
    subprocess.run(["c++", *flags, Path(__file__).with_name("peak.cpp"), "-o", program], check=True)
    return program


def _run_on(simd: str, threads: int) -> _core.Run:
    token = _threads.SIMD.set(_core.Simd[simd])
    run = make_run(threads)
    _threads.SIMD.reset(token)
    return run


def _large(work: Work) -> list[float]:
    """Seconds on two threads and on one, and the MiB that a call adds to its inputs, in a process of its own."""
    reading, writing = os.pipe()
    if os.fork() == 0:
        before = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
        # The first call pays for memory that a virtual machine has yet to get from its host.
        work.call(make_run(2))
        both = seconds(partial(work.call, make_run(2)))
        added = (resource.getrusage(resource.RUSAGE_SELF).ru_maxrss - before) / 1024
        os.write(writing, f"{both} {seconds(partial(work.call, make_run(1)))} {added}".encode())
        os._exit(0)
    os.close(writing)
    os.wait()
    return [float(word) for word in os.read(reading, 100).split()]


def _measure(make: Callable[[int, int], Work], n: int, p: int) -> tuple[float, float, list[str], list[str]]:
    """Operations and bytes a second, and the table's cells on either side of the share of peak."""
    work = make(n, p)
    runs = [_run_on(WIDEST, 2), _run_on(WIDEST, 1), *(_run_on(simd, 2) for simd in NARROWER)]
    # The machine's speed drifts, so each ratio is the median over short rounds that time them all.
    rounds = np.array([[seconds(partial(work.call, run), 0.04) for run in runs] for _ in range(ROUNDS)])
    best, gains = rounds[:, 0].min(), np.median(rounds[:, 1:] / rounds[:, :1], axis=0)
    time, alone, memory = _large(make(10 * n, 10 * p))
    usual = [f"{n:,} x {p:,}", duration(best), *(f"{gain:.2f}" for gain in gains)]
    large = [f"{duration(time)}, {memory:,.0f} MiB", f"{alone / time:.2f}"]
    return work.flops / best, work.bytes_moved / best, usual, large


def main() -> None:
    measured, peaks = {}, []
    with tempfile.TemporaryDirectory() as folder:
        program = _peak_program(folder)
        for name, kernel in KERNELS.items():
            measured[name] = _measure(*kernel)
            peaks.append([float(word) for word in subprocess.check_output([program]).split()])
    (flops, bandwidth), least = np.max(peaks, axis=0), np.min(peaks, axis=0)[0]
    print(
        f"Peaks: {flops / 1e9:.0f} GFLOP/s (down to {least / 1e9:.0f} at times) and {bandwidth / 1e9:.0f} GB/s.\n"
    )
    rows = (
        [
            name,
            *usual,
            f"{done / flops:.0%} arithmetic" if done else f"{moved / bandwidth:.0%} memory",
            *large,
        ]
        for name, (done, moved, usual, large) in measured.items()
    )
    usual = ["n x p", "time", "2 threads / 1", *(f"{WIDEST} / {simd}" for simd in NARROWER)]
    print_table(["kernel", *usual, "share of peak", "at 10 n x 10 p", "there, 2 threads / 1"], rows)


if __name__ == "__main__":
    argparse.ArgumentParser(description=__doc__).parse_args()
    main()
