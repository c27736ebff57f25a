"""The genotypes and samples of a run: what is read, counted and filtered."""
