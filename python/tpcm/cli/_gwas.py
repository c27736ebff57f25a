"""`tpcm gwas`: test the variants of genotype files against a trait."""

import argparse

from tpcm import gwas


def run(args: argparse.Namespace) -> None:
    gwas.run(**{name: value for name, value in vars(args).items() if name != "command"}, verbose=True)
