"""Genotype, phenotype and covariate files of a genome-wide run (see docs/gwas-input.md)."""

from ._bed import write_bed
from ._filters import select_samples, select_variants
from ._open import Genotypes, open_genotypes
from ._packing import pack, unpack
from ._reader import Reader
from ._traits import CODINGS, Trait, read_covariates, read_traits
from ._variants import Variants

__all__ = [
    "CODINGS",
    "Genotypes",
    "Reader",
    "Trait",
    "Variants",
    "open_genotypes",
    "pack",
    "read_covariates",
    "read_traits",
    "select_samples",
    "select_variants",
    "unpack",
    "write_bed",
]
