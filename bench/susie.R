# Prints a line for each 95% credible set: the trait's number, and its variants' columns, all from 0.
# The file holds doubles: n, the numbers of variants and traits, X'X, X'Y, and each y'y.
options(matprod = "blas")
file <- file(commandArgs(trailingOnly = TRUE)[1], "rb")
size <- readBin(file, "double", 3)
xx <- matrix(readBin(file, "double", size[2]^2), size[2])
xy <- matrix(readBin(file, "double", size[2] * size[3]), size[2])
yy <- readBin(file, "double", size[3])
for (k in seq_len(size[3])) {
  fit <- susieR::susie_suff_stat(XtX = xx, Xty = xy[, k], yty = yy[k], n = size[1], L = 10)
  for (set in fit$sets$cs) cat(k - 1, set - 1, "\n")
}
