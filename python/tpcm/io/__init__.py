"""Reading users' files and writing results. Not public, and importable without pandas."""

from tpcm.io._common import as_paths
from tpcm.io._filters import select_samples, select_variants
from tpcm.io._text import read_text
from tpcm.io._traits import CODINGS, Trait, read_covariates, read_traits
from tpcm.io._write import atomic_path, write_tsv
from tpcm.io.genotypes._bed import write_bed
from tpcm.io.genotypes._open import Genotypes, open_genotypes
from tpcm.io.genotypes._packing import pack, unpack
from tpcm.io.genotypes._reader import Reader
from tpcm.io.genotypes._variants import Variants

__all__ = [
    "CODINGS",
    "Genotypes",
    "Reader",
    "Trait",
    "Variants",
    "as_paths",
    "atomic_path",
    "open_genotypes",
    "pack",
    "read_covariates",
    "read_text",
    "read_traits",
    "select_samples",
    "select_variants",
    "unpack",
    "write_bed",
    "write_tsv",
]
