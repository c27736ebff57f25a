"""A Dask cluster: joining it, checking that it runs this tpcm, and saying why its work stopped."""

import contextlib
import threading
import time
from collections.abc import Callable, Iterator
from concurrent.futures import CancelledError
from functools import cache
from typing import Any

from tpcm._extras import require

# Seconds. A queue may take minutes to start a job, and a nanny seconds to restart a worker.
FIRST_WORKER_PATIENCE, LOST_WORKERS_PATIENCE = 600, 120
POLL_INTERVAL = 2.0
_KEPT = "Finished pieces are kept, and the same command resumes from them."


def _identifier() -> Callable[[], str]:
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
def _own_identity() -> str:
    return _identifier()()


def _require_same(identities: dict[str, str], wanted: str) -> None:
    for place, identity in identities.items():
        if identity != wanted:
            raise OSError(
                f"Dask's {place} has {identity}, but this run has {wanted}. Install the same tpcm for the "
                f"scheduler and all workers, and restart them. {_KEPT}"
            )


def _check_cluster(client: Any) -> None:
    _require_same({"scheduler": client.run_on_scheduler(_identifier())}, _own_identity())
    workers = client.run(_identifier(), on_error="ignore")
    _require_same({f"worker {address}": found for address, found in workers.items()}, _own_identity())


@contextlib.contextmanager
def dask_client(scheduler: Any) -> Iterator[Any]:
    """A client for an address, the given client itself, or None."""
    if not isinstance(scheduler, str):
        if scheduler is not None:
            if not hasattr(scheduler, "submit"):
                raise TypeError(
                    f"scheduler must be an address or a dask.distributed.Client, not {scheduler!r}"
                )
            _check_cluster(scheduler)
        yield scheduler
        return
    distributed = require("distributed", "dask", "Running on a Dask scheduler")
    try:
        client = distributed.Client(scheduler, timeout=15, set_as_default=False)
    except (OSError, ValueError) as error:
        raise OSError(
            f"no Dask scheduler answers at {scheduler} ({error}); start one with `dask scheduler`"
        ) from error
    with client:
        _check_cluster(client)
        yield client


class _Box:
    """Hides an argument from Dask, which would otherwise search it for tasks."""

    def __init__(self, value: Any) -> None:
        self.value = value


def _unpacked(box: _Box) -> Any:
    return box.value


def _run_checked(identity: str, work: Callable[..., Any], common: Any, item: _Box) -> Any:
    _require_same({"worker, which joined during the run,": _own_identity()}, identity)
    return work(common, item.value, 1)


def run_on_cluster(
    client: Any, work: Callable[..., Any], common: Any, items: dict[int, Any]
) -> Iterator[tuple[int, Any]]:
    """work(common, item, 1) for each item, by its key, as they finish. All that finished comes before an error."""
    distributed = require("distributed", "dask", "Running on a Dask scheduler")
    waiting: dict[Any, int] = {}
    try:
        # A task, unlike scattered data, is made again when the worker that held it dies.
        shared = client.submit(_unpacked, _Box(common), pure=False)
        for key, item in items.items():
            waiting[client.submit(_run_checked, _own_identity(), work, shared, _Box(item), pure=False)] = key
        yield from _results(client, waiting)
    except distributed.KilledWorker as error:
        _check_cluster(client)
        raise OSError(
            f"One task killed {error.allowed_failures + 1} Dask workers in turn, most likely for want of memory. "
            f"Give each worker more, as with `dask worker --memory-limit`, or see its log. {_KEPT}"
        ) from error
    except Exception as error:
        if client.status != "running" or isinstance(error, CancelledError | distributed.comm.CommClosedError):
            raise OSError(
                f"The Dask scheduler was lost, or cancelled the work. Start it again. {_KEPT}"
            ) from error
        _check_cluster(client)
        if isinstance(error, FileNotFoundError):
            raise OSError(
                f"A Dask worker cannot find {error.filename or error}. Workers need the same paths to the input "
                f"and to the work folder. {_KEPT}"
            ) from error
        raise
    finally:
        if client.status == "running":
            with contextlib.suppress(OSError):
                client.cancel(list(waiting))


def _results(client: Any, waiting: dict[Any, int]) -> Iterator[tuple[int, Any]]:
    """Takes each future out of `waiting` as it yields its result."""
    # Dask's own `wait` needs a default client, and ours must not replace the user's.
    has_news = threading.Event()
    for future in waiting:
        future.add_done_callback(lambda _: has_news.set())
    last_seen, patience = time.monotonic(), FIRST_WORKER_PATIENCE
    while waiting:
        if client.nthreads():
            last_seen, patience = time.monotonic(), LOST_WORKERS_PATIENCE
        elif time.monotonic() - last_seen > patience:
            raise OSError(
                f"The Dask scheduler has had no worker for {patience:g} s. Start some with `dask worker`, and "
                f"check the memory and time limits of those that died. {_KEPT}"
            )
        has_news.wait(POLL_INTERVAL)
        has_news.clear()
        for future in sorted((f for f in waiting if f.done()), key=lambda f: f.status != "finished"):
            # A result is lost with its worker, and is then computed again.
            with contextlib.suppress(TimeoutError):
                result = future.result(timeout=LOST_WORKERS_PATIENCE)
                yield waiting.pop(future), result
