"""Files with a line for each sample: .fam, .psam, phenotypes, covariates and lists of IDs."""
