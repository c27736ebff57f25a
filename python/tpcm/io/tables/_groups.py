"""The file of `--groups`: a line for each grouped column, with its name and its group's."""

import difflib
from collections.abc import Sequence

from tpcm.io._common import Note, PathLike, examples, existing
from tpcm.io._names import find_column, fold, tidy
from tpcm.io._split import split_line
from tpcm.io._text import read_text
from tpcm.options._choices import DELIMITERS


def _pairs(lines: dict[int, str], path: PathLike) -> dict[int, list[str]]:
    """By the delimiter that parts most lines in two."""

    def split(delimiter: str) -> dict[int, list[str]]:
        rows = {number: list(map(tidy, split_line(line, delimiter))) for number, line in lines.items()}
        return {
            number: cells[:2] + list(filter(None, cells[2:])) for number, cells in rows.items() if any(cells)
        }

    rows = max(
        map(split, DELIMITERS.values()), key=lambda rows: sum(len(cells) == 2 for cells in rows.values())
    )
    for number, cells in rows.items():
        if len(cells) != 2 or not all(cells):
            raise ValueError(
                f"{path}, line {number}: give a column's name and its group's, not {lines[number].strip()!r}."
            )
    if not rows:
        raise ValueError(f"{path} is empty. Give each line a column's name and its group's.")
    return rows


def read_groups(path: PathLike, tested: Sequence[str], untested: Sequence[str], note: Note) -> dict[str, str]:
    """A label for each tested column. One that the file does not list is a group by itself."""
    text = read_text(existing(path, "file of groups"), note=note)
    columns = [*tested, *untested]
    folded = list(map(fold, columns))
    lines = {number: line for number, line in enumerate(text.split("\n"), 1) if line.strip()}
    rows = _pairs({number: line for number, line in lines.items() if not _is_comment(line, columns)}, path)
    first, (heading, _) = next(iter(rows.items()))
    if not difflib.get_close_matches(fold(heading), folded, cutoff=0.85):
        note(f"{path}: line {first} is taken for a header, since {heading!r} is no column.")
        del rows[first]
    labels: dict[str, str] = {}
    for number, (name, label) in rows.items():
        column = find_column(name, columns, f"{path}, line {number}")
        if labels.setdefault(column, label) != label:
            raise ValueError(
                f"{path}, line {number}: {column!r} is in both {labels[column]!r} and {label!r}. Give it one group."
            )
    if ignored := [name for name in untested if labels.pop(name, None)]:
        note(f"{path}: {examples(ignored)} are not tested, so they join no group.")
    if not labels:
        raise ValueError(
            f"{path} lists no column that is tested. Give each line a column's name and its group's."
        )
    if taken := sorted(set(labels.values()) & (set(tested) - set(labels))):
        raise ValueError(
            f"{path}: the group {taken[0]!r} has the name of a column outside it; list that column, or rename it"
        )
    return {name: labels.get(name, name) for name in tested}


def _is_comment(line: str, columns: Sequence[str]) -> bool:
    return line.startswith("#") and not any(
        line.startswith(column) for column in columns if column.startswith("#")
    )
