"""`tpcm gwas`: test the variants of genotype files against a trait."""

import argparse
from typing import Any

from tpcm import gwas
from tpcm.inference._multiplicity import CORRECTIONS
from tpcm.io import CODINGS


def add_arguments(parser: argparse.ArgumentParser) -> None:
    # Flags that are not given keep the defaults of gwas.run.
    parser.argument_default = argparse.SUPPRESS
    several: dict[str, Any] = {"nargs": "+", "action": "extend"}
    parser.add_argument("--out", required=True, metavar="PREFIX", help="of the tables, plots and log")

    add = (
        parser.add_argument_group("genotypes: one set of files, or several")
        .add_mutually_exclusive_group(required=True)
        .add_argument
    )
    add("--bfile", metavar="PREFIX", help="PLINK 1 .bed, .bim and .fam", **several)
    add("--pfile", metavar="PREFIX", help="PLINK 2 .pgen, .pvar and .psam", **several)
    add("--vcf", "--bcf", metavar="FILE", help="VCF or BCF", **several)

    add = parser.add_argument_group("traits and covariates").add_argument
    add("--pheno", metavar="FILE", help="default: the phenotype of the .fam or .psam")
    add("--pheno-name", metavar="COLUMN", help="default: all; several give PREFIX.TRAIT.*", **several)
    add("--pheno-coding", choices=CODINGS, help="how to read 0, 1 and 2 (default: auto, which is logged)")
    add("--1", dest="pheno_coding", action="store_const", const="01", help="controls are 0 and cases 1")
    add("--covar", metavar="FILE", help="numeric or text covariates")
    add("--covar-name", metavar="COLUMN", help="default: all", **several)

    add = parser.add_argument_group("filters").add_argument
    add("--keep", metavar="FILE", help="only these samples", **several)
    add("--remove", metavar="FILE", help="not these samples", **several)
    add("--extract", metavar="FILE", help="only these variants", **several)
    add("--exclude", metavar="FILE", help="not these variants", **several)
    add("--chr", dest="chromosomes", metavar="CHR", help="only these chromosomes, such as 1-4,X", **several)
    add(
        "--maf",
        type=float,
        nargs="?",
        const=0.01,
        metavar="FREQ",
        help="the least minor allele frequency (default: none; 0.01 if given alone)",
    )
    add(
        "--geno",
        type=float,
        nargs="?",
        const=0.1,
        metavar="RATE",
        help="the most missing calls (default: any; 0.1 if given alone)",
    )

    add = parser.add_argument_group("the test").add_argument
    add(
        "--group-kb",
        type=float,
        nargs="*",
        action="extend",
        metavar="KB",
        help="group widths (default: three, by density)",
    )
    add(
        "--method", choices=("tpcm", "tgcm"), help="tgcm gives a signed test of every variant (default: tpcm)"
    )
    add("--alpha", type=float, help="the error rate to control at each resolution (default: 0.1)")
    add("--correction", choices=CORRECTIONS, help="for multiplicity (default: bh)")
    add("--train-size", type=float, metavar="SHARE", help="of the samples (default: 0.45)")
    add("--clusters", dest="n_clusters", type=int, metavar="K", help="haplotype clusters (default: 12)")
    add("--seed", type=int, metavar="N", help="default: 1")

    add = parser.add_argument_group("running").add_argument
    add("--threads", type=int, metavar="N", help="default: all available cores")
    add("--memory", type=int, metavar="MIB", help="default: half of the machine's")
    add("--scheduler", metavar="ADDRESS", help="run on this Dask cluster")
    add("--no-plots", dest="plots", action="store_false", help="write the tables alone")
    add(
        "--keep-work",
        action="store_true",
        help="keep PREFIX.tpcm-work, with any converted VCF, for the next run",
    )


def run(args: argparse.Namespace) -> None:
    gwas.run(**{name: value for name, value in vars(args).items() if name != "command"}, verbose=True)
