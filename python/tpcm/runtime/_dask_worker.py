"""What runs on a Dask worker. The scheduler imports this too, so it loads nothing heavy and gets only bytes."""

import contextlib
import ctypes
import importlib
import os
import pickle
import platform
import threading
from collections.abc import Callable, Iterator
from functools import cache
from typing import Any

KEPT = "Finished pieces are kept, and the same command resumes from them."
# mallopt's parameters, and the limits that glibc itself moves them to as a program frees large arrays.
_TRIM_THRESHOLD, _MMAP_THRESHOLD = -1, -3
_WHILE_WORKING = {_TRIM_THRESHOLD: 2**26, _MMAP_THRESHOLD: 2**25}
_DEFAULT_MMAP_THRESHOLD = 2**17
# Unpickling imports. Two threads that enter one package by different modules can each be handed half of one.
_IMPORTING = threading.Lock()


def identifier() -> Callable[[], str]:
    # A local function is pickled whole, so it also runs where there is no tpcm.
    def identify() -> str:
        import hashlib
        from pathlib import Path

        try:
            import tpcm
        except ImportError:
            return "no tpcm"
        # Checkouts between two releases share a version number.
        sources = b"".join(path.read_bytes() for path in sorted(Path(tpcm.__file__).parent.rglob("*.py")))
        return f"tpcm {tpcm.__version__} (source {hashlib.sha256(sources).hexdigest()[:8]})"

    return identify


@cache
def local_identity() -> str:
    return identifier()()


def require_same(identities: dict[str, str], wanted: str) -> None:
    for place, identity in identities.items():
        if identity != wanted:
            raise OSError(
                f"Dask's {place} has {identity}, but this run has {wanted}. Install the same tpcm for the "
                f"scheduler and all workers, and restart them. {KEPT}"
            )


@contextlib.contextmanager
def _reusing_memory() -> Iterator[None]:
    """Dask has glibc give every array back to the system, which then has to clear each page of the next one."""
    trim = os.environ.get("MALLOC_TRIM_THRESHOLD_", "")
    if not trim.isdigit() or platform.libc_ver()[0] != "glibc":
        yield
        return
    mallopt = ctypes.CDLL(None).mallopt
    for parameter, value in _WHILE_WORKING.items():
        mallopt(parameter, value)
    try:
        yield
    finally:
        mallopt(_TRIM_THRESHOLD, int(trim))
        mallopt(_MMAP_THRESHOLD, int(os.environ.get("MALLOC_MMAP_THRESHOLD_", _DEFAULT_MMAP_THRESHOLD)))


def load(module: str) -> None:
    with _IMPORTING:
        importlib.import_module(module)


class Pickled:
    """A value that travels as bytes, and that only our own tasks unpickle, once for each worker.

    Dask would do so in its event loop, beside any task. If that fails, all who need the value wait for ever.
    """

    def __init__(self, pickled: bytes) -> None:
        self._pickled = pickled

    def __reduce__(self) -> tuple[Any, ...]:
        return Pickled, (self._pickled,)

    def open(self) -> Any:
        with _IMPORTING:
            if not hasattr(self, "_value"):
                self._value = pickle.loads(self._pickled)
        return self._value


def to_pickled(value: Any) -> Pickled:
    import cloudpickle  # It comes with Dask.

    return Pickled(cloudpickle.dumps(value))


def hold(pickled: Pickled) -> Pickled:
    return pickled


def run_checked(identity: str, shared: Pickled, item: Pickled) -> Pickled:
    require_same({"worker, which joined during the run,": local_identity()}, identity)
    work, common = shared.open()
    with _reusing_memory():
        return to_pickled(work(common, item.open(), 1))


def any_at_work(dask_scheduler: Any) -> bool:
    """By the workers' own word. The scheduler also counts a task that a worker has taken but cannot start."""
    return any(worker.executing for worker in dask_scheduler.workers.values())
