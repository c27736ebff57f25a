"""Sample IDs, their matching between files, and .fam and .psam files."""

import re
from collections import Counter
from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

import numpy as np

from tpcm.io._common import Note, examples
from tpcm.io.samples._table import header_key, read_table
from tpcm.io.samples._values import Column

PEDIGREE_NAMES = frozenset({"FID", "IID", "SID", "PAT", "MAT"})

_SEX = {"1": 1, "1.0": 1, "m": 1, "male": 1, "2": 2, "2.0": 2, "f": 2, "female": 2}
_NUMERIC_ID = re.compile(r"0*(\d+?)(?:\.0+)?")


@dataclass(frozen=True)
class Ids:
    path: Path
    fid: list[str] | None
    iid: list[str]
    lines: Sequence[int] | None = None

    @cached_property
    def has_families(self) -> bool:
        return self.fid is not None and not set(self.fid) <= {"0", ""}

    @property
    def pairs(self) -> list[tuple[str, str]]:
        return list(zip(self.fid or ["0"] * len(self.iid), self.iid, strict=True))

    def label(self, row: int) -> str:
        return f"{self.fid[row]} {self.iid[row]}" if self.fid and self.has_families else self.iid[row]

    def place(self, *rows: int) -> str:
        if self.lines is None:
            return str(self.path)
        return (
            f"{self.path}, line{'s' * (len(rows) > 1)} {' and '.join(str(self.lines[row]) for row in rows)}"
        )

    def examples(self, rows: np.ndarray | None = None) -> str:
        return examples(map(self.label, range(len(self.iid)) if rows is None else rows))


@dataclass(frozen=True, eq=False)
class Samples:
    ids: Ids
    sex: np.ndarray
    phenotypes: list[Column]
    n_default_phenotypes: int  # PLINK reads only the first from a .fam


def read_samples(path: Path, note: Note) -> Samples:
    """Read a .fam, or a .psam with or without its header."""
    table = read_table(path, note)
    if not table.rows:
        raise ValueError(f"{path} lists no samples. Copy it again.")
    fid: int | None
    sex: int | None
    if table.header is None:
        if table.width < 5:
            raise ValueError(
                f"{path}, line {table.lines[0]}: {table.width} columns, not 6. A .fam line holds FID, IID, "
                "father, mother, sex and phenotype; a .psam starts with a #FID or #IID header."
            )
        fid, iid, sex = 0, 1, 4
        traits = {column: f"PHENO{column - 4}" for column in range(5, table.width)}
    else:
        (fid, iid), sex = table.id_columns(), table.find("SEX")
        traits = {
            column: name
            for column, name in enumerate(table.header)
            if name and column not in (iid, sex) and header_key(name) not in PEDIGREE_NAMES
        }
    wanted = [column for column in (fid, iid, sex, *traits) if column is not None]
    cells = dict(zip(wanted, table.columns(wanted), strict=True))
    ids = Ids(path, None if fid is None else cells[fid], cells[iid], table.lines)
    if "" in ids.iid:
        raise ValueError(f"{ids.place(ids.iid.index(''))}: there is no IID. Each line must be one sample.")
    require_unique(ids, ids.pairs)
    sexes = [0] * len(table.rows) if sex is None else [_SEX.get(cell.lower(), 0) for cell in cells[sex]]
    phenotypes = [Column(path, name, cells[column], table.lines) for column, name in traits.items()]
    return Samples(ids, np.array(sexes, np.int8), phenotypes, len(traits) if table.header else 1)


def require_unique(ids: Ids, keys: Sequence[Hashable], ignore: Hashable = None) -> None:
    first: dict[Hashable, int] = {}
    for row, key in enumerate(keys):
        if key != ignore and first.setdefault(key, row) != row:
            raise ValueError(
                f"{ids.place(first[key], row)}: sample {ids.label(row)!r} appears twice. "
                "Each sample needs one line and an ID of its own."
            )


def _readings(samples: Ids, listed: Ids) -> list[tuple[str, Sequence[Hashable], Sequence[Hashable]]]:
    """The ways to compare two files' IDs, best first: what to say of it, and each side's keys."""
    if samples.has_families and listed.has_families:
        ours, theirs = samples.pairs, listed.pairs
        unique = all(len(set(ids.iid)) == len(set(ids.pairs)) for ids in (samples, listed))
        if unique and set(ours).isdisjoint(theirs):
            return [("by IID alone, since no FID agrees", samples.iid, listed.iid)]
        return [("", ours, theirs)]
    readings: list[tuple[str, Sequence[Hashable], Sequence[Hashable]]] = [("", samples.iid, listed.iid)]
    # PLINK names the samples of a VCF FID_IID.
    if listed.fid is not None:
        readings.append(("as FID_IID", samples.iid, list(map("_".join, listed.pairs))))
    if samples.fid is not None:
        readings.append(("as FID_IID", list(map("_".join, samples.pairs)), listed.iid))
    return readings


def overlap(samples: Ids, listed: Ids) -> int:
    return max(len(set(ours).intersection(theirs)) for _, ours, theirs in _readings(samples, listed))


def match(samples: Ids, listed: Ids, note: Note) -> np.ndarray:
    """For each row of `listed`, the index of its sample, or -1."""
    how, ours, theirs = max(_readings(samples, listed), key=lambda r: len(set(r[1]).intersection(r[2])))
    index = {key: row for row, key in enumerate(ours)}
    if len(index) < len(ours):
        counts = Counter(ours)
        for row, key in enumerate(theirs):
            if counts[key] > 1:
                raise ValueError(
                    f"{listed.place(row)}: {counts[key]} samples of {samples.path} have the IID "
                    f"{listed.iid[row]!r}. Give FID and IID columns to tell them apart."
                )
    found = np.array([index.get(key, -1) for key in theirs], np.int64)
    if how and (found >= 0).any():
        note(f"{listed.path}: samples are matched to {samples.path} {how}.")
    if (found < 0).any():
        _check_near_misses(samples, listed, ours, theirs, found, note)
    return found


def _loosely(key: Hashable) -> Hashable:
    if isinstance(key, tuple):
        return tuple(map(_loosely, key))
    number = _NUMERIC_ID.fullmatch(str(key))
    return number[1] if number else str(key).casefold()


def _check_near_misses(
    samples: Ids,
    listed: Ids,
    ours: Sequence[Hashable],
    theirs: Sequence[Hashable],
    found: np.ndarray,
    note: Note,
) -> None:
    """A spreadsheet turns 007 into 7 and leaves 107 alone, which would quietly drop part of a cohort."""
    unclaimed = np.setdiff1d(np.arange(len(ours)), found).tolist()
    strays = np.flatnonzero(found < 0)
    loose = {_loosely(ours[row]): row for row in unclaimed}
    for row in strays.tolist() if loose else ():
        if (twin := loose.get(_loosely(theirs[row]))) is not None:
            raise ValueError(
                f"{listed.place(row)}: sample {listed.label(row)!r} is not in {samples.path}, which has "
                f"{samples.label(twin)!r}. IDs are compared as text: make leading zeros, decimals and "
                "letter case agree in both files, or delete the line if it is another sample."
            )
    iids = {samples.iid[row] for row in unclaimed}
    if similar := [row for row in strays.tolist() if listed.iid[row] in iids]:
        note(
            f"{listed.path}: {len(similar):,} unmatched IDs differ from one in {samples.path} only in FID "
            f"({listed.examples(np.array(similar))}); they are treated as other samples."
        )


def no_overlap(samples: Ids, listed: Ids) -> ValueError:
    return ValueError(
        f"No sample ID of {listed.path} is in {samples.path}. The first lists {len(listed.iid):,} "
        f"({listed.examples()}) and the second {len(samples.iid):,} ({samples.examples()}). "
        "Use the same IDs in both, under the headers FID and IID, or IID alone."
    )
