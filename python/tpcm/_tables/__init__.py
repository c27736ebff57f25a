"""Reading users' tables and writing results. Importing this package does not need pandas."""

from ._text import MISSING, read_text
from ._write import atomic_path, write_tsv

__all__ = ["MISSING", "atomic_path", "read_text", "write_tsv"]
