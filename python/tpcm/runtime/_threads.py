"""Threads and seeds."""

import os
import sys
import threading
from collections.abc import Callable
from contextvars import ContextVar
from functools import cache
from numbers import Integral
from typing import Any

import joblib
import numpy as np

from tpcm import _core

Seed = int | np.random.Generator | np.random.RandomState | None

# The core's kMaxThreads.
_MAX_THREADS = 1024

# The instruction set for kernels called from this context.
SIMD: ContextVar[_core.Simd] = ContextVar("simd", default=_core.Simd.automatic)

if hasattr(os, "register_at_fork"):
    os.register_at_fork(before=_core.release_threads)


@cache
def _core_quota(affinity: int) -> int:
    return int(joblib.cpu_count())


def usable_cores() -> int:
    """The cores that the affinity mask and the container's quota allow."""
    return _core_quota(len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else 0)


def _in_threaded_worker() -> bool:
    """Whether sibling threads of joblib or Dask share the cores. Their processes set OMP_NUM_THREADS."""
    is_worker_process = (
        threading.current_thread() is threading.main_thread() and "OMP_NUM_THREADS" in os.environ
    )
    if joblib.parallel.get_active_backend()[0].nesting_level and not is_worker_process:
        return True
    worker = sys.modules.get("distributed.worker")
    return worker is not None and hasattr(getattr(worker, "thread_state", None), "key")


def n_threads(n_jobs: int | None) -> int:
    """None takes every core that the process may use; a negative count leaves -n_jobs - 1 of them idle."""
    if n_jobs is not None and (not isinstance(n_jobs, Integral) or n_jobs == 0):
        raise ValueError(f"n_jobs must be None or a non-zero integer, not {n_jobs!r}")
    if n_jobs is not None and n_jobs > _MAX_THREADS:
        raise ValueError(
            f"n_jobs must be at most {_MAX_THREADS} threads, not {n_jobs}; None takes every core"
        )
    if n_jobs is not None and n_jobs > 0:
        return int(n_jobs)
    cores = 1 if _in_threaded_worker() else min(usable_cores(), _core.default_threads())
    return cores if n_jobs is None else max(1, cores + 1 + int(n_jobs))


def make_run(n_jobs: int | None, progress: Callable[[int, int], None] | None = None) -> _core.Run:
    return _core.Run(n_threads(n_jobs), SIMD.get(), progress)


def make_rng(random_state: Seed) -> np.random.Generator:
    if isinstance(random_state, np.random.RandomState):
        return np.random.default_rng(random_state.randint(2**31, size=4))
    try:
        return np.random.default_rng(random_state)
    except (TypeError, ValueError) as error:
        raise ValueError(
            f"random_state must be None, an integer from 0 up or a NumPy generator, not {random_state!r}"
        ) from error


def next_seed(rng: np.random.Generator) -> int:
    """A seed that the core, NumPy and every learner accept."""
    return int(rng.integers(2**31 - 1))


def sampled_rows(n: int, most: int) -> Any:
    """An index of all n rows, or of so many of them. It is random, since rows may repeat with any period."""
    return slice(None) if n <= most else np.sort(np.random.default_rng(0).choice(n, most, replace=False))
