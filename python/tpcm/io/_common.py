"""Arguments and message fragments that all the readers share."""

import os
from collections.abc import Callable, Iterable
from pathlib import Path

import numpy as np

from tpcm.data._checks import listing

Note = Callable[[str], None]
PathLike = str | os.PathLike[str]
Paths = PathLike | Iterable[PathLike] | None
Words = str | int | Iterable[str | int] | None

_LONGEST_QUOTE = 100  # characters: a survey's question fits, and a whole unsplit line does not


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
    return [str(words)] if isinstance(words, str | int | np.integer) else [str(word) for word in words]


def existing(path: PathLike, what: str) -> Path:
    path = Path(path).expanduser()
    if path.is_dir():
        raise ValueError(f"{path} is a folder. Give the path of the {what}.")
    if not path.exists():
        raise FileNotFoundError(f"{path}: there is no such {what}. Check the path.")
    if not os.access(path, os.R_OK):
        raise ValueError(f"{path}: no permission to read this {what}. Check its owner and mode.")
    return path


def quote(text: object) -> str:
    return repr(str(text)[:_LONGEST_QUOTE])


def examples(texts: Iterable[object], most: int = 5) -> str:
    """A `listing` of text from a file, in quotes so that stray spaces show."""
    return listing(map(quote, texts), most)
