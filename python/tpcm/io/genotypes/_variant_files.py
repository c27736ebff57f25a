"""Reading .bim and .pvar files, a block of lines at a time."""

import re
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

import numpy as np

from tpcm.data._checks import listing
from tpcm.io._cells import Row, as_text, is_missing
from tpcm.io._common import Note, quote
from tpcm.io._records import RecordFormat, Records, find_records, sniff_formats
from tpcm.io._split import split_columns, split_line
from tpcm.io._text import Block, read_blocks
from tpcm.io.genotypes._variants import Variants, concatenate, make_variants

_BLOCK = 2**20  # bytes; the INFO column can make a .pvar far larger than what is kept of it
_KEPT = {"CHROM": object, "POS": np.int64, "ID": object, "ALT": object, "REF": object}
_BIM_NAMES = {6: ["CHROM", "ID", "CM", "POS", "ALT", "REF"], 5: ["CHROM", "ID", "POS", "ALT", "REF"]}
# R writes 100000 as 1e+05, exactly. A spreadsheet's 1.23E+08 has lost digits and does not match.
_WHOLE_NUMBER = re.compile(r"[+-]?\d{1,15}(\.0*)?|\d(\.\d{1,12})?e\+?(0?\d|1[0-4])", re.ASCII)
# Further columns are ignored, but only where the first six are plainly in place: a space in an ID shifts them.
_BEFORE_FURTHER_COLUMNS = re.compile(r"\s*\S+\s+\S+\s+[-+.\deE]+\s+-?\d+\s+(?!\d\d)\S+\s+\S+(?=\s+\S)")
_BIM_MEND = (
    "A .bim line holds chromosome, ID, centimorgans, position and two alleles, between tabs or spaces."
)
_PVAR_MEND = "Restore the file that was written with the .pgen."


def read_variants(path: Path, note: Note, *, split: bool) -> Variants:
    """Read a .bim, or a .pvar with or without its #CHROM line. `split` is that of `make_variants`."""
    format = None
    parts = []
    for block in read_blocks(path, _BLOCK, None, note):
        format = format or _find_format(block)
        if format is None:  # the ## lines can fill a block
            continue
        records = find_records(block, format, _PVAR_MEND if format.names else _BIM_MEND)
        if records.lines:
            parts.append(_variants(records, split))
    if not parts:
        raise ValueError(f"{path} lists no variants. Copy it again, or leave this file set out.")
    return concatenate(parts)


def _is_header(rows: list[Row], position: int) -> bool:
    return as_text(rows[position].cells[0]).upper() == "#CHROM"


def _find_format(block: Block) -> RecordFormat | None:
    formats = sniff_formats(block, _is_header)
    if not formats:
        return None
    format = formats[0]
    if format.delimiter.isspace():  # PLINK takes either, but only tabs keep the place of an empty ID
        format = replace(format, delimiter=" ", or_tabs=True)
    if format.names is not None:
        names = [name.upper().lstrip("#") for name in format.names]
        if absent := [name for name in _KEPT if name not in names]:
            raise ValueError(
                f"{block.path}, line {format.header_line}: the header lacks {listing(absent)}. Add it."
            )
        return replace(format, names=names)
    first = find_records(block, format, _BIM_MEND).texts[0].strip()
    cells = split_line(first, format.delimiter)
    # Five columns with a position in the fourth have lost an allele, not the centimorgans.
    lacks_centimorgans = len(cells) == 5 and first.count("\t") != 5 and not re.fullmatch(r"-?\d\d+", cells[3])
    return replace(format, width=5 if lacks_centimorgans else 6)


def _variants(records: Records, split: bool) -> Variants:
    names = records.format.names or _BIM_NAMES[records.format.width]
    wanted = [names.index(name) for name in _KEPT]
    if records.format.delimiter == " " and not records.has_quotes:  # as PLINK writes it
        arrays = split_columns(records.texts, " ", len(names), dict(zip(wanted, _KEPT.values(), strict=True)))
        if arrays is not None:
            positions = arrays.pop(1).copy()
            chromosome, ids, effect, other = (array.tolist() for array in arrays)
            return make_variants(chromosome, positions, ids, effect, other, split=split)
    if records.format.names is None and records.format.width == 6:
        records = _without_further_columns(records)
    columns = records.columns(wanted)
    if records.has_quotes:  # unpaired ones remain, and belong to no name
        columns = [[cell.strip('"') for cell in cells] for cells in columns]
    chromosome, position, ids, effect, other = columns
    for cells in (chromosome, effect, other):
        if not all(cells):
            line = records.lines[cells.index("")]
            raise ValueError(
                f"{records.path}, line {line}: the chromosome or an allele is empty. {records.mend}"
            )
    positions = _positions(records.path, position, records.lines)
    return make_variants(chromosome, positions, ids, effect, other, split=split)


def _without_further_columns(records: Records) -> Records:
    def first_six(text: str) -> str:
        has_six_tabbed = text.rstrip().count("\t") == 5 and " " not in text.rstrip().rpartition("\t")[2]
        start = None if has_six_tabbed else _BEFORE_FURTHER_COLUMNS.match(text)
        return start[0] if start else text

    return replace(records, texts=list(map(first_six, records.texts)))


def _positions(path: Path, cells: list[str], lines: Sequence[int]) -> np.ndarray:
    if "_" not in "".join(cells):  # int() takes 1_000
        with suppress(ValueError, OverflowError):
            return np.fromiter(map(int, cells), np.int64, len(cells))
    positions = np.zeros(len(cells), np.int64)
    for row, cell in enumerate(cells):
        if _WHOLE_NUMBER.fullmatch(cell) and float(cell).is_integer():
            positions[row] = float(cell)
        elif not is_missing(cell):
            raise ValueError(
                f"{path}, line {lines[row]}: the position {quote(cell)} is not a whole number of base pairs. "
                "Write it in plain digits, or 0 if it is unknown. A .bim has no header line, and that of a .pvar "
                "starts with #CHROM."
            )
    return positions
