// Products of the calls around a locus: with each other in whole numbers, and with vectors by look-ups.
#pragma once

#include "simd/vector.hpp"

namespace tpcm::detail::TPCM_ISA {

typedef std::uint16_t BytePairs __attribute__((vector_size(TPCM_BYTES)));

/// Each lane is the sum of the products of its two bytes.
TPCM_INLINE BytePairs pair_products(BytePairs a, BytePairs b) {
#if defined(__AVX512BW__) && TPCM_BYTES == 64
  return reinterpret_cast<BytePairs>(
      _mm512_maddubs_epi16(reinterpret_cast<__m512i>(a), reinterpret_cast<__m512i>(b)));
#elif defined(__AVX2__) && TPCM_BYTES == 32
  return reinterpret_cast<BytePairs>(
      _mm256_maddubs_epi16(reinterpret_cast<__m256i>(a), reinterpret_cast<__m256i>(b)));
#else
  return (a & 255) * (b & 255) + (a >> 8) * (b >> 8);
#endif
}

TPCM_INLINE BytePairs load_pairs(const void* from) {
  BytePairs pairs;
  __builtin_memcpy(&pairs, from, sizeof pairs);
  return pairs;
}

inline void quad_counts(const std::uint8_t* quad, Index variant, Index n, std::int8_t* out) {
  for (Index i = 0; i < n; i += TPCM_BYTES) {
    const BytePairs counts = load_pairs(quad + i) >> static_cast<int>(2 * variant) & 0x0303;
    __builtin_memcpy(out + i, &counts, sizeof counts);
  }
}

inline void call_gram(const std::int8_t* x, Index cols, Index leading, Index n, Index* out, Index stride) {
  constexpr int A = 4, B = 2, W = Lanes<float>::width, kSums = W > A * B ? W : A * B;
  // Two blocks of columns stay in the first cache while the others pass.
  for (Index first = 0; first < cols; first += 2 * A) {
    for (Index l = 0; l < lesser(leading, first + 2 * A); l += B) {
      for (Index k = first; k < lesser(cols, first + 2 * A); k += A) {
        // A short block repeats its last column.
        const std::int8_t *left[A], *right[B];
        TPCM_UNROLL for (int a = 0; a < A; ++a) left[a] = x + lesser(k + a, cols - 1) * n;
        TPCM_UNROLL for (int b = 0; b < B; ++b) right[b] = x + lesser(l + b, leading - 1) * n;
        TPCM_UNROLL for (int b = 0; b < B; ++b)
            __builtin_prefetch(out + lesser(l + b, leading - 1) * stride + k + A - 1);
        BytePairs sums[A][B] = {};
        for (Index i = 0; i < n; i += TPCM_BYTES) {
          TPCM_UNROLL for (int a = 0; a < A; ++a) {
            const BytePairs own = load_pairs(left[a] + i);
            TPCM_UNROLL for (int b = 0; b < B; ++b) sums[a][b] +=
                pair_products(own, load_pairs(right[b] + i));
          }
        }
        // Such small whole numbers are exact in single precision.
        Floats parts[kSums] = {};
        TPCM_UNROLL for (int s = 0; s < A * B; ++s) {
          const Ints two = reinterpret_cast<Ints>(sums[s % A][s / A]);
          parts[s] = __builtin_convertvector((two & 0xFFFF) + (two >> 16), Floats);
        }
        float totals[kSums];
        TPCM_UNROLL for (int s = 0; s < kSums; s += W) store(totals + s, lane_sums(parts + s));
        TPCM_UNROLL for (int s = 0; s < A * B; ++s) {
          if (k + s % A < cols && l + s / A < leading) {
            out[(l + s / A) * stride + k + s % A] += static_cast<Index>(totals[s]);
          }
        }
      }
    }
  }
}

typedef double EntryPart
    __attribute__((vector_size(TPCM_BYTES < 32 ? TPCM_BYTES : 32), aligned(8), may_alias));
constexpr int kPartsInUnit = kEntryUnit * sizeof(double) / sizeof(EntryPart);

/// Calls work(count) with a constant: the number of parts in an entry of this width.
template <class Work>
TPCM_INLINE void with_parts(Index width, Work&& work) {
  if (width == kEntryUnit) work(std::integral_constant<int, kPartsInUnit>{});
  if (width == 2 * kEntryUnit) work(std::integral_constant<int, 2 * kPartsInUnit>{});
  if (width == 3 * kEntryUnit) work(std::integral_constant<int, 3 * kPartsInUnit>{});
  if (width == kWidestEntry) work(std::integral_constant<int, 4 * kPartsInUnit>{});
}

inline void bin_rows(const std::uint8_t* const* quads, Index n, const double* rows, Index width,
                     double* tables) {
  with_parts(width, [&](auto count) TPCM_INLINED {
    constexpr int parts = count;
    for (Index first = 0; first < n; first += 8) {
      // Eight bytes are read at once, so that the address of an entry never waits for an earlier store.
      std::uint64_t bytes[kQuadsAtOnce];
      TPCM_UNROLL for (int q = 0; q < kQuadsAtOnce; ++q) __builtin_memcpy(&bytes[q], quads[q] + first, 8);
      for (Index i = first; i < lesser(first + 8, n); ++i) {
        EntryPart row[parts];
        TPCM_UNROLL for (int p = 0; p < parts; ++p) row[p] =
            reinterpret_cast<const EntryPart*>(rows)[i * parts + p];
        TPCM_UNROLL for (int q = 0; q < kQuadsAtOnce; ++q) {
          EntryPart* entry =
              reinterpret_cast<EntryPart*>(tables) + (q * kQuadBytes + (bytes[q] & 255)) * parts;
          TPCM_UNROLL for (int p = 0; p < parts; ++p) entry[p] += row[p];
          bytes[q] >>= 8;
        }
      }
    }
  });
}

inline void look_up_rows(const std::uint8_t* const* quads, Index n, const double* tables, Index width,
                         double* rows) {
  const std::uint8_t* const bytes[] = {quads[0], quads[1], quads[2], quads[3]};
  with_parts(width, [&](auto count) TPCM_INLINED {
    constexpr int parts = count;
    for (Index i = 0; i < n; ++i) {
      const EntryPart* entry[kQuadsAtOnce];
      TPCM_UNROLL for (int q = 0; q < kQuadsAtOnce; ++q) {
        entry[q] = reinterpret_cast<const EntryPart*>(tables) + (q * kQuadBytes + bytes[q][i]) * parts;
      }
      EntryPart* row = reinterpret_cast<EntryPart*>(rows) + i * parts;
      TPCM_UNROLL for (int p = 0; p < parts; ++p) row[p] +=
          (entry[0][p] + entry[1][p]) + (entry[2][p] + entry[3][p]);
    }
  });
}

inline double row_dot(const std::uint8_t* row, Index n, const double* counts, const double* weights) {
  const auto term = [&](Index q, int p) TPCM_INLINED {
    return reinterpret_cast<const EntryPart*>(counts + 4 * row[q])[p] *
           reinterpret_cast<const EntryPart*>(weights + 4 * q)[p];
  };
  EntryPart sums[4] = {};
  for (int p = 0; p < kPartsInUnit; ++p) {
    Index q = 0;
    for (; q + 4 <= n; q += 4) {
      TPCM_UNROLL for (int k = 0; k < 4; ++k) sums[k] += term(q + k, p);
    }
    for (; q < n; ++q) sums[0] += term(q, p);
  }
  return lane_sum((sums[0] + sums[1]) + (sums[2] + sums[3]));
}

inline void row_add(const std::uint8_t* row, Index n, const double* counts, double factor, double* sums) {
  for (Index q = 0; q < n; ++q) {
    const EntryPart* own = reinterpret_cast<const EntryPart*>(counts + 4 * row[q]);
    TPCM_UNROLL for (int p = 0; p < kPartsInUnit; ++p) reinterpret_cast<EntryPart*>(sums + 4 * q)[p] +=
        factor * own[p];
  }
}

}  // namespace tpcm::detail::TPCM_ISA
