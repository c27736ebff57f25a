"""Reads the parameter files of the fastPHASE executable."""

from pathlib import Path

import numpy as np

from tpcm.data._checks import Array
from tpcm.io import read_text


def _lines(path: Path) -> list[tuple[int, list[str]]]:
    if not path.is_file():
        raise FileNotFoundError(f"{path} does not exist; run fastPHASE with -Pp, and pass its -o prefix")
    lines = enumerate(read_text(path).split("\n"), 1)
    return [(number, line.split()) for number, line in lines if line.strip()]


def _numbers(path: Path, most: float) -> Array:
    """The rows of the first random start; each start opens with a line `> start N`."""
    rows: list[list[float]] = []
    for number, fields in _lines(path):
        if fields[0].startswith(">"):
            if rows:
                break
            continue
        try:
            row = [float(field) for field in fields]
        except ValueError:
            raise ValueError(
                f"{path}, line {number}: expected numbers, found {' '.join(fields)[:60]!r}"
            ) from None
        if not all(0 <= value <= most for value in row):
            raise ValueError(f"{path}, line {number}: values must lie between 0 and {most:g}")
        if rows and len(row) != len(rows[0]):
            raise ValueError(
                f"{path}, line {number}: {len(row)} values, but earlier lines have {len(rows[0])}"
            )
        rows.append(row)
    if not rows:
        raise ValueError(f"{path} holds no parameters; run fastPHASE again with -Pp")
    return np.array(rows)


def _counts_zero(path: Path) -> Array:
    """Whether thetahat is the frequency of allele 0: it is that of the second allele listed."""
    lines = _lines(path)[1:]
    for number, fields in lines:
        if len(fields) != 2 or fields[1] not in ("01", "10", "0?", "1?", "??"):
            raise ValueError(
                f"{path}, line {number}: expected a count and two alleles such as '2 01', found "
                f"{' '.join(fields)[:60]!r}; code the alleles as 0 and 1 for fastPHASE"
            )
    return np.array([fields[1][0] == "1" for _, fields in lines], dtype=bool)


def read_fastphase(prefix: str) -> tuple[Array, Array, Array]:
    """The frequency of allele 1, the cluster weights and the jump probabilities."""
    theta = _numbers(Path(f"{prefix}_thetahat.txt"), 1)
    alpha = _numbers(Path(f"{prefix}_alphahat.txt"), 1)
    rate = _numbers(Path(f"{prefix}_rhat.txt"), np.inf)
    flip = _counts_zero(Path(f"{prefix}_origchars"))
    if alpha.shape != theta.shape or rate.shape != (len(theta), 1) or len(flip) != len(theta):
        raise ValueError(
            f"the files of {prefix} disagree, so one is cut short or from another run: thetahat has shape "
            f"{theta.shape}, alphahat {alpha.shape}, rhat {rate.shape}, and origchars has {len(flip)} markers"
        )
    totals = alpha.sum(axis=1, keepdims=True)
    if (off := np.abs(totals - 1) > 1e-2).any():
        raise ValueError(f"{prefix}_alphahat.txt: the weights of marker {off.argmax() + 1} do not sum to one")
    return np.where(flip[:, None], 1 - theta, theta), alpha / totals, -np.expm1(-rate[:, 0])
