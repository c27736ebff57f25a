"""Phenotype, covariate and ID files: which columns are IDs, and which of the others are wanted."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from tpcm.io._common import Note, Words, as_words, examples
from tpcm.io.samples._samples import PEDIGREE_NAMES, Ids, match, no_overlap, overlap, require_unique
from tpcm.io.samples._table import Table, header_key, read_table, split
from tpcm.io.samples._values import Column


def _ids(table: Table, fid: int | None, iid: int) -> Ids:
    if fid is None:
        return Ids(table.path, None, table.columns([iid])[0], table.lines)
    fids, iids = table.columns([fid, iid])
    return Ids(table.path, fids, iids, table.lines)


def locate_ids(table: Table, samples: Ids, n_values: int) -> tuple[Ids, set[int]]:
    """The IDs of a table that has at least `n_values` other columns, and the columns they are in."""
    if table.header is not None:
        fid, iid = table.id_columns()
        return _ids(table, fid, iid), {iid} if fid is None else {fid, iid}
    single = _ids(table, None, 0)
    if table.width >= 2:
        # PLINK's FID IID, unless the first column alone plainly fits better.
        double = _ids(table, 0, 1)
        as_double, as_single = overlap(samples, double), overlap(samples, single)
        if table.width >= 2 + n_values:
            if 2 * as_double >= as_single:
                return double, {0, 1}
        elif as_double > as_single or single.iid == double.iid:
            return double, {0, 1}
    return single, {0}


def _is_number(cell: str) -> bool:
    try:
        float(cell.replace(",", "."))
    except ValueError:
        return False
    return True


def _first_row_is_header(table: Table, ids: Ids, id_columns: set[int], samples: Ids) -> bool:
    """Whether a first row such as `animal weight` names the columns: no sample, and words above numbers."""
    if overlap(samples, Ids(ids.path, ids.fid and ids.fid[:1], ids.iid[:1])):
        return False
    first, *rest = (split(row, table.separator)[len(id_columns) : table.width] for row in table.rows[:100])
    words = all(cell.strip().upper() not in ("", "NA", ".") and not _is_number(cell) for cell in first)
    return words and any(_is_number(cell) for row in rest for cell in row)


def read_columns(samples: Ids, path: Path, names: Words, stem: str, note: Note) -> list[Column]:
    """The named columns (or all), in the order of `samples`. Without a header they are stem1, stem2, ..."""
    table = read_table(path, note)
    if not table.rows:
        raise ValueError(f"{path} lists no samples. It needs a line for each, with its ID and values.")
    ids, id_columns = locate_ids(table, samples, 1)
    if table.header is None and _first_row_is_header(table, ids, id_columns, samples):
        header = [cell.strip() for cell in split(table.rows[0], table.separator)[: table.width]]
        table = replace(table, header=header, rows=table.rows[1:], lines=table.lines[1:])
        ids = Ids(path, ids.fid and ids.fid[1:], ids.iid[1:], table.lines)
        note(
            f"{path}: there is no IID column, so the IDs are read from {examples(header[: len(id_columns)])}."
        )

    others = [column for column in range(table.width) if column not in id_columns]
    if table.header is None:
        labels = [f"{stem}{k + 1}" for k in range(len(others))]
        layout = ["FID", "IID"][-len(id_columns) :] + labels
        note(f"{path} has no header; its columns are read as {examples(layout, 6)}.")
    else:
        for column in others:
            if not table.header[column]:
                note(f"{path}: column {column + 1} has no name and is skipped.")
        others = [c for c in others if table.header[c] and header_key(table.header[c]) not in PEDIGREE_NAMES]
        labels = [table.header[column] for column in others]

    found = match(samples, ids, note)
    matched = np.flatnonzero(found >= 0)
    if not len(matched):
        raise no_overlap(samples, ids)
    require_unique(ids, found.tolist(), ignore=-1)
    if not others:
        raise ValueError(f"{path} has IDs but no values. Add a column after the IDs.")
    row_of_sample = np.full(len(samples.iid), -1)
    row_of_sample[found[matched]] = matched
    message = f"{path}: {len(matched):,} of the {len(samples.iid):,} genotyped samples are listed"
    if len(matched) < len(samples.iid):
        message += f" (not {samples.examples(np.flatnonzero(row_of_sample < 0))})"
    if len(matched) < len(found):
        message += (
            f"; {len(found) - len(matched):,} lines match none ({ids.examples(np.flatnonzero(found < 0))})"
        )
    note(message + ".")

    chosen = choose(path, labels, names)
    rows, lines = row_of_sample.tolist(), [*table.lines, 0]  # row -1 is the blank appended to each column
    return [
        Column(path, labels[k], [*cells, ""], lines).take(rows)
        for k, cells in zip(chosen, table.columns([others[k] for k in chosen]), strict=True)
    ]


def choose(path: Path, labels: Sequence[str], names: Words) -> list[int]:
    """The indices that names, comma lists and ranges such as PC1-PC10 select; all if there are none."""

    def find(name: str) -> int | None:
        hits = [k for k, label in enumerate(labels) if label == name.strip()]
        hits = hits or [k for k, label in enumerate(labels) if label.casefold() == name.strip().casefold()]
        if len(hits) > 1:
            raise ValueError(
                f"{path}: the header has {len(hits)} columns called {name!r}. Rename all but one."
            )
        return hits[0] if hits else None

    def expand(name: str) -> list[int]:
        if (index := find(name)) is not None:
            return [index]
        if "," in name:
            return [index for part in name.split(",") if part.strip() for index in expand(part)]
        for dash in (at for at, character in enumerate(name) if character == "-"):
            first, last = find(name[:dash]), find(name[dash + 1 :])
            if first is not None and last is not None:
                if first > last:
                    raise ValueError(
                        f"{path}: the range {name!r} runs against the header's order. Swap its ends."
                    )
                return list(range(first, last + 1))
        if len(name.split()) > 1:
            return [index for part in name.split() for index in expand(part)]
        raise ValueError(f"{path} has no column {name!r}. Choose from {examples(labels, 20)}.")

    words = as_words(names)
    chosen = list(dict.fromkeys(index for name in words for index in expand(name)))
    if words and not chosen:
        raise ValueError(f"{path}: {examples(words)} names no column. Choose from {examples(labels, 20)}.")
    chosen = chosen or list(range(len(labels)))
    if len({labels[index] for index in chosen}) < len(chosen):
        for index in chosen:
            find(labels[index])  # raises for the repeated name
    return chosen
