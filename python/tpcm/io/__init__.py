"""Reading users' files and writing results. Not public, and importable without pandas."""

from tpcm.io._common import Note, as_paths, as_words, existing
from tpcm.io._filters import select_conditions, select_samples, select_variants
from tpcm.io._molecular import MolecularTraits, read_phenotype_bed
from tpcm.io._names import find_columns
from tpcm.io._text import read_text
from tpcm.io._traits import Trait, is_absent, quantile_normalized, read_covariates, read_traits
from tpcm.io._write import atomic_path, write_tsv
from tpcm.io.genotypes._bed import write_bed
from tpcm.io.genotypes._counts import Tally, gaps_of_samples, tally_block
from tpcm.io.genotypes._dosages import MISSING_DOSAGE, ONE_ALLELE, as_calls, as_dosages
from tpcm.io.genotypes._open import GenotypeFiles, Genotypes, find_genotypes, open_genotypes
from tpcm.io.genotypes._order import genome_order, repeated_records
from tpcm.io.genotypes._packing import pack, row_bytes, unpack
from tpcm.io.genotypes._reader import Reader
from tpcm.io.genotypes._source import CacheSpace
from tpcm.io.genotypes._variants import Variants

__all__ = [
    "MISSING_DOSAGE",
    "ONE_ALLELE",
    "CacheSpace",
    "GenotypeFiles",
    "Genotypes",
    "MolecularTraits",
    "Note",
    "Reader",
    "Tally",
    "Trait",
    "Variants",
    "as_calls",
    "as_dosages",
    "as_paths",
    "as_words",
    "atomic_path",
    "existing",
    "find_columns",
    "find_genotypes",
    "gaps_of_samples",
    "genome_order",
    "is_absent",
    "open_genotypes",
    "pack",
    "quantile_normalized",
    "read_covariates",
    "read_phenotype_bed",
    "read_text",
    "read_traits",
    "repeated_records",
    "row_bytes",
    "select_conditions",
    "select_samples",
    "select_variants",
    "tally_block",
    "unpack",
    "write_bed",
    "write_tsv",
]
