# Prints the slopes of a survey-weighted regression of y on the other columns, and then their standard errors.
table <- read.csv(commandArgs(trailingOnly = TRUE)[1])
design <- survey::svydesign(ids = ~1, weights = ~weight, data = table)
fit <- survey::svyglm(reformulate(setdiff(names(table), c("y", "weight")), "y"), design)
cat(coef(fit)[-1], survey::SE(fit)[-1], "\n")
