"""Genotype files: PLINK 1, PLINK 2, VCF, BCF and BGEN."""
