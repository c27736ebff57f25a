"""`tpcm select`: test each column of a table against a response."""

import argparse
import dataclasses
import importlib
import re
import secrets
import sys
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

from tpcm._checks import listing
from tpcm._extras import require
from tpcm.cli._response import as_response, as_survival
from tpcm.io import write_tsv
from tpcm.io._names import find_column, find_columns
from tpcm.io._split import DELIMITERS
from tpcm.io.tables._options import ReadOptions

if TYPE_CHECKING:
    import pandas as pd

_METHODS = {
    "omnibus": "TowerOmnibus",
    "tpcm": "TowerPCM",
    "hrt": "HRT",
    "pcm": "PCM",
    "gcm": "GCM",
    "tgcm": "TowerGCM",
    "knockoffs": "Knockoffs",
}
_SPLITTING = ("tpcm", "hrt", "pcm")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    several: dict[str, Any] = {"nargs": "+", "action": "extend", "default": []}
    add = parser.add_argument
    add("table", metavar="TABLE", help="a CSV, TSV, Excel (.xlsx) or Parquet file")
    add(
        "--response",
        required=True,
        metavar="COLUMN",
        help="the outcome: numbers or classes; with --time, the event",
    )
    add("--time", metavar="COLUMN", help="for survival: the time until the event, or until censoring")
    add("--out", metavar="FILE", help="write the result here (default: standard output)")

    add = parser.add_argument_group("the test").add_argument
    add("--method", choices=_METHODS, help="default: omnibus, or tpcm with --splits")
    add("--alpha", type=_level, default=0.1, help="the error rate to control (default: 0.1)")
    add("--correction", choices=("bh", "by", "bonferroni", "holm"), help="for multiplicity (default: bh)")
    add("--splits", type=_positive, metavar="N", help="sample splits to combine, for tpcm, hrt and pcm")
    add("--seed", type=_seed, metavar="N", help="default: draw one and print it")
    add("--threads", type=_positive, metavar="N", help="default: all available cores")

    add = parser.add_argument_group("columns").add_argument
    add("--covariates", metavar="COLUMN", help="adjust for these without testing them", **several)
    add("--row-groups", metavar="COLUMN", help="rows with one label here are dependent: a person, a family")
    add("--drop", metavar="COLUMN", help="ignore these", **several)
    add("--keep", metavar="COLUMN", help="test these even if they look like IDs", **several)
    add("--categorical", metavar="COLUMN", help="read these as categories, as written", **several)

    add = parser.add_argument_group("reading the file (detected unless given)").add_argument
    add("--encoding", metavar="NAME", help="such as utf-8, cp1250 or cp932")
    add("--delimiter", type=_delimiter, metavar="NAME", help=f"{', '.join(DELIMITERS)}, or one character")
    add("--decimal", type=_decimal, metavar="{point,comma}", help="the decimal mark")
    add("--date-order", choices=("dmy", "mdy"), help="how to read 01/02/2024")
    add("--sheet", metavar="NAME", help="the sheet of a workbook")
    add("--header-line", type=_positive, metavar="N", help="the line with the column names, from 1")
    add("--skip-lines", type=_span, metavar="N[-M]", help="lines of the file to ignore", **several)
    add("--na", metavar="TEXT", help="further spellings of a missing value, such as -999", **several)
    add("--not-na", metavar="TEXT", help="spellings that are values here, such as NA", **several)
    add("--ragged", action="store_true", help="rows may lack, or add, empty cells at their end")
    add("--ignore-case", action="store_true", help="merge categories that differ only in letter case")


def run(args: argparse.Namespace) -> None:
    args.method = args.method or ("omnibus" if args.splits is None else "tpcm")
    _check_arguments(args)
    require("pandas", "tables", "tpcm select")
    from tpcm.io.tables._read import read_table

    options = ReadOptions(
        **{field.name: getattr(args, field.name) for field in dataclasses.fields(ReadOptions)}
    )
    roles = _assign_roles(read_table(args.table, options, _note), options)
    seed = args.seed
    if seed is None:
        seed = secrets.randbelow(2**31)
        _note(f"Drew a seed; --seed {seed} repeats this run.")
    selection = {"alpha": args.alpha, "correction": args.correction or "bh"}
    settings = {
        "alpha": args.alpha,
        "random_state": seed,
        "n_jobs": args.threads,
        "verbose": sys.stderr.isatty(),
    }
    if args.method != "knockoffs":
        settings.update(selection)
    if args.splits is not None:
        settings["n_splits"] = args.splits
    method = getattr(importlib.import_module("tpcm"), _METHODS[args.method])
    result = method(**settings).fit(roles.X, roles.y, roles.covariates, roles.row_groups).result_
    write_tsv(result.to_columns(**selection), args.out, guard=("variable", "term", "class"))
    print(result.summary(**selection), file=sys.stderr)


def _check_arguments(args: argparse.Namespace) -> None:
    if args.splits is not None and args.method not in _SPLITTING:
        raise ValueError(f"--splits applies to {', '.join(_SPLITTING)}, not to --method {args.method}.")
    if args.correction is not None and args.method == "knockoffs":
        raise ValueError("--correction does not apply to --method knockoffs, which has no p-values.")
    if args.out is None:
        return
    out, table = Path(args.out), Path(args.table)
    if out.exists() and table.exists() and out.samefile(table):
        raise ValueError(f"--out {out} would overwrite the input. Name another file.")
    if out.is_dir():
        raise ValueError(f"--out {out} is a folder. Name a file.")
    if not out.parent.is_dir():
        raise ValueError(f"--out {out}: the folder {out.parent} does not exist.")
    if out.suffix.lower() in (".csv", ".xlsx", ".xls", ".parquet", ".gz"):
        _note(f"{out} is written as tab-separated text, despite its extension; .tsv suits it better.")


class Roles(NamedTuple):
    X: "pd.DataFrame"
    y: Any
    covariates: "pd.DataFrame | None"
    row_groups: "pd.Series | None"


def _assign_roles(table: "pd.DataFrame", options: ReadOptions) -> Roles:
    """On the rows that lack nothing but predictors."""
    names = list(table.columns)
    response = find_column(options.response or "", names, "--response")
    covariates = find_columns(options.covariates, names, "--covariates")
    if response in covariates:
        raise ValueError(f"{response!r} cannot be both the response and one of --covariates.")
    labels = [] if options.row_groups is None else [find_column(options.row_groups, names, "--row-groups")]
    if response in labels:
        raise ValueError(f"{response!r} cannot be both the response and --row-groups.")
    times = [] if options.time is None else [find_column(options.time, names, "--time")]
    if times and times[0] in (response, *covariates, *labels):
        raise ValueError(f"{times[0]!r} cannot be --time and have another role too.")
    for name in [response, *times, *covariates, *labels]:
        missing = table[name].isna()
        if missing.all():
            raise ValueError(f"column {name!r} has no values, so no rows are left to test.")
        if missing.any():
            lines = listing(table.index[missing].tolist())
            _note(
                f"Dropped {missing.sum()} of {len(table)} rows in which {name!r} is missing (lines {lines})."
            )
            table = table[~missing]
    for name in table.select_dtypes("category"):
        table[name] = table[name].cat.remove_unused_categories()

    y = as_survival(table[response], table[times[0]], _note) if times else as_response(table[response], _note)
    X = table.drop(columns=[response, *times, *covariates, *labels])
    if X.shape[1] == 0:
        raise ValueError("no columns are left to test. Check --drop, --covariates and the notes above.")
    return Roles(X, y, table[covariates] if covariates else None, table[labels[0]] if labels else None)


def _note(message: str) -> None:
    print(f"tpcm: note: {message}", file=sys.stderr)


def _level(text: str) -> float:
    if not re.fullmatch(r"[\d.]+(e-\d+)?", text, re.IGNORECASE) or not 0 < float(text) < 1:
        raise argparse.ArgumentTypeError(f"{text!r} is not a number between 0 and 1, such as 0.05")
    return float(text)


def _positive(text: str) -> int:
    if not text.isdecimal() or int(text) < 1:
        raise argparse.ArgumentTypeError(f"{text!r} is not a whole number of at least 1")
    return int(text)


def _seed(text: str) -> int:
    if not text.isdecimal() or int(text) >= 2**32:
        raise argparse.ArgumentTypeError(f"{text!r} is not a whole number from 0 to {2**32 - 1}")
    return int(text)


def _span(text: str) -> range:
    first, _, last = text.partition("-")
    span = range(_positive(first), _positive(last or first) + 1)
    if not span:
        raise argparse.ArgumentTypeError(f"{text!r} ends before it starts")
    return span


def _delimiter(text: str) -> str:
    character = {**DELIMITERS, "\\t": "\t"}.get(text, text)
    if len(character) != 1 or character in '"\r\n':
        raise argparse.ArgumentTypeError(f"give one character, or one of {', '.join(DELIMITERS)}")
    return character


def _decimal(text: str) -> str:
    mark = {"point": ".", "comma": ","}.get(text, text)
    if mark not in (".", ","):
        raise argparse.ArgumentTypeError("give point or comma")
    return mark
