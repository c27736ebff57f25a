"""Arguments and message fragments that all the readers share."""

import os
from collections.abc import Callable, Iterable
from itertools import islice
from pathlib import Path

import numpy as np

Note = Callable[[str], None]
PathLike = str | os.PathLike[str]
Paths = PathLike | Iterable[PathLike] | None
Words = str | int | Iterable[str | int] | None


def as_paths(paths: Paths) -> list[Path]:
    if isinstance(paths, str | os.PathLike):
        paths = [paths]
    if hasattr(paths, "columns") or isinstance(paths, dict):
        raise TypeError(
            f"a genome-wide run reads files, not a {type(paths).__name__}; write it out and pass the path"
        )
    return [Path(path).expanduser() for path in paths or ()]


def as_words(words: Words) -> list[str]:
    if words is None:
        return []
    return [str(words)] if isinstance(words, str | int) else [str(word) for word in words]


def existing(path: PathLike, what: str) -> Path:
    path = Path(path).expanduser()
    if path.is_dir():
        raise ValueError(f"{path} is a folder. Give the path of the {what}.")
    if not path.exists():
        raise FileNotFoundError(f"{path}: there is no such {what}. Check the path.")
    if not os.access(path, os.R_OK):
        raise ValueError(f"{path}: no permission to read this {what}. Check its owner and mode.")
    return path


def examples(items: Iterable[object], limit: int = 3) -> str:
    first = [repr(str(item)[:60]) for item in islice(items, limit + 1)]
    return ", ".join(first[:limit]) + (", ..." if len(first) > limit else "")


def n_columns(count: int) -> str:
    return "1 column" if count == 1 else f"{count} columns"


def spread(indices: np.ndarray, limit: int) -> np.ndarray:
    """At most `limit` evenly spaced entries."""
    return indices[:: max(1, -(-len(indices) // limit))]


def report_dosages(path: Path, n_dosages: int, n_lost: int, note: Note, scope: str = "") -> None:
    """Say how many dosages were too uncertain for a hard call; refuse a file that loses most."""
    lost = f"{n_lost:,} of {n_dosages:,} dosages{scope} ({n_lost / max(n_dosages, 1):.1%})"
    if 2 * n_lost > n_dosages:
        raise ValueError(
            f"{path}: {lost} are more than 0.1 from 0, 1 or 2, so most calls would be missing. Keep only "
            "well-imputed variants, or make best-guess calls with plink2 --hard-call-threshold 0.49 "
            "--make-pgen (for a VCF, import it with --vcf FILE dosage=DS)."
        )
    note(f"{path}: dosages are read as hard calls; {lost} are too uncertain and count as missing.")
