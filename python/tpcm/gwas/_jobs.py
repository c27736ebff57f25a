"""Runs pieces of work here or on Dask, and keeps finished ones so that a killed run can resume."""

import contextlib
import os
import shutil
import zipfile
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any

import joblib
import numpy as np

from tpcm._checks import Array
from tpcm._extras import require
from tpcm._runtime import progress_bar, version_of
from tpcm.io import atomic_path

Piece = dict[str, Array]
# Part of every fingerprint, so that pieces in another layout are computed again rather than misread.
_PIECE_VERSION = 1


def fingerprint(paths: Sequence[Any], *settings: Any) -> str:
    """Changes with any of the files, the settings or the package."""
    stamps = [(str(path), (s := os.stat(path)).st_size, s.st_mtime_ns, s.st_ctime_ns) for path in paths]
    return str(joblib.hash((_PIECE_VERSION, version_of("tpcm"), stamps, settings), hash_name="sha1"))


class Store:
    """Finished pieces, as .npz files named by the fingerprint of all that they depend on."""

    def __init__(self, folder: Path, key: str) -> None:
        self._folder, self._key = folder, key
        self.reused = 0

    def _path(self, name: str) -> Path:
        return self._folder / f"{self._key}.{name}.npz"

    def get(self, name: str) -> Piece | None:
        try:
            with open(self._path(name), "rb") as file, np.load(file, allow_pickle=False) as archive:
                piece = dict(archive)
        except (OSError, ValueError, EOFError, zipfile.BadZipFile):
            return None
        self.reused += 1
        return piece

    def put(self, name: str, piece: dict[str, Any]) -> Piece:
        with atomic_path(self._path(name)) as temporary, open(temporary, "wb") as file:
            np.savez(file, **piece)
        return piece


@contextlib.contextmanager
def work_folder(prefix: Path, keep: bool) -> Iterator[Path]:
    """It outlives a run that fails or is killed, unless it is empty."""
    folder = prefix.with_name(prefix.name + ".tpcm-work").absolute()
    folder.mkdir(exist_ok=True)
    try:
        yield folder
    except BaseException:
        with contextlib.suppress(OSError):
            folder.rmdir()
        raise
    if not keep:
        shutil.rmtree(folder, ignore_errors=True)


@contextlib.contextmanager
def dask_client(scheduler: Any) -> Iterator[Any]:
    """A client for an address, the given client itself, or None."""
    if not isinstance(scheduler, str):
        if scheduler is not None and not hasattr(scheduler, "submit"):
            raise TypeError(f"scheduler must be an address or a dask.distributed.Client, not {scheduler!r}")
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
        try:
            client.wait_for_workers(1, timeout=600)
        except TimeoutError:
            raise OSError(
                f"no worker joined {scheduler} in 10 minutes; start one with `dask worker`"
            ) from None
        yield client


def _unpacked(box: Callable[[], Any]) -> Any:
    return box()


class _Box:
    """Hides an argument from Dask, which would otherwise search it for tasks."""

    def __init__(self, value: Any) -> None:
        self.value = value

    def __call__(self) -> Any:
        return self.value


def _call(work: Callable[..., Piece], common: Any, item: _Box) -> Piece:
    return work(common, item(), 1)


class Jobs:
    def __init__(self, client: Any, threads: int, verbose: bool) -> None:
        self.client, self.threads, self.verbose = client, threads, verbose

    def _finished(
        self, work: Callable[..., Piece], common: Any, items: dict[int, Any], threads: int
    ) -> Iterator[tuple[int, Piece]]:
        if self.client is None or not items:
            yield from ((i, work(common, item, threads)) for i, item in items.items())
            return
        # A task, unlike scattered data, is made again when the worker that held it dies.
        shared = self.client.submit(_unpacked, _Box(common), pure=False)
        futures = {
            self.client.submit(_call, work, shared, _Box(item), pure=False): i for i, item in items.items()
        }
        try:
            for future in require("distributed", "dask", "Dask").as_completed(futures, loop=self.client.loop):
                yield futures[future], future.result()
        finally:
            self.client.cancel(list(futures))

    def map(
        self,
        name: str,
        work: Callable[[Any, Any, int], Piece],
        common: Any,
        items: Sequence[Any],
        store: Store | None = None,
        threads: int | None = None,
    ) -> list[Piece]:
        """work(common, item, threads) for each item, in order. The result must not depend on `threads`."""
        stored = {} if store is None else {i: store.get(f"{name}{i}") for i in range(len(items))}
        done = {i: piece for i, piece in stored.items() if piece is not None}
        todo = {i: item for i, item in enumerate(items) if i not in done}
        finished = self._finished(work, common, todo, threads or self.threads)
        for i, piece in progress_bar(self.verbose and store is not None, name, finished, len(todo)):
            done[i] = piece if store is None else store.put(f"{name}{i}", piece)
        return [done[i] for i in range(len(items))]


def joined(pieces: Sequence[Piece]) -> Piece:
    return {key: np.concatenate([piece[key] for piece in pieces]) for key in pieces[0]}
