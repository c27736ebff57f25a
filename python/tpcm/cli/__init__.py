"""The command line."""

import argparse
import os
import sys
import warnings
from collections.abc import Sequence
from typing import Any

from tpcm._runtime import version_of
from tpcm.cli import _demo, _gwas, _plink, _select

__all__ = ["main"]

_COMMANDS = {
    "demo": (_demo, "run on simulated data, and show the findings beside the truth"),
    "select": (_select, "test each column of a table against a response"),
    "gwas": (_gwas, "test the variants of genotype files against a trait"),
}


def _show_warning(message: Warning | str, *_: Any, **__: Any) -> None:
    print(f"tpcm: note: {message}", file=sys.stderr)


def main(argv: Sequence[str] | None = None) -> int:
    """Returns the exit status: 0, 2 for bad input, or 130 if interrupted."""
    parser = argparse.ArgumentParser(
        prog="tpcm", description="Conditional variable selection by the tower PCM test."
    )
    parser.add_argument("--version", action="version", version=f"tpcm {version_of('tpcm')}")
    commands = parser.add_subparsers(dest="command", required=True)
    for name, (module, summary) in _COMMANDS.items():
        # An abbreviation that works today would break when a flag is added.
        module.add_arguments(commands.add_parser(name, help=summary, description=summary, allow_abbrev=False))
    args, unknown = parser.parse_known_args(argv)
    if unknown:
        mend = f". {_plink.UNKNOWN_FLAG}" if args.command == "gwas" else ""
        parser.error(f"unrecognized arguments: {' '.join(unknown)}{mend}")
    try:
        with warnings.catch_warnings():
            warnings.showwarning = _show_warning
            _COMMANDS[args.command][0].run(args)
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
