"""The command line. A command's own module is loaded only once its flags are read, so that help comes at once."""

import argparse
import importlib
import os
import sys
import warnings
from collections.abc import Sequence
from typing import Any

import tpcm
from tpcm.cli import _gwas_flags, _plink, _qtl_flags, _select_flags

__all__ = ["main"]


def _add_demo_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("--out", default="tpcm-demo", metavar="DIR", help="for the files (default: tpcm-demo)")
    add("--seed", type=int, default=1, metavar="N", help="default: 1")


_COMMANDS = {
    "demo": (_add_demo_arguments, "run on simulated data, and show the findings beside the truth"),
    "select": (_select_flags.add_arguments, "test each column of a table against a response"),
    "gwas": (_gwas_flags.add_arguments, "test the variants of genotype files against a trait"),
    "qtl": (_qtl_flags.add_arguments, "test many molecular traits, each against the variants around it"),
}


def _show_warning(message: Warning | str, *_: Any, **__: Any) -> None:
    text = str(message).replace("row_groups=", "--row-groups").replace("covariates=", "--covariates")
    print(f"tpcm: warning: {text}", file=sys.stderr)


def _run(args: argparse.Namespace) -> None:
    if args.command in ("demo", "select"):
        importlib.import_module(f"tpcm.cli._{args.command}").run(args)
    else:
        run = tpcm.gwas.run if args.command == "gwas" else tpcm.gwas.run_qtl
        run(**{name: value for name, value in vars(args).items() if name != "command"}, verbose=True)


def main(argv: Sequence[str] | None = None) -> int:
    """Returns the exit status: 0, 2 for bad input, or 130 if interrupted."""
    parser = argparse.ArgumentParser(
        prog="tpcm", description="Conditional variable selection by the tower PCM test."
    )
    parser.add_argument("--version", action="version", version=f"tpcm {tpcm.__version__}")
    commands = parser.add_subparsers(dest="command", required=True)
    for name, (add_arguments, summary) in _COMMANDS.items():
        # An abbreviation that works today would break when a flag is added.
        add_arguments(commands.add_parser(name, help=summary, description=summary, allow_abbrev=False))
    args, unknown = parser.parse_known_args(argv)
    if args.command == "select":
        args.words = list(sys.argv[1:] if argv is None else argv)
    if unknown:
        mend = f". {_plink.UNKNOWN_FLAG}" if args.command in ("gwas", "qtl") else ""
        parser.error(f"unrecognized arguments: {' '.join(unknown)}{mend}")
    try:
        with warnings.catch_warnings():
            warnings.showwarning = _show_warning
            _run(args)
    except BrokenPipeError:
        # Whoever read the output has left; keep the exit from flushing into the closed pipe.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 141
    except (ValueError, OSError, ImportError, MemoryError) as error:
        print(f"tpcm: error: {str(error) or 'out of memory'}", file=sys.stderr)
        return 2
    except KeyboardInterrupt:
        print("tpcm: interrupted", file=sys.stderr)
        return 130
    return 0
