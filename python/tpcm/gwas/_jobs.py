"""Runs pieces of work here or on Dask, and keeps finished ones so that a killed run can resume."""

import contextlib
import os
import shutil
import zipfile
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, fields
from pathlib import Path
from typing import Any, TypeVar

import joblib
import numpy as np

from tpcm._extras import version_of
from tpcm._runtime import progress_bar
from tpcm.gwas._cluster import run_on_cluster
from tpcm.io import atomic_path

Record = TypeVar("Record")
# Part of every fingerprint, so that pieces in another layout are computed again rather than misread.
_PIECE_VERSION = 4
WINDOWS_A_PIECE = 24
# A stage that ends sooner shows no progress.
QUIET_SECONDS = 3.0


def fingerprint(paths: Sequence[Any], *settings: Any) -> str:
    """Changes with any of the files, the settings or the package."""
    stamps = [(str(path), (s := os.stat(path)).st_size, s.st_mtime_ns, s.st_ctime_ns) for path in paths]
    return str(joblib.hash((_PIECE_VERSION, version_of("tpcm"), stamps, settings), hash_name="sha1"))


class Store:
    """Finished pieces, each a list of dataclasses, as .npz files named by a fingerprint of all they depend on."""

    def __init__(self, folder: Path, key: str) -> None:
        self._folder, self._key = folder, key
        self.reused = 0

    def _path(self, name: str) -> Path:
        return self._folder / f"{self._key}.{name}.npz"

    def get(self, name: str, record: Any) -> list[Any] | None:
        """`record` is the class of the piece's entries."""
        names = [field.name for field in fields(record)]
        try:
            with open(self._path(name), "rb") as file, np.load(file, allow_pickle=False) as archive:
                count = len(archive) // len(names)
                piece = [record(**{name: archive[f"{i}.{name}"][()] for name in names}) for i in range(count)]
        except (OSError, ValueError, KeyError, EOFError, zipfile.BadZipFile):
            return None
        self.reused += 1
        return piece

    def put(self, name: str, piece: list[Record]) -> list[Record]:
        arrays = {f"{i}.{key}": value for i, entry in enumerate(piece) for key, value in vars(entry).items()}
        with atomic_path(self._path(name)) as temporary, open(temporary, "wb") as file:
            np.savez(file, **arrays)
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


Work = Callable[[Any, Any, int], Any]


def _each(function: Any, items: list[Any], threads: int) -> list[Any]:
    if hasattr(function, "prepare"):
        function.prepare()
    # One item to a thread overlaps the Python between the kernels too.
    executor = ThreadPoolExecutor(threads)
    try:
        return list(executor.map(function, items))
    finally:
        executor.shutdown(cancel_futures=True)


@dataclass(frozen=True)
class Jobs:
    client: Any  # Dask's, or None
    threads: int
    verbose: bool

    def _finished(
        self, stage: str, work: Work, common: Any, items: dict[int, Any]
    ) -> Iterator[tuple[int, Any]]:
        if self.client is None or not items:
            finished: Iterator[tuple[int, Any]] = (
                (i, work(common, item, self.threads)) for i, item in items.items()
            )
        else:
            finished = run_on_cluster(self.client, work, common, items)
        yield from progress_bar(self.verbose, stage, finished, len(items), delay=QUIET_SECONDS)

    def map(self, stage: str, work: Work, common: Any, items: Sequence[Any]) -> list[Any]:
        """work(common, item, threads) for each item, in order. The result must not depend on `threads`."""
        done = dict(self._finished(stage, work, common, dict(enumerate(items))))
        return [done[i] for i in range(len(items))]

    def map_stored(
        self,
        name: str,
        function: Callable[[Any], Record],
        items: list[Any],
        store: Store,
        record: type[Record],
    ) -> list[Record]:
        """function(item) for each item, in pieces that are stored as they finish. Its `prepare`, if any, runs first."""
        pieces = [items[first : first + WINDOWS_A_PIECE] for first in range(0, len(items), WINDOWS_A_PIECE)]
        done = {i: piece for i in range(len(pieces)) if (piece := store.get(f"{name}{i}", record))}
        todo = {i: piece for i, piece in enumerate(pieces) if i not in done}
        for i, piece in self._finished(f"Pieces of {name}", _each, function, todo):
            done[i] = store.put(f"{name}{i}", piece)
        return [entry for i in range(len(pieces)) for entry in done[i]]
