"""Runs pieces of work here or on Dask, and keeps finished ones so that a killed run can resume."""

import contextlib
import io
import os
import shutil
import zipfile
from collections.abc import Callable, Generator, Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, fields
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

import joblib
import numpy as np

from tpcm.gwas.schedule._cluster import run_on_cluster
from tpcm.io import atomic_path
from tpcm.runtime._extras import version_of
from tpcm.runtime._progress import progress_bar

Record = TypeVar("Record")
# Part of every fingerprint, so that pieces in another layout are computed again rather than misread.
_PIECE_VERSION = 7
_ENTRY = "arrays"  # the count of records, and then their fields, one .npy after the other
WINDOWS_A_PIECE = 24
# A stage that ends sooner shows no progress.
QUIET_SECONDS = 3.0


def fingerprint(paths: Sequence[Any], *settings: Any) -> str:
    """Changes with any of the files, the settings or the package."""
    stamps = [(str(path), (s := os.stat(path)).st_size, s.st_mtime_ns, s.st_ctime_ns) for path in paths]
    return str(joblib.hash((_PIECE_VERSION, version_of("tpcm"), stamps, settings), hash_name="sha1"))


class Store:
    """Finished pieces, each a list of dataclasses, as .zip files named by a fingerprint of all they depend on."""

    def __init__(self, folder: Path, key: str) -> None:
        self._folder, self._key = folder, key
        self.reused = 0

    def _path(self, name: str) -> Path:
        return self._folder / f"{self._key}.{name}.zip"

    def get(self, name: str, record: Any) -> list[Any] | None:
        """`record` is the class of the piece's entries."""
        try:
            with zipfile.ZipFile(self._path(name)) as archive:
                stream = io.BytesIO(archive.read(_ENTRY))
            piece = [
                record(**{field.name: np.load(stream)[()] for field in fields(record)})
                for _ in range(np.load(stream))
            ]
        except (OSError, ValueError, KeyError, EOFError, zipfile.BadZipFile):
            return None
        self.reused += 1
        return piece

    def put(self, name: str, piece: list[Record]) -> list[Record]:
        # An entry for each array would take longer than a locus's tests.
        stream = io.BytesIO()
        for value in [len(piece), *(value for entry in piece for value in vars(entry).values())]:
            np.save(stream, value, allow_pickle=False)
        with atomic_path(self._path(name)) as temporary, zipfile.ZipFile(temporary, "w") as archive:
            archive.writestr(_ENTRY, stream.getbuffer())
        return piece


class Checkpoint(NamedTuple):
    """Where the pieces of one stage are kept."""

    store: Store
    name: str
    record: Any  # the class of their entries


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


def batched(items: Any, size: int) -> list[Any]:
    """Consecutive slices of a list or an array. The last may be shorter."""
    return [items[first : first + size] for first in range(0, len(items), size)]


def map_in_threads(
    function: Callable[[Any], Any], items: Iterable[Any], threads: int
) -> Generator[Any, None, None]:
    """function(item) for each item, in order. One item to a thread overlaps the Python between the kernels too."""
    executor = ThreadPoolExecutor(threads)
    try:
        yield from executor.map(function, items)
    finally:
        executor.shutdown(cancel_futures=True)


def _prepared(function: Any) -> Any:
    """A function may have a `prepare`, which makes what its threads would otherwise each make."""
    if hasattr(function, "prepare"):
        function.prepare()
    return function


def _each(function: Any, items: list[Any], threads: int) -> list[Any]:
    return list(map_in_threads(_prepared(function), items, threads))


def _whole(function: Any, batch: list[Any], threads: int) -> list[Any]:
    return list(function(batch))


@dataclass(frozen=True)
class Jobs:
    client: Any  # Dask's, or None
    threads: int
    verbose: bool

    def _finished(
        self, stage: str, work: Work, common: Any, items: dict[int, Any], at_once: int = 1
    ) -> Generator[tuple[int, Any], None, None]:
        """Without a cluster, `at_once` items share the threads."""
        finished: Iterator[tuple[int, Any]]
        with contextlib.ExitStack() as stack:
            if self.client is not None and items:
                finished = run_on_cluster(self.client, work, common, items)
            elif at_once > 1 and items:
                _prepared(common)
                results = map_in_threads(
                    lambda item: work(common, item, self.threads // at_once), items.values(), at_once
                )
                finished = zip(items, stack.enter_context(contextlib.closing(results)), strict=True)
            else:
                finished = ((i, work(common, item, self.threads)) for i, item in items.items())
            yield from progress_bar(self.verbose, stage, finished, len(items), delay=QUIET_SECONDS)

    def map(self, stage: str, work: Work, common: Any, items: Sequence[Any]) -> list[Any]:
        """work(common, item, threads) for each item, in order. The result must not depend on `threads`."""
        done = dict(self._finished(stage, work, common, dict(enumerate(items))))
        return [done[i] for i in range(len(items))]

    def _stored(
        self, checkpoint: Checkpoint, work: Work, function: Any, pieces: list[list[Any]], at_once: int
    ) -> list[Any]:
        store, name, record = checkpoint
        done = {i: piece for i in range(len(pieces)) if (piece := store.get(f"{name}{i}", record))}
        todo = {i: piece for i, piece in enumerate(pieces) if i not in done}
        with contextlib.closing(
            self._finished(f"Pieces of {name}", work, function, todo, at_once)
        ) as finished:
            for i, piece in finished:
                done[i] = store.put(f"{name}{i}", piece)
        return [entry for i in range(len(pieces)) for entry in done[i]]

    def map_stored(
        self, checkpoint: Checkpoint, function: Callable[[Any], Record], items: list[Any]
    ) -> list[Record]:
        """function(item) for each item, in pieces that are stored as they finish."""
        return self._stored(checkpoint, _each, function, batched(items, WINDOWS_A_PIECE), at_once=1)

    def map_batches(
        self, checkpoint: Checkpoint, function: Callable[[Any], list[Record]], batches: list[list[Any]]
    ) -> list[Record]:
        """The same for a function of a batch of items, which is then a piece."""
        return self._stored(checkpoint, _whole, function, batches, at_once=self.threads)
