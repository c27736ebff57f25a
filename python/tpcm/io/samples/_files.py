"""Files with a line for each sample: which columns are IDs, and which of the others are wanted."""

import re
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path

import numpy as np

from tpcm.io._cells import RawColumn, Row, as_text, is_missing
from tpcm.io._common import Note, examples
from tpcm.io._layout import SNIFFED_ROWS
from tpcm.io._names import find_column, find_columns
from tpcm.io._numbers import looks_numeric
from tpcm.io._records import RecordFormat, Records, find_records, sniff_formats
from tpcm.io._text import Block, read_text
from tpcm.io.samples._ids import Ids, overlap, require_unique, rows_of_samples

# Names that mark the first column as the sample ID where there is no IID column.
_ID_NAMES = frozenset({"ID", "EID", "SAMPLE", "SAMPLEID", "SAMPLENAME", "SUBJECTID", "INDIVIDUALID"})
_PEDIGREE_NAMES = frozenset({"FID", "IID", "SID", "PAT", "MAT"})
_FAM_NAMES = ["FID", "IID", "PAT", "MAT", "SEX"]
_SEX = {"1": 1, "1.0": 1, "m": 1, "male": 1, "2": 2, "2.0": 2, "f": 2, "female": 2}
_UNKNOWN = frozenset({"0", "0.0", "-9", "u", "unknown"})  # as a parent or a sex
_MEND = "Write NA for a missing value, quote a value that holds the separator, and leave out row names."


@dataclass(frozen=True, eq=False)
class Samples:
    """What a .fam, a .psam or a VCF says of its samples."""

    ids: Ids
    sex: np.ndarray  # int8: 1 male, 2 female, 0 unknown
    is_founder: np.ndarray  # no parent is named
    phenotypes: list[RawColumn[str]] = field(default_factory=list)
    n_default_phenotypes: int = 0  # PLINK reads only the first from a .fam

    @classmethod
    def of_ids(cls, ids: Ids) -> "Samples":
        return cls(ids, np.zeros(len(ids.iid), np.int8), np.ones(len(ids.iid), bool))

    def take(self, rows: list[int]) -> "Samples":
        phenotypes = [column.take(rows) for column in self.phenotypes]
        return Samples(
            self.ids.take(rows), self.sex[rows], self.is_founder[rows], phenotypes, self.n_default_phenotypes
        )


def as_sex(cells: Sequence[str]) -> np.ndarray:
    return np.array([_SEX.get(cell.lower(), 0) for cell in cells], np.int8)


def _is_unknown(cell: str) -> bool:
    return cell.lower() in _UNKNOWN or is_missing(cell)


def are_founders(fathers: Sequence[str], mothers: Sequence[str]) -> np.ndarray:
    unknown = {
        cell for cell in {*fathers, *mothers} if cell.removesuffix(".0") in ("0", "-9") or is_missing(cell)
    }
    return np.array(
        [father in unknown and mother in unknown for father, mother in zip(fathers, mothers, strict=True)]
    )


def read_samples(path: Path, note: Note) -> Samples:
    """Read a .fam, or a .psam with or without its header."""
    records = _read_records(path, _is_fam_line, note)
    if not records.lines:
        raise ValueError(f"{path} lists no samples. Copy it again.")
    names, width = records.format.names, records.format.width
    if names is None:
        if width < len(_FAM_NAMES):
            raise ValueError(
                f"{path}, line {records.lines[0]}: {width} columns, not 6. A .fam line holds FID, IID, "
                "father, mother, sex and phenotype; a .psam starts with a #FID or #IID header."
            )
        names = _FAM_NAMES + [f"PHENO{k + 1}" for k in range(width - len(_FAM_NAMES))]
    id_columns = _id_columns(path, names)
    ids = _read_ids(records, id_columns)
    if "" in ids.iid:
        raise ValueError(f"{ids.place(ids.iid.index(''))}: there is no IID. Each line must be one sample.")
    require_unique(ids, ids.with_sid_in_iid().pairs)

    wanted = _value_columns(names, id_columns)
    sex_column = _find_key(path, names, "SEX")
    sex = np.zeros(len(ids.iid), np.int8)
    phenotypes = []
    for column, cells in zip(wanted, records.columns(wanted), strict=True):
        if column == sex_column:
            sex = as_sex(cells)
        else:
            phenotypes.append(RawColumn(path, names[column], cells, records.lines))
    parents = [found for key in ("PAT", "MAT") if (found := _find_key(path, names, key)) is not None]
    cells_of_parents = records.columns(parents) if parents else [["0"] * len(sex)]
    is_founder = are_founders(cells_of_parents[0], cells_of_parents[-1])
    return Samples(ids, sex, is_founder, phenotypes, len(phenotypes) if records.format.names else 1)


def read_sex(samples: Samples, path: Path, note: Note) -> np.ndarray:
    """Read a file for --update-sex: its SEX column, or else its first. Other samples keep their sex."""
    columns = read_columns(samples.ids, path, [], "COLUMN", note)
    column = next((column for column in columns if _key(column.name) == "SEX"), columns[0])
    for cell in dict.fromkeys(column.cells):
        if cell.lower() not in _SEX and not _is_unknown(cell):
            raise column.fault(
                cell, "is not a sex. Write 1 or M for male, 2 or F for female, and NA otherwise."
            )
    return np.where(np.array(column.lines) > 0, as_sex(column.cells), samples.sex)


def read_id_list(samples: Ids, path: Path, note: Note) -> Ids:
    """Read a file for --keep or --remove."""
    records = _read_records(path, _line_test(samples), note)
    ids, _ = _locate_ids(records, samples, n_values=0)
    if records.format.names is None and len(records.lines) == 1:
        cells = set(records.row(0))
        if len(cells) > 2 and cells <= set(samples.iid):
            raise ValueError(f"{ids.place(0)}: several samples share a line. Put each on its own.")
    return ids


def read_columns(samples: Ids, path: Path, wanted: list[str], stem: str, note: Note) -> list[RawColumn[str]]:
    """The `wanted` columns (or all), with a cell for each of `samples`: "" if the file does not list it.

    Without a header, the columns are called stem1, stem2, ...
    """
    records = _read_records(path, _line_test(samples), note)
    if not records.lines:
        raise ValueError(f"{path} lists no samples. It needs a line for each, with its ID and values.")
    ids, id_columns = _locate_ids(records, samples, n_values=1)
    names, width, n_ids = records.format.names, records.format.width, len(id_columns)
    if names is None and _starts_with_names(records, ids, samples, n_ids):
        names = records.row(0)
        records = replace(records, texts=records.texts[1:], lines=records.lines[1:])
        ids = ids.take(range(1, len(ids.iid)))
        note(f"{path}: there is no IID column, so the IDs are read from {examples(names[:n_ids])}.")
    elif names is None:
        names = ["FID", "IID"][-n_ids:] + [f"{stem}{k + 1}" for k in range(width - n_ids)]
        note(f"{path} has no header; its columns are read as {examples(names, 6)}.")
    for column, name in enumerate(names):
        if not name and column not in id_columns:
            note(f"{path}: column {column + 1} has no name and is skipped.")

    rows = rows_of_samples(samples, ids, note)
    _note_overlap(samples, ids, rows, note)
    columns = _value_columns(names, id_columns)
    if not columns:
        raise ValueError(f"{path} has IDs but no values. Add a column after the IDs.")
    chosen = [columns[k] for k in choose(path, [names[column] for column in columns], wanted)]
    # Row -1, of a sample that is not listed, is the blank appended to each column.
    lines = np.array([*records.lines, 0])[rows].tolist()
    return [
        RawColumn(path, names[column], np.array([*cells, ""], object)[rows].tolist(), lines)
        for column, cells in zip(chosen, records.columns(chosen), strict=True)
    ]


def choose(path: Path, names: list[str], wanted: list[str]) -> list[int]:
    """The positions of the `wanted` names, lists and ranges; all if there are none."""
    chosen = find_columns(wanted, names, path) if wanted else names
    if not chosen:
        raise ValueError(f"{path}: {examples(wanted)} names no column. Choose from {examples(names, 20)}.")
    counts = Counter(names)
    for name in chosen:
        if counts[name] > 1:
            find_column(name, names, path)  # refuses it
    positions = {name: position for position, name in enumerate(names)}
    return [positions[name] for name in chosen]


def _is_fam_line(cells: list[str]) -> bool:
    return len(cells) >= len(_FAM_NAMES) and (cells[4].lower() in _SEX or _is_unknown(cells[4]))


def _line_test(samples: Ids) -> Callable[[list[str]], bool]:
    """Whether a line starts with a genotyped IID or family, or with an FID and a genotyped IID."""
    iids, fids = set(samples.iid), set(samples.fid or ())

    def names_a_sample(cells: list[str]) -> bool:
        if cells[0] in iids or "_".join(cells[:2]) in iids:
            return True
        if cells[0] in fids and "IID" not in map(_key, cells):  # perhaps a relative who is not genotyped
            return True
        # A header such as "IID 21001" may name its first column of values by a number.
        return len(cells) > 1 and cells[1] in iids and (cells[0] in fids or cells[0] in ("0", cells[1]))

    return names_a_sample


def _read_records(path: Path, is_sample: Callable[[list[str]], bool], note: Note) -> Records:
    """The records under the first format that all of them fit. `is_sample` takes the cells of a line."""
    block = Block(path, 1, read_text(path, note=note))
    faults = []
    for format in sniff_formats(block, partial(_is_header, is_sample)) or [RecordFormat(" ", 1)]:
        records = find_records(block, format, _MEND)
        try:
            _ = records.leading
        except ValueError as fault:
            faults.append(fault)
            continue
        if format.has_title:
            note(f"{path}: the header is on line {format.header_line}; the lines above it are skipped.")
        return records
    raise faults[0]


def _is_header(is_sample: Callable[[list[str]], bool], rows: list[Row], position: int) -> bool:
    """No line that names a sample is a header, or a title above one."""
    if not _names_the_ids(rows, position):
        return False
    lines = ([as_text(cell) for cell in row.cells] for row in rows[: position + 1])
    return not any(is_sample(cells) for cells in lines if not cells[0].startswith("#"))


def _names_the_ids(rows: list[Row], position: int) -> bool:
    row = rows[position]
    if any(map(_names_iid, rows[position + 1 : position + 2])):  # then this is a title, as "Sample weights"
        return False
    keys = [_key(as_text(cell)) for cell in row.cells[:2]]
    if (keys[0] in _ID_NAMES or keys == ["FID", "ID"]) and not re.match(r"#( |$)", as_text(row.cells[0])):
        # A sample may be called ID too, so nothing that looks like data may come before.
        above = [other for other in rows[:position] if not as_text(other.cells[0]).startswith("#")]
        if all(len(other.filled) < len(row.cells) for other in above):
            return True
    return _names_iid(row)


def _names_iid(row: Row) -> bool:
    is_comment = as_text(row.cells[0]).startswith("#")  # "# FID IID" is a header, "# one for each IID" not
    cells = row.cells[:3] if is_comment else row.cells
    return any(_key(cell) == "IID" for cell in map(str, cells) if "i" in cell.lower())


def _key(name: str) -> str:
    key = re.sub(r"[#\s_.]", "", name).upper()
    return "FID" if key in ("FAMID", "FAMILYID") else key


def _find_key(path: Path, names: list[str], key: str) -> int | None:
    keys = [_key(name) for name in names]
    if keys.count(key) > 1:
        raise ValueError(f"{path}: the header has {keys.count(key)} {key} columns. Keep one.")
    return keys.index(key) if key in keys else None


def _id_columns(path: Path, names: list[str]) -> list[int]:
    """Where a header has the FID, if anywhere, and then the IID."""
    fid, iid = _find_key(path, names, "FID"), _find_key(path, names, "IID")
    if iid is None:
        iid = 1 if fid == 0 else 0
    return [iid] if fid is None else [fid, iid]


def _value_columns(names: list[str], id_columns: list[int]) -> list[int]:
    others = [column for column, name in enumerate(names) if name and column not in id_columns]
    return [column for column in others if _key(names[column]) not in _PEDIGREE_NAMES]


def _read_ids(records: Records, columns: list[int]) -> Ids:
    are_leading = max(columns) < len(records.leading)
    *fid, iid = [records.leading[column] for column in columns] if are_leading else records.columns(columns)
    sid_column = _find_key(records.path, records.format.names or [], "SID")
    sid = None if sid_column is None else records.columns([sid_column])[0]
    return Ids(records.path, fid[0] if fid else None, iid, records.lines, sid)


def _locate_ids(records: Records, samples: Ids, n_values: int) -> tuple[Ids, list[int]]:
    """The IDs of a file that has at least `n_values` other columns, and the columns they are in."""
    names, width = records.format.names, records.format.width
    if names is not None:
        columns = _id_columns(records.path, names)
        return _read_ids(records, columns), columns
    if width == 1:
        return _read_ids(records, [0]), [0]
    # PLINK's FID IID, unless the first column alone plainly fits better.
    double = _read_ids(records, [0, 1])
    single = replace(double, fid=None, iid=double.fid or [])
    n_as_double, n_as_single = overlap(samples, double), overlap(samples, single)
    if width >= 2 + n_values:
        is_double = n_as_double >= n_as_single / 2
    else:
        is_double = n_as_double > n_as_single or single.iid == double.iid
    return (double, [0, 1]) if is_double else (single, [0])


def _starts_with_names(records: Records, ids: Ids, samples: Ids, n_ids: int) -> bool:
    """Whether a first line such as `animal weight` is a header: no sample, and words above numbers."""
    if overlap(samples, ids.take([0])):
        return False
    rows = range(min(len(records.lines), SNIFFED_ROWS))
    first, *rest = (records.row(row)[n_ids:] for row in rows)
    all_words = not any(is_missing(cell) or looks_numeric(cell) for cell in first)
    return all_words and any(looks_numeric(cell) for cells in rest for cell in cells)


def _note_overlap(samples: Ids, listed: Ids, rows: np.ndarray, note: Note) -> None:
    absent = np.flatnonzero(rows < 0)
    strays = np.setdiff1d(np.arange(len(listed.iid)), rows)
    message = f"{listed.path}: {len(rows) - len(absent):,} of the {len(rows):,} genotyped samples are listed"
    if len(absent):
        message += f" (not {samples.examples(absent)})"
    if len(strays):
        message += f"; {len(strays):,} lines match none ({listed.examples(strays)})"
    note(message + ".")
