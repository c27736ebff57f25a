"""The flags of `tpcm gwas`, of which `tpcm qtl` shares some."""

import argparse
from collections.abc import Callable
from typing import Any

from tpcm.cli import _plink
from tpcm.options._choices import CODINGS, CORRECTIONS

_SEVERAL: dict[str, Any] = {"nargs": "+", "action": "extend"}


def _words(read: Callable[[list[str]], dict[str, Any]], count: int | str = "+") -> dict[str, Any]:
    return {"nargs": count, "action": _plink.reads(read)}


def add_genotypes(parser: argparse.ArgumentParser) -> None:
    add = (
        parser.add_argument_group("genotypes: one set of files, or several")
        .add_mutually_exclusive_group(required=True)
        .add_argument
    )
    add(
        "--bfile", metavar="PREFIX", help="PLINK 1 .bed, .bim and .fam", **_words(_plink.plink_files("bfile"))
    )
    add(
        "--pfile",
        metavar="PREFIX",
        help="PLINK 2 .pgen, .pvar and .psam",
        **_words(_plink.plink_files("pfile")),
    )
    add(
        "--vcf",
        "--bcf",
        metavar="FILE",
        help="VCF or BCF; then dosage=DS, GP or HDS",
        **_words(_plink.vcf_files),
    )
    add("--bgen", metavar="FILE", help="BGEN; then ref-first or ref-last", **_words(_plink.bgen_files))

    add = parser.add_argument_group("more on the genotypes").add_argument
    add("--sample", metavar="FILE", help="the Oxford .sample file of --bgen")
    add("--oxford-single-chr", metavar="CHR", help="the chromosome of a BGEN file that names none")
    add("--update-sex", metavar="FILE", help="each sample's sex, for chromosome X")


def add_covariates(add: Callable[..., Any]) -> None:
    add("--covar", metavar="FILE", help="numeric or text covariates")
    add("--covar-name", metavar="COLUMN", help="default: all", **_SEVERAL)
    add("--covar-categorical", metavar="COLUMN", help="covariates whose numbers are labels", **_SEVERAL)


def add_filters(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("filters").add_argument
    add("--keep", metavar="FILE", help="only these samples", **_SEVERAL)
    add("--remove", metavar="FILE", help="not these samples", **_SEVERAL)
    add("--extract", metavar="FILE", help="only these variants", **_SEVERAL)
    add("--exclude", metavar="FILE", help="not these variants", **_SEVERAL)
    add("--chr", dest="chromosomes", metavar="CHR", help="only these chromosomes, such as 1-4,X", **_SEVERAL)
    add("--not-chr", dest="not_chromosomes", metavar="CHR", help="not these chromosomes", **_SEVERAL)
    add("--autosome", action="store_true", help="only the autosomes")
    for end, meaning in {"from": "first", "to": "last"}.items():
        for unit, bases in {"bp": 1, "kb": 10**3, "mb": 10**6}.items():
            shown = (
                f"the {meaning} position; also --{end}-kb and --{end}-mb" if bases == 1 else argparse.SUPPRESS
            )
            add(
                f"--{end}-{unit}", metavar="POS", help=shown, **_words(_plink.position(f"{end}_bp", bases), 1)
            )
    for name, alone, allowed, metavar, meaning in (
        (
            "maf",
            0.01,
            "nonmajor",
            "FREQ",
            "the least minor allele frequency (default: none; 0.01 if given alone)",
        ),
        ("mac", None, "nonmajor", "COUNT", "the least minor allele count"),
        (
            "geno",
            0.1,
            "dosage",
            "RATE",
            "the most missing calls of a variant (default: any; 0.1 if given alone)",
        ),
        ("mind", 0.1, "dosage", "RATE", "the same of a sample"),
    ):
        add(f"--{name}", metavar=metavar, help=meaning, **_words(_plink.threshold(name, alone, allowed), "*"))
    add(
        "--hwe",
        metavar="P",
        help="the least Hardy-Weinberg p-value; then midp, keep-fewhet",
        **_words(_plink.hardy_weinberg),
    )
    add(
        "--mach-r2-filter",
        "--info",
        metavar="INFO",
        help="the least imputation quality (0.1 if given alone), and the most (2)",
        **_words(_plink.info_range, "*"),
    )
    add("--nonfounders", action="store_true", help="count the alleles of samples with named parents too")


def add_running(add: Callable[..., Any]) -> None:
    add("--threads", type=int, metavar="N", help="default: all available cores")
    add("--scheduler", metavar="ADDRESS", help="run on this Dask cluster")
    add(
        "--keep-work",
        action="store_true",
        help="keep PREFIX.tpcm-work, with any converted VCF or BGEN, for the next run",
    )


def add_arguments(parser: argparse.ArgumentParser) -> None:
    # Flags that are not given keep the defaults of gwas.run.
    parser.argument_default = argparse.SUPPRESS
    parser.add_argument("--out", required=True, metavar="PREFIX", help="of the tables, plots and log")

    add_genotypes(parser)

    add = parser.add_argument_group("traits and covariates").add_argument
    add("--pheno", metavar="FILE", help="default: the phenotype of the .fam or .psam")
    add("--pheno-name", metavar="COLUMN", help="default: all; several give PREFIX.TRAIT.*", **_SEVERAL)
    add("--pheno-coding", choices=CODINGS, help="how to read 0, 1 and 2 (default: auto, which is logged)")
    add("--1", dest="pheno_coding", action="store_const", const="01", help="controls are 0 and cases 1")
    add(
        "--pheno-quantile-normalize",
        metavar="COLUMN",
        help="analyse the normal scores of these traits (default: all quantitative ones)",
        **_words(lambda names: {"pheno_quantile_normalize": names or True}, "*"),
    )
    add_covariates(add)
    add(
        "--condition",
        metavar="ID",
        help="variants to take as covariates",
        **_words(_plink.conditions("condition")),
    )
    add(
        "--condition-list",
        metavar="FILE",
        help="the same, from files",
        **_words(_plink.conditions("condition_list")),
    )

    add_filters(parser)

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
        "--method",
        choices=("omnibus", "tpcm", "tgcm"),
        help="omnibus (the default) tests on all samples and lists signals; tpcm uses one split; "
        "tgcm tests every variant",
    )
    add("--alpha", type=float, help="the error rate to control in each list (default: 0.1)")
    add("--correction", choices=CORRECTIONS, help="for multiplicity (default: bh)")
    add(
        "--train-size",
        type=float,
        metavar="SHARE",
        help="of the samples; implies --method tpcm (default: 0.45)",
    )
    add("--clusters", dest="n_clusters", type=int, metavar="K", help="haplotype clusters (default: 12)")
    add("--seed", type=int, metavar="N", help="default: 1")

    add = parser.add_argument_group("running").add_argument
    add_running(add)
    add(
        "--memory",
        type=int,
        metavar="MIB",
        help="default: half of the machine's, or of the container's limit",
    )
    add(
        "--gwas-ssf",
        metavar="ASSEMBLY",
        help="also write the marginal or mixed-model scan as GWAS-SSF, for an assembly such as GRCh38",
    )
    add("--no-plots", dest="plots", action="store_false", help="write the tables alone")
    _plink.add_other_flags(parser)
