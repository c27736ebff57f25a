"""Threads, seeds, progress and other packages. Importing this package loads no numerical library."""
