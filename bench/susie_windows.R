# Fits susie to each trait's window, and prints the CPU seconds of the fits alone. Then a line for each 95% credible
# set: the trait's number, and its variants' columns, all from 0.
# The file holds doubles: n, the numbers of variants and traits, X, Y, and each window's first and last column.
options(matprod = "blas")
file <- file(commandArgs(trailingOnly = TRUE)[1], "rb")
size <- readBin(file, "double", 3)
x <- matrix(readBin(file, "double", size[1] * size[2]), size[1])
y <- matrix(readBin(file, "double", size[1] * size[3]), size[1])
first <- readBin(file, "double", size[3])
last <- readBin(file, "double", size[3])
fit <- function(k) susieR::susie(x[, first[k]:last[k]], y[, k], L = 10)$sets$cs
time <- system.time(sets <- lapply(seq_len(size[3]), fit))
cat(time[[1]] + time[[2]], "\n")
for (k in seq_along(sets)) for (set in sets[[k]]) cat(k - 1, set + first[k] - 2, "\n")
