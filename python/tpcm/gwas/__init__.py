"""Genome-wide runs on genotype files."""

from tpcm.gwas._output import GwasResult
from tpcm.gwas._run import run

__all__ = ["GwasResult", "run"]
