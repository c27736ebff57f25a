"""Genome-wide runs on genotype files."""

from tpcm.gwas._run import run
from tpcm.gwas.qtl._run import QtlResult, run_qtl
from tpcm.gwas.report._output import GwasResult

__all__ = ["GwasResult", "QtlResult", "run", "run_qtl"]
