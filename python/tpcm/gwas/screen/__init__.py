"""Whole passes over the files: relatives, the marginal scan, the lasso, the background and the leads."""
