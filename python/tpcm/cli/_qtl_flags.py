"""The flags of `tpcm qtl`."""

import argparse

from tpcm.cli import _gwas_flags, _plink
from tpcm.options._choices import CORRECTIONS


def add_arguments(parser: argparse.ArgumentParser) -> None:
    # Flags that are not given keep the defaults of gwas.run_qtl.
    parser.argument_default = argparse.SUPPRESS
    parser.add_argument("--out", required=True, metavar="PREFIX", help="of the tables and the log")
    _gwas_flags.add_genotypes(parser)

    add = parser.add_argument_group("traits and covariates").add_argument
    add("--pheno-bed", required=True, metavar="FILE", help="the traits, as tensorQTL or QTLtools takes them")
    add("--window-kb", type=float, metavar="KB", help="on each side of a trait (default: 1000)")
    _gwas_flags.add_covariates(add)
    _gwas_flags.add_filters(parser)

    add = parser.add_argument_group("the test").add_argument
    add("--alpha", type=float, help="the error rate to control over the traits (default: 0.1)")
    add("--correction", choices=CORRECTIONS, help="for multiplicity (default: bh)")
    add("--seed", type=int, metavar="N", help="of the permutations (default: 1)")
    _gwas_flags.add_running(parser.add_argument_group("running").add_argument)
    _plink.add_other_flags(parser)
