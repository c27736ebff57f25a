"""The flags of `tpcm select`."""

import argparse
import re
from typing import Any

from tpcm.options._choices import CORRECTIONS, DELIMITERS, ESTIMATORS, SELECTORS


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
    add("--signals", metavar="FILE", help="also write the signals: sets of which at least one column matters")
    add("--credible-sets", metavar="FILE", help="also write the credible sets of the signals")
    add("--report", metavar="FILE.html", help="also write a report that opens in a browser")

    add = parser.add_argument_group("the test").add_argument
    add("--method", choices=SELECTORS, help="default: omnibus, or tpcm with --splits")
    add(
        "--estimator",
        choices=ESTIMATORS,
        default="auto",
        help="the regressor (default: auto, the best of four)",
    )
    add("--alpha", type=_level, default=0.1, help="the error rate to control (default: 0.1)")
    add("--correction", choices=CORRECTIONS, help="for multiplicity (default: bh)")
    add("--splits", type=_positive, metavar="N", help="sample splits to combine, for tpcm, hrt and pcm")
    add("--seed", type=_seed, metavar="N", help="default: draw one and print it")
    add("--threads", type=_positive, metavar="N", help="default: all available cores")

    add = parser.add_argument_group("columns").add_argument
    add("--covariates", metavar="COLUMN", help="adjust for these without testing them", **several)
    add("--row-groups", metavar="COLUMN", help="rows with one label here are dependent: a person, a family")
    add("--weights", metavar="COLUMN", help="sampling weights")
    add("--groups", metavar="FILE", help="test columns together: each line has a column and its group")
    add(
        "--ordered",
        nargs="+",
        action="append",
        default=[],
        metavar=("COLUMN", "LEVEL"),
        help="a category, and its levels in order",
    )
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
