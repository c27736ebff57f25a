"""`tpcm select`: test each column of a table against a response."""

import argparse
import csv
import dataclasses
import io
import secrets
import shlex
import sys
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import tpcm
from tpcm.cli._response import as_response, as_survival
from tpcm.data._checks import listing
from tpcm.io import write_tsv
from tpcm.io._names import find_column, find_columns
from tpcm.io.tables._groups import read_groups
from tpcm.io.tables._options import ReadOptions
from tpcm.options._choices import SELECTORS
from tpcm.options._policy import policy
from tpcm.outcomes import as_outcome
from tpcm.runtime._extras import require

if TYPE_CHECKING:
    import pandas as pd

_SPLITTING = ("tpcm", "hrt", "pcm")
_NOTES: list[str] = []  # of this run, for its report


def run(args: argparse.Namespace) -> None:
    args.method = args.method or ("omnibus" if args.splits is None else "tpcm")
    _check_arguments(args)
    _NOTES.clear()
    for module in ("matplotlib", "jinja2") if args.report else ():
        require(module, "plots", "--report")
    require("pandas", "tables", "tpcm select")
    from tpcm.io.tables._read import read_table

    options = ReadOptions(
        **{field.name: getattr(args, field.name) for field in dataclasses.fields(ReadOptions)}
    )
    table, repeated_ids, header = read_table(args.table, options, _note)
    roles = _assign_roles(table, options)
    if roles.row_groups is None:
        roles = roles._replace(row_groups=_row_groups_of_ids(repeated_ids, roles.X.index))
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
    method = getattr(tpcm, SELECTORS[args.method])
    if args.estimator != "auto":
        from tpcm.cli._estimators import named_estimator

        settings["estimator"] = named_estimator(
            args.estimator, as_outcome(roles.y, len(roles.X)), args.threads
        )
    if args.groups is not None:
        untested = [name for name in header if name not in roles.X]
        settings["groups"] = read_groups(args.groups, list(roles.X), untested, _note)
    weighting = {} if roles.weights is None else {"sample_weight": roles.weights}
    selector = method(**settings).fit(roles.X, roles.y, roles.covariates, roles.row_groups, **weighting)
    result = selector.result_
    write_tsv(result.to_columns(**selection), args.out, guard=("variable", "term", "class"))
    if args.signals is not None:
        signals = result.signals | {"variables": list(map(_as_list, result.signals["variables"]))}
        write_tsv(signals, args.signals, guard=("lead", "variables"))
    if args.credible_sets is not None:
        write_tsv(result.credible_sets, args.credible_sets, guard=("variable",))
    if args.report is not None:
        words = ["tpcm", *args.words] + ["--seed", str(seed)] * (args.seed is None)
        title = f"What {options.response} depends on"
        tpcm.report(selector, args.report, title=title, notes=_NOTES, command=shlex.join(words))
    print(result.summary(**selection), file=sys.stderr)


def _check_arguments(args: argparse.Namespace) -> None:
    if args.splits is not None and args.method not in _SPLITTING:
        raise ValueError(f"--splits applies to {', '.join(_SPLITTING)}, not to --method {args.method}.")
    if args.correction is not None and args.method == "knockoffs":
        raise ValueError("--correction does not apply to --method knockoffs, which has no p-values.")
    if args.weights is not None and args.method != "omnibus":
        raise ValueError(f"--weights applies to --method omnibus, not to --method {args.method}.")
    if args.groups is not None and args.method == "knockoffs":
        raise ValueError("--groups does not apply to --method knockoffs.")
    flags_by_file = {} if args.groups is None else {Path(args.groups).resolve(): "--groups"}
    for flag, name in {
        "--out": args.out,
        "--signals": args.signals,
        "--credible-sets": args.credible_sets,
        "--report": args.report,
    }.items():
        if name is None:
            continue
        if flag not in ("--out", "--report") and args.method != "omnibus":
            raise ValueError(f"{flag} applies to --method omnibus, not to --method {args.method}.")
        if (first := flags_by_file.setdefault(Path(name).resolve(), flag)) != flag:
            raise ValueError(f"{first} and {flag} both name {name}. Give each its own file.")
        _check_output(flag, Path(name), Path(args.table))


def _check_output(flag: str, out: Path, table: Path) -> None:
    if out.exists() and table.exists() and out.samefile(table):
        raise ValueError(f"{flag} {out} would overwrite the input. Name another file.")
    if out.is_dir():
        raise ValueError(f"{flag} {out} is a folder. Name a file.")
    if not out.parent.is_dir():
        raise ValueError(f"{flag} {out}: the folder {out.parent} does not exist.")
    if flag == "--report" and out.suffix.lower() not in (".html", ".htm"):
        _note(f"{out} is written as a web page, despite its name; .html suits it better.")
    elif out.suffix.lower() in (".csv", ".xlsx", ".xls", ".parquet", ".gz"):
        _note(f"{out} is written as tab-separated text, despite its extension; .tsv suits it better.")


def _as_list(names: tuple[Any, ...]) -> str:
    """As a line of a CSV file, so that a name may hold a comma."""
    line = io.StringIO()
    csv.writer(line).writerow(names)
    return line.getvalue().removesuffix("\r\n")


class Roles(NamedTuple):
    X: "pd.DataFrame"
    y: Any
    covariates: "pd.DataFrame | None"
    row_groups: "pd.Series | None"
    weights: "pd.Series | None"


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
    weights = [] if options.weights is None else [find_column(options.weights, names, "--weights")]
    if weights and weights[0] in (response, *times, *labels):
        raise ValueError(f"{weights[0]!r} cannot be --weights and have another role too.")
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
    X = table.drop(columns=[response, *times, *covariates, *labels, *weights])
    if X.shape[1] == 0:
        raise ValueError("no columns are left to test. Check --drop, --covariates and the notes above.")
    row_groups, weighted = (table[role[0]] if role else None for role in (labels, weights))
    if weighted is not None:
        _check_weights(weighted)
    return Roles(X, y, table[covariates] if covariates else None, row_groups, weighted)


def _check_weights(weights: "pd.Series") -> None:
    if weights.dtype == "category":
        raise ValueError(
            f"--weights {weights.name!r} holds text, such as {weights.iloc[0]!r}. Give it numbers."
        )
    for fault, is_faulty in (("missing", weights.isna()), ("negative", weights < 0)):
        if is_faulty.any():
            lines = listing(weights.index[is_faulty].tolist())
            raise ValueError(
                f"--weights {weights.name!r} is {fault} on line {lines}. Give a weight, or 0 to leave a row out."
            )
    if not weights.any():
        raise ValueError(f"--weights {weights.name!r} is zero in all rows. Give some a positive weight.")


def _row_groups_of_ids(repeated_ids: dict[str, "pd.Series"], lines: "pd.Index") -> Any:
    """By the ID with the fewest values, as a family's is beside a person's. A row without one stands alone."""
    codes = {name: ids.loc[lines].factorize()[0] for name, ids in repeated_ids.items()}
    for labels in codes.values():
        labels[labels < 0] = -1 - (labels < 0).nonzero()[0]
    counts = {name: len(set(labels)) for name, labels in codes.items()}
    name = min(counts, key=counts.__getitem__, default=None)
    if name is None or counts[name] == len(lines):
        return None
    message = f"Warning: column {name!r} repeats, with {counts[name]} IDs in {len(lines)} rows"
    if counts[name] < policy.min_rows:
        _note(
            f"{message}: too few for --row-groups. If those rows are dependent, the p-values are too small."
        )
        return None
    _note(f"{message}, so it is taken as --row-groups. If those rows are independent, give it to --drop.")
    return codes[name]


def _note(message: str) -> None:
    _NOTES.append(message)
    kind = "warning" if message.startswith("Warning: ") else "note"
    print(f"tpcm: {kind}: {message.removeprefix('Warning: ')}", file=sys.stderr)
