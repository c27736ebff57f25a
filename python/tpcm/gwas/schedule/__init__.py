"""Where work runs, how much fits in memory, and what is kept to resume from."""
