"""PLINK 1's two-bit coding: 00 two effect alleles, 01 missing, 10 one, 11 none; first sample lowest."""

import numpy as np

_COUNTS_OF_BYTE = np.array([2, -1, 1, 0], np.int8)[(np.arange(256)[:, None] >> np.arange(0, 8, 2)) & 3]
_CACHE_BYTES = 2**19  # decoded calls that stay in a processor's second-level cache


def row_bytes(n_samples: int) -> int:
    return (n_samples + 3) // 4


def block_rows(n_samples: int) -> int:
    """How many decoded variants fit in the processor's cache."""
    return max(1, _CACHE_BYTES // n_samples)


def pack(counts: np.ndarray) -> np.ndarray:
    """(variants, samples) allele counts, negative where missing -> (variants, ceil(samples / 4)) bytes."""
    n_variants, n_samples = counts.shape
    codes = np.full((n_variants, 4 * row_bytes(n_samples)), 2, np.uint8)  # a count of 2 pads with 00
    np.minimum(counts.astype(np.int8, copy=False).view(np.uint8), 3, out=codes[:, :n_samples])
    words = codes.view("<u4")
    words *= 0x01041040  # gathers the low two bits of the four bytes in the top byte, without carries
    words >>= 24
    inverse = ~words.astype(np.uint8)
    # Counts 00, 01, 10 and missing 11 become 11, 10, 00 and 01: (high, low) -> (not high, high == low).
    return (inverse & 0xAA) | (~(inverse ^ (inverse >> 1)) & 0x55)


def unpack(packed: np.ndarray, n_samples: int) -> np.ndarray:
    """The inverse of `pack`: int8 (variants, samples), -1 where missing."""
    return _COUNTS_OF_BYTE[packed].reshape(len(packed), 4 * packed.shape[1])[:, :n_samples]
