"""`tpcm qtl`: many molecular traits, each tested in a window of variants."""
