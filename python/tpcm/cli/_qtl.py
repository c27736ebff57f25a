"""`tpcm qtl`: test molecular traits against the variants around them."""

import argparse

from tpcm import gwas


def run(args: argparse.Namespace) -> None:
    gwas.run_qtl(**{name: value for name, value in vars(args).items() if name != "command"}, verbose=True)
