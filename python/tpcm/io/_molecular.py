"""Files with a column for each sample: the phenotype BED of tensorQTL and QTLtools, and their covariates."""

from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import numpy as np

from tpcm.io._cells import RawColumn, is_missing
from tpcm.io._common import Note, PathLike, examples, existing, quote
from tpcm.io._numbers import plain_numbers
from tpcm.io._split import split_line
from tpcm.io._text import read_blocks
from tpcm.io.genotypes._variants import contig_name
from tpcm.io.samples._ids import Ids, overlap, require_unique, rows_of_samples

_BLOCK_BYTES = 2**24
_DELIMITERS = ("\t", ",", ";", "|", " ")
_LAYOUT = (
    "A phenotype BED has the columns chr, start, end and the trait's name, and then one for each sample."
)
_GROUP_NAMES, _STRAND_NAMES = ("gid", "group", "group_id", "length"), ("strand", "strd")


@dataclass(frozen=True)
class MolecularTraits:
    names: np.ndarray
    contig: np.ndarray
    first: np.ndarray  # base pairs, from 1
    last: np.ndarray
    samples: np.ndarray  # those of the genotypes that have a column, ascending
    values: np.ndarray  # (traits, those samples), with NaN for missing


class _Line(NamedTuple):
    number: int
    cells: list[str]


def _lines(path: Path, note: Note) -> Iterator[_Line]:
    """The header, and then the lines that hold something, all of its width."""
    delimiter, width = None, 0
    for block in read_blocks(path, _BLOCK_BYTES, None, note):
        for number, text in enumerate(block.texts, block.first_line):
            if not text.strip(" \t,;") or text.startswith(("##", "track ", "browser ", "sep=")):
                continue
            if delimiter is None:
                delimiter = next((each for each in _DELIMITERS if each in text), " ")
            elif text.startswith("#"):
                continue
            cells = [cell.strip() for cell in split_line(text, delimiter)]
            while len(cells) > width and not cells[-1]:
                cells.pop()
            width = width or len(cells)
            if len(cells) != width:
                raise ValueError(
                    f"{path}, line {number}: {len(cells):,} columns, but the header has {width:,}. Give each line a "
                    "value for each sample, with NA for a missing one, and put the header first."
                )
            yield _Line(number, cells)


def _columns_of_samples(samples: Ids, path: Path, header: _Line, first: int, note: Note) -> np.ndarray:
    """For each genotyped sample, its column of the file, or -1."""
    names = header.cells[first:]
    if overlap(samples, Ids(path, None, header.cells[first - 1 : first])):
        raise ValueError(
            f"{path}, line {header.number}: column {first} is sample {quote(header.cells[first - 1])}, where the "
            f"samples should start at column {first + 1}. Put a column that names each line before them."
        )
    listed = Ids(path, None, names, [header.number] * len(names))
    require_unique(listed, names)
    found = rows_of_samples(samples, listed, note)
    note(f"{path}: {np.sum(found >= 0):,} of its {len(names):,} samples are genotyped, of {len(found):,}.")
    return np.where(found >= 0, found + first, -1)


def _position(path: Path, line: _Line, column: int) -> int:
    cell = line.cells[column]
    number = plain_numbers([cell])
    if number is None or not (0 <= number[0] < 2**53 and number[0] % 1 == 0):
        raise ValueError(
            f"{path}, line {line.number}: {quote(cell)} is not a position in base pairs. {_LAYOUT}"
        )
    return int(number[0])


def _numbers(path: Path, line: _Line, cells: list[str], name: str) -> np.ndarray:
    values = plain_numbers(cells)
    if values is None:
        values = plain_numbers(
            ["NA" if is_missing(cell) else cell.replace("\N{MINUS SIGN}", "-") for cell in cells]
        )
    if values is not None and not np.isinf(values).any():
        return values
    bad = next(
        c for c in cells if not is_missing(c) and ((x := plain_numbers([c])) is None or np.isinf(x[0]))
    )
    raise ValueError(
        f"{path}, line {line.number}: {quote(bad)} in trait {name} is not a finite number with a decimal point. "
        "Correct it, or write NA if it is missing."
    )


def read_phenotype_bed(samples: Ids, given: PathLike, note: Note) -> MolecularTraits:
    path = existing(given, "phenotype BED")
    lines = _lines(path, note)
    header = next(lines, _Line(1, []))
    if len(header.cells) < 5 or header.cells[1].isdecimal():
        raise ValueError(f"{path}, line {header.number}: this is no header that names samples. {_LAYOUT}")
    # QTLtools has a group and a strand after the name.
    extra = [cell.lower() for cell in header.cells[4:6]]
    has_strand = len(extra) == 2 and (extra[0] in _GROUP_NAMES or extra[1] in _STRAND_NAMES)
    columns = _columns_of_samples(samples, path, header, 6 if has_strand else 4, note)
    listed = columns[columns >= 0].tolist()

    names, contigs, bounds, values = [], [], [], []
    for line in lines:
        start, end = _position(path, line, 1), _position(path, line, 2)
        if end < start or not line.cells[3]:
            fault = "the end lies before the start" if end < start else "the trait has no name"
            raise ValueError(f"{path}, line {line.number}: {fault}. {_LAYOUT}")
        names.append(line.cells[3])
        contigs.append(contig_name(line.cells[0]))
        bounds.append((min(start + 1, end), end))
        values.append(_numbers(path, line, [line.cells[column] for column in listed], names[-1]))
    if not names:
        raise ValueError(f"{path} lists no traits. {_LAYOUT}")
    if repeated := [name for name, count in Counter(names).items() if count > 1]:
        raise ValueError(f"{path}: several traits are called {examples(repeated)}. Give each its own name.")
    first, last = np.transpose(bounds)
    return MolecularTraits(
        np.array(names, object),
        np.array(contigs),
        first,
        last,
        np.flatnonzero(columns >= 0),
        np.array(values),
    )


def read_wide_covariates(samples: Ids, path: Path, note: Note) -> list[RawColumn[str]] | None:
    """A column with a cell for each genotyped sample, from each line. None unless the header names the samples."""
    lines = _lines(path, lambda message: None)
    header = next(lines, _Line(1, []))
    if 2 * overlap(samples, Ids(path, None, header.cells[1:])) <= max(len(header.cells) - 1, 4):
        return None
    columns = _columns_of_samples(samples, path, header, 1, note)
    note(f"{path} has a line for each covariate, and a column for each sample.")
    covariates = [
        RawColumn(
            path,
            line.cells[0],
            [line.cells[c] if c >= 0 else "" for c in columns],
            [line.number] * len(columns),
        )
        for line in lines
    ]
    if not covariates:
        raise ValueError(
            f"{path} names the samples, but has no line for any covariate. Add those, or omit --covar."
        )
    return covariates
