"""Sample IDs, and their matching between files."""

import re
from collections import Counter
from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import NamedTuple

import numpy as np

from tpcm.io._common import Note, examples

_SHOWN_IDS = 3  # enough to see how two files' IDs differ
_NUMERIC_ID = re.compile(r"0*(\d+?)(?:\.0+)?")


@dataclass(frozen=True)
class Ids:
    path: Path
    fid: list[str] | None
    iid: list[str]
    lines: Sequence[int] | None = None
    sid: list[str] | None = None  # tells one person's samples apart

    @cached_property
    def has_families(self) -> bool:
        return self.fid is not None and not set(self.fid) <= {"0", ""}

    @property
    def pairs(self) -> list[tuple[str, str]]:
        return list(zip(self.fid or ["0"] * len(self.iid), self.iid, strict=True))

    def take(self, rows: Sequence[int]) -> "Ids":
        fid = self.fid and [self.fid[row] for row in rows]
        lines = self.lines and [self.lines[row] for row in rows]
        sid = self.sid and [self.sid[row] for row in rows]
        return Ids(self.path, fid, [self.iid[row] for row in rows], lines, sid)

    def with_sid_in_iid(self) -> "Ids":
        if self.sid is None:
            return self
        iid = [
            iid if sid in ("0", "") else f"{iid} {sid}" for iid, sid in zip(self.iid, self.sid, strict=True)
        ]
        return replace(self, iid=iid, sid=None)

    def label(self, row: int) -> str:
        return f"{self.fid[row]} {self.iid[row]}" if self.fid and self.has_families else self.iid[row]

    def place(self, *rows: int) -> str:
        if self.lines is None:
            return str(self.path)
        lines = " and ".join(str(self.lines[row]) for row in rows)
        return f"{self.path}, line{'s' * (len(rows) > 1)} {lines}"

    def examples(self, rows: np.ndarray | None = None) -> str:
        rows = np.arange(len(self.iid)) if rows is None else rows
        return examples(map(self.label, rows[:_SHOWN_IDS])) + (", ..." if len(rows) > _SHOWN_IDS else "")


class _Comparison(NamedTuple):
    """One way to compare two files' IDs: the keys of each side, and what to say of it."""

    ours: Sequence[Hashable]
    theirs: Sequence[Hashable]
    how: str = ""

    def overlap(self) -> int:
        return len(set(self.ours).intersection(self.theirs))


def require_unique(ids: Ids, keys: Sequence[Hashable], ignore: Hashable = None) -> None:
    first: dict[Hashable, int] = {}
    for row, key in enumerate(keys):
        if key != ignore and first.setdefault(key, row) != row:
            raise ValueError(
                f"{ids.place(first[key], row)}: sample {ids.label(row)!r} appears twice. "
                "Each sample needs one line and an ID of its own; an SID column, in both files, can tell them apart."
            )


def _comparisons(samples: Ids, listed: Ids) -> list[_Comparison]:
    """The ways that apply, best first."""
    if samples.has_families and listed.has_families:
        by_pair = _Comparison(samples.pairs, listed.pairs)
        no_pair_agrees = set(by_pair.ours).isdisjoint(by_pair.theirs)
        if no_pair_agrees and all(len(set(ids.iid)) == len(set(ids.pairs)) for ids in (samples, listed)):
            return [_Comparison(samples.iid, listed.iid, "by IID alone, since no FID agrees")]
        return [by_pair]
    comparisons = [_Comparison(samples.iid, listed.iid)]
    # PLINK names the samples of a VCF FID_IID.
    if listed.fid is not None:
        comparisons.append(_Comparison(samples.iid, list(map("_".join, listed.pairs)), "as FID_IID"))
    if samples.fid is not None:
        comparisons.append(_Comparison(list(map("_".join, samples.pairs)), listed.iid, "as FID_IID"))
    return comparisons


def overlap(samples: Ids, listed: Ids) -> int:
    return max(map(_Comparison.overlap, _comparisons(samples, listed)))


def match_lines(samples: Ids, listed: Ids, note: Note) -> tuple[np.ndarray, np.ndarray]:
    """A number for each sample, from 0 up; and for each line, the number of the samples that it names, or -1.

    A line without an SID names all of a person's samples.
    """
    if samples.sid and listed.sid:
        samples, listed = samples.with_sid_in_iid(), listed.with_sid_in_iid()
    if not samples.sid:
        return np.arange(len(samples.iid)), match(samples, listed, note)
    first: dict[Hashable, int] = {}
    first_rows = [first.setdefault(pair, row) for row, pair in enumerate(samples.pairs)]
    people, person = np.unique(first_rows, return_inverse=True)
    return person, match(samples.take(people.tolist()), listed, note)


def rows_of_samples(samples: Ids, listed: Ids, note: Note) -> np.ndarray:
    """For each sample, its row of `listed`, or -1. Some sample must be listed, and none twice."""
    numbers, found = match_lines(samples, listed, note)
    matched = np.flatnonzero(found >= 0)
    if not len(matched):
        raise no_overlap(samples, listed)
    require_unique(listed, found.tolist(), ignore=-1)
    rows = np.full(len(samples.iid), -1, np.int32)
    rows[found[matched]] = matched
    return rows[numbers]


def match(samples: Ids, listed: Ids, note: Note) -> np.ndarray:
    """For each row of `listed`, the index of its sample, or -1."""
    keys = max(_comparisons(samples, listed), key=_Comparison.overlap)
    ours, theirs, how = keys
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
        _check_near_misses(samples, listed, keys, found, note)
    return found


def _loosely(key: Hashable) -> Hashable:
    if isinstance(key, tuple):
        return tuple(map(_loosely, key))
    number = _NUMERIC_ID.fullmatch(str(key))
    return number[1] if number else str(key).casefold()


def _check_near_misses(samples: Ids, listed: Ids, keys: _Comparison, found: np.ndarray, note: Note) -> None:
    """A spreadsheet turns 007 into 7 and leaves 107 alone, which would quietly drop part of a cohort."""
    unclaimed = np.setdiff1d(np.arange(len(keys.ours)), found).tolist()
    strays = np.flatnonzero(found < 0)
    loose = {_loosely(keys.ours[row]): row for row in unclaimed}
    for row in strays.tolist() if loose else ():
        if (twin := loose.get(_loosely(keys.theirs[row]))) is not None:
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
