"""Oxford .sample files: a line of names, a line of types, and a line for each sample of a BGEN file."""

from pathlib import Path

from tpcm.io._cells import RawColumn
from tpcm.io._common import Note
from tpcm.io._records import RecordFormat, find_records
from tpcm.io._split import split_line
from tpcm.io._text import Block, read_text
from tpcm.io.samples._files import Samples, are_founders, as_sex
from tpcm.io.samples._ids import Ids, require_unique

_TYPES = frozenset("0DCPB")  # an ID, a category, a covariate, a quantitative trait, a case-control trait
_MEND = "A .sample file has a line of names, a line of types such as '0 0 0 D', and a line for each sample."


def read_oxford_samples(path: Path, note: Note) -> Samples:
    block = Block(path, 1, read_text(path, note=note))
    filled = [(line, text) for line, text in enumerate(block.texts, 1) if text.strip() and text[:2] != "##"][
        :2
    ]
    if len(filled) < 2:
        raise ValueError(f"{path} lists no samples. {_MEND}")
    (_, header), (line, type_line) = filled
    names, types = split_line(header, " "), split_line(type_line.upper(), " ")
    if types[0] != "0" or len(types) != len(names) or not _TYPES.issuperset(types):
        raise ValueError(
            f"{path}, line {line}: this is not a type for each of the {len(names)} columns. {_MEND}"
        )
    records = find_records(block, RecordFormat(" ", len(names), names, line, or_tabs=True), _MEND)
    if not records.lines:
        raise ValueError(f"{path} lists no samples. {_MEND}")
    cells = records.columns(range(len(names)))
    named = {name.lower(): column for name, column in zip(names, cells, strict=True)}
    has_two_ids = types[1:2] == ["0"] and names[1].lower() != "missing"
    ids = Ids(path, cells[0] if has_two_ids else None, cells[has_two_ids], records.lines)
    require_unique(ids, ids.pairs)
    unknown = ["0"] * len(ids.iid)
    traits = [
        RawColumn(path, name, column, records.lines, is_declared_continuous=kind == "P")
        for name, kind, column in zip(names, types, cells, strict=True)
        if kind in "PB" and name.lower() != "sex"
    ]
    is_founder = are_founders(named.get("father", unknown), named.get("mother", unknown))
    return Samples(ids, as_sex(named.get("sex", unknown)), is_founder, traits, len(traits))
