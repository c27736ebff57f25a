// Products of the calls around a locus with vectors, by look-ups.
#pragma once

#include "simd/vector.hpp"

namespace tpcm::detail::TPCM_ISA {

constexpr int kPartBytes = TPCM_BYTES < kEntryBytes ? TPCM_BYTES : kEntryBytes,
              kPartsInUnit = kEntryBytes / kPartBytes;
typedef double EntryPart __attribute__((vector_size(kPartBytes), aligned(8), may_alias));
typedef float SinglePart __attribute__((vector_size(kPartBytes), aligned(4), may_alias));

/// Calls work(count) with a constant: the number of parts in an entry of `width` numbers of type T.
template <class T, class Work>
TPCM_INLINE void with_parts(Index width, Work&& work) {
  const Index units = width * sizeof(T) / kEntryBytes;
  if (units == 1) work(std::integral_constant<int, kPartsInUnit>{});
  if (units == 2) work(std::integral_constant<int, 2 * kPartsInUnit>{});
  if constexpr (kWidestEntry * sizeof(T) > 2 * kEntryBytes) {
    if (units == 3) work(std::integral_constant<int, 3 * kPartsInUnit>{});
    if (units == 4) work(std::integral_constant<int, 4 * kPartsInUnit>{});
  }
}

inline void bin_rows(const std::uint8_t* const* quads, Index n, const double* rows, Index width,
                     double* tables) {
  with_parts<double>(width, [&](auto count) TPCM_INLINED {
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

inline void look_up_rows(const std::uint8_t* const* quads, Index n, const float* tables, Index width,
                         float* rows) {
  const std::uint8_t* const bytes[] = {quads[0], quads[1], quads[2], quads[3]};
  with_parts<float>(width, [&](auto count) TPCM_INLINED {
    constexpr int parts = count;
    for (Index i = 0; i < n; ++i) {
      const SinglePart* entry[kQuadsAtOnce];
      TPCM_UNROLL for (int q = 0; q < kQuadsAtOnce; ++q) {
        entry[q] = reinterpret_cast<const SinglePart*>(tables) + (q * kQuadBytes + bytes[q][i]) * parts;
      }
      SinglePart* row = reinterpret_cast<SinglePart*>(rows) + i * parts;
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
    const EntryPart* entry = reinterpret_cast<const EntryPart*>(counts + 4 * row[q]);
    TPCM_UNROLL for (int p = 0; p < kPartsInUnit; ++p) reinterpret_cast<EntryPart*>(sums + 4 * q)[p] +=
        factor * entry[p];
  }
}

}  // namespace tpcm::detail::TPCM_ISA
