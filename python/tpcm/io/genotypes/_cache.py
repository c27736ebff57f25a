"""Dosages that are decoded once, to files in the work folder, since a run reads each variant several times."""

import math
from abc import abstractmethod
from collections.abc import Iterator
from concurrent.futures import Executor
from dataclasses import dataclass, replace
from pathlib import Path
from typing import NamedTuple, Self

import numpy as np

from tpcm.io._common import Note
from tpcm.io._write import atomic_path
from tpcm.io.genotypes._dosages import CACHE_VERSION, DosageFile, digest, remove_stale
from tpcm.io.genotypes._source import CacheSpace, Source

_DOSAGES_WORTH_A_WORKER = 2 * 10**8  # they take longer to decode than a process takes to import tpcm


class _Cache(NamedTuple):
    rows_path: str  # a .npy file of the rows that it holds
    dosages: DosageFile

    def places(self, rows: np.ndarray) -> np.ndarray:
        """Where it holds each row, or -1."""
        held = np.load(self.rows_path, mmap_mode="r")
        places = np.minimum(np.searchsorted(held, rows), len(held) - 1)
        return np.where(held[places] == rows, places, -1)


@dataclass(frozen=True, eq=False, kw_only=True)
class CachedSource(Source):
    path: str
    state: tuple[object, ...]  # all else that the dosages depend on
    n_samples: int
    n_variants: int
    caches: tuple[_Cache, ...] = ()

    @abstractmethod
    def _read_file(self, rows: np.ndarray, samples: np.ndarray | None, out: np.ndarray) -> None:
        """As `read`, from the file itself."""

    @abstractmethod
    def _decoded(self, rows: np.ndarray) -> Iterator[np.ndarray]:
        """The dosages of rows that ascend, one or a few at a time."""

    @abstractmethod
    def _executor(self, workers: int) -> Executor: ...

    def read(self, rows: np.ndarray, samples: np.ndarray | None, out: np.ndarray) -> None:
        left = np.arange(len(rows))
        for held in self.caches:
            holds_all = held.dosages.n_variants == self.n_variants
            places = rows[left] if holds_all else held.places(rows[left])
            if len(left) == len(rows) and places.min() >= 0:
                return held.dosages.read(places, samples, out)
            if (is_held := places >= 0).any():
                part = out[left[is_held]]
                held.dosages.read(places[is_held], samples, part)
                out[left[is_held]] = part
            left = left[~is_held]
        if len(left) == len(rows):
            self._read_file(rows, samples, out)
        elif len(left):
            part = out[left]
            self._read_file(rows[left], samples, part)
            out[left] = part

    def _write(self, rows: np.ndarray, path: Path, first: int) -> None:
        with open(path, "r+b") as file:
            file.seek(2 * self.n_samples * first)
            file.writelines(dosages.data for dosages in self._decoded(rows))

    def _write_all(self, rows: np.ndarray, path: Path, workers: int) -> None:
        count = max(1, min(workers, len(rows) * self.n_samples // _DOSAGES_WORTH_A_WORKER))
        firsts = [len(rows) * k // count for k in range(count)]
        first_part, *parts = np.split(rows, firsts[1:])
        if not parts:
            return self._write(first_part, path, 0)
        with self._executor(len(parts)) as others:
            futures = [
                others.submit(self._write, part, path, at) for part, at in zip(parts, firsts[1:], strict=True)
            ]
            self._write(first_part, path, 0)
            for future in futures:
                future.result()

    def prepared(self, rows: np.ndarray, cache_space: CacheSpace, note: Note) -> Self:
        for held in self.caches:
            rows = rows[held.places(rows) < 0]
        if not len(rows):
            return self
        folder = cache_space.folder
        name = f"decoded-{digest(self.path)}"
        state = digest(*self.state, CACHE_VERSION)
        stem = folder.resolve() / f"{name}-{state}-{digest(rows.astype(np.int64).tobytes().hex())}"
        new = _Cache(f"{stem}.npy", DosageFile(f"{stem}.dosages", self.n_samples, len(rows)))
        remove_stale(folder, name, state)
        target = Path(new.dosages.path)
        try:
            if not target.exists() or target.stat().st_size != new.dosages.size:
                if not self._is_worth(new.dosages.size, cache_space):
                    return self
                note(
                    f"{self.path}: decoding {len(rows):,} variants to {new.dosages.size / 2**20:,.0f} MiB in {folder}."
                )
                folder.mkdir(parents=True, exist_ok=True)
                with atomic_path(target) as temporary:
                    self._write_all(rows, temporary, cache_space.workers)
            with atomic_path(new.rows_path) as temporary:
                np.save(temporary, rows)
        except OSError as error:
            raise ValueError(
                f"{self.path} could not be decoded into {folder} ({error.strerror or error}). Free "
                f"{math.ceil(new.dosages.size / 2**20):,} MiB there, or choose fewer variants with --chr or --extract."
            ) from None
        return replace(self, caches=(*self.caches, new))

    def _is_worth(self, size: int, cache_space: CacheSpace) -> bool:
        """Whether to write a cache of so many bytes."""
        return True
