"""Whole passes over the files: relatives, the marginal scan, the mixed model, the lasso and the background."""
