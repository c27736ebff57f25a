"""The tables, plots and log of a run."""
