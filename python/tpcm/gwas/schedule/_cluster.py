"""A Dask cluster: joining it, checking that it runs this tpcm, and saying why its work stopped."""

import contextlib
import threading
import time
import warnings
from collections.abc import Callable, Iterator
from concurrent.futures import CancelledError
from typing import Any

from tpcm.runtime._dask_worker import (
    KEPT,
    any_at_work,
    hold,
    identifier,
    load,
    local_identity,
    require_same,
    run_checked,
    to_pickled,
)
from tpcm.runtime._extras import require

# Seconds. A queue may take minutes to start a job, and a nanny seconds to restart a worker.
FIRST_WORKER_PATIENCE, LOST_WORKERS_PATIENCE = 600, 120
POLL_INTERVAL = 2.0


def _check_cluster(client: Any) -> None:
    require_same({"scheduler": client.run_on_scheduler(identifier())}, local_identity())
    workers = client.run(identifier(), on_error="ignore")
    require_same({f"worker {address}": found for address, found in workers.items()}, local_identity())


def _connected(address: str) -> Any:
    distributed = require("distributed", "dask", "Running on a Dask scheduler")
    try:
        return distributed.Client(address, timeout=15, set_as_default=False)
    except (OSError, ValueError) as error:
        raise OSError(
            f"no Dask scheduler answers at {address} ({error}); start one with `dask scheduler`"
        ) from error


def _warm_up(client: Any) -> None:
    """Has every worker import the package while the caller reads its tables."""
    distributed = require("distributed", "dask", "Running on a Dask scheduler")
    for address in client.nthreads():
        loading = client.submit(load, __name__, workers=[address], allow_other_workers=True, pure=False)
        distributed.fire_and_forget(loading)


@contextlib.contextmanager
def dask_client(scheduler: Any) -> Iterator[Any]:
    """A client for an address, the given client itself, or None."""
    if scheduler is None:
        yield None
        return
    with contextlib.ExitStack() as stack:
        client = stack.enter_context(_connected(scheduler)) if isinstance(scheduler, str) else scheduler
        if not hasattr(client, "submit"):
            raise TypeError(f"scheduler must be an address or a dask.distributed.Client, not {scheduler!r}")
        _check_cluster(client)
        _warm_up(client)
        yield client


def run_on_cluster(
    client: Any, work: Callable[..., Any], common: Any, items: dict[int, Any]
) -> Iterator[tuple[int, Any]]:
    """work(common, item, 1) for each item, by its key, as they finish. All that finished comes before an error."""
    distributed = require("distributed", "dask", "Running on a Dask scheduler")
    waiting: dict[Any, int] = {}
    try:
        # A task, unlike scattered data, is made again when the worker that held it dies.
        with warnings.catch_warnings():
            # It is sent once for all items, which is what the warning asks for.
            warnings.filterwarnings("ignore", "Sending large graph")
            shared = client.submit(hold, to_pickled((work, common)), pure=False)
        for key, item in items.items():
            waiting[client.submit(run_checked, local_identity(), shared, to_pickled(item), pure=False)] = key
        yield from _results(client, waiting)
    except distributed.KilledWorker as error:
        _check_cluster(client)
        raise OSError(
            f"One task killed {error.allowed_failures + 1} Dask workers in turn, most likely for want of memory. "
            f"Give each worker more, as with `dask worker --memory-limit`, or see its log. {KEPT}"
        ) from error
    except Exception as error:
        if client.status != "running" or isinstance(error, CancelledError | distributed.comm.CommClosedError):
            raise OSError(
                f"The Dask scheduler was lost, or cancelled the work. Start it again. {KEPT}"
            ) from error
        _check_cluster(client)
        if isinstance(error, FileNotFoundError):
            raise OSError(
                f"A Dask worker cannot find {error.filename or error}. Workers need the same paths to the input "
                f"and to the work folder. {KEPT}"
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
    last_seen, has_begun = time.monotonic(), False
    while waiting:
        patience = LOST_WORKERS_PATIENCE if has_begun else FIRST_WORKER_PATIENCE
        # Workers that stand idle beside waiting tasks are as good as lost.
        if client.run_on_scheduler(any_at_work):
            last_seen, has_begun = time.monotonic(), True
        elif time.monotonic() - last_seen > patience:
            raise OSError(
                f"The Dask scheduler has had no worker at work for {patience:g} s. Start some with `dask worker`, and "
                f"check the memory and time limits of those that died. {KEPT}"
            )
        has_news.wait(POLL_INTERVAL)
        has_news.clear()
        for future in sorted((f for f in waiting if f.done()), key=lambda f: f.status != "finished"):
            try:
                result = future.result(timeout=LOST_WORKERS_PATIENCE)
            except TimeoutError:
                if future.status == "error":
                    raise
                continue  # its result was lost with its worker, and is computed again
            yield waiting.pop(future), result.open()
            last_seen, has_begun = time.monotonic(), True
