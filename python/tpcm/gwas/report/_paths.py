"""The names of a run's output, and the checks of its paths that come before any work."""

import os
import re
from pathlib import Path
from typing import Any

from tpcm.io import as_paths, existing

_LONGEST_NAME = 255  # bytes, on nearly every file system
_LONGEST_ENDING = len(".ssf.tsv-meta.yaml")
_OUTPUT_ENDINGS = r"(\.log|(\..+)?\.(variants|groups|signals|credible_sets|traits|relatives|ssf)\.tsv)"


def check_paths(out: str | os.PathLike[str], inputs: dict[str, list[Any]]) -> Path:
    """Returns the prefix of the output. `inputs` holds arguments that name files, by what those are."""
    prefix = Path(out)
    if not prefix.name or os.fspath(out).endswith(os.sep) or not prefix.parent.is_dir():
        raise ValueError(
            f"--out must be a file prefix in a folder that exists, such as results/run1, not {out}"
        )
    if not os.access(prefix.parent, os.W_OK | os.X_OK):
        raise ValueError(
            f"--out {out}: there is no permission to write in {prefix.parent}; choose another folder"
        )
    _check_stem(prefix)
    files = [
        (what, path) for what, arguments in inputs.items() for given in arguments for path in as_paths(given)
    ]
    for _, path in files:
        if re.fullmatch(re.escape(str(prefix.resolve())) + _OUTPUT_ENDINGS, str(path.resolve())):
            raise ValueError(f"--out {out} would overwrite the input {path}; choose another prefix")
    for what, path in files:
        existing(path, what)
    return prefix


def _check_stem(stem: Path) -> None:
    if len(os.fsencode(stem.name)) + _LONGEST_ENDING > _LONGEST_NAME:
        raise ValueError(
            f"the names of the files {stem}.* would be too long; shorten --out, or the trait's name"
        )
    for ending in ("log", "variants.tsv", "groups.tsv", "signals.tsv", "credible_sets.tsv", "relatives.tsv"):
        if Path(f"{stem}.{ending}").is_dir():
            raise ValueError(f"cannot write {stem}.{ending}, which is a folder; choose another --out")


def output_stems(prefix: Path, names: list[str]) -> dict[str, str]:
    """What each trait's files start with, by its name."""
    if len(names) == 1:
        return {names[0]: str(prefix)}
    safe = [re.sub(r"[^\w.+-]", "_", name) for name in names]
    if len({name.casefold() for name in safe}) < len(safe):
        safe = [f"{number}_{name}" for number, name in enumerate(safe, 1)]
    stems = [f"{prefix}.{name}" for name in safe]
    for stem in stems:
        _check_stem(Path(stem))
    return dict(zip(names, stems, strict=True))
