# Writes one of susieR's example data sets, named by the first argument, to the file named by the second.
# The file holds doubles: the numbers of people, variants and traits, the chromosome, the positions, and then
# X, Y and the true coefficients, each a column at a time.
arguments <- commandArgs(trailingOnly = TRUE)
example <- get(data(list = arguments[1], package = "susieR"))
chromosome <- as.numeric(sub("chr", "", example$chrom))
values <- with(example, c(dim(X), ncol(Y), chromosome, pos, X, Y, true_coef))
writeBin(as.double(values), arguments[2])
