"""Genome-wide runs on genotype files."""
