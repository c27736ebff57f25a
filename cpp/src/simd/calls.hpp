// Products of calls at one byte each, in whole numbers.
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

/// Rows that are summed in sixteen bits, even over all lanes, and stay in the cache meanwhile.
constexpr Index kCallPanel = 4096;

TPCM_INLINE Index pair_total(BytePairs sums) {
  const Longs words = reinterpret_cast<Longs>(sums);
  std::uint64_t four = 0;
  TPCM_UNROLL for (int i = 0; i < Lanes<double>::width; ++i) four += words[i];
  return static_cast<Index>(four * 0x0001000100010001 >> 48);
}

inline void call_gram(const std::int8_t* x, Index cols, Index leading, Index n, Index* out) {
  constexpr int A = 4, B = 2;
  const auto read = [](const std::int8_t* from) TPCM_INLINED {
    BytePairs pairs;
    __builtin_memcpy(&pairs, from, sizeof pairs);
    return pairs;
  };
  for (Index i = 0; i < cols * leading; ++i) out[i] = 0;
  for (Index first = 0; first < n; first += kCallPanel) {
    const Index end = lesser(n, first + kCallPanel);
    for (Index k = 0; k < cols; k += A) {
      for (Index l = 0; l < lesser(leading, k + A); l += B) {
        // A short block repeats its last column.
        const std::int8_t *left[A], *right[B];
        TPCM_UNROLL for (int a = 0; a < A; ++a) left[a] = x + lesser(k + a, cols - 1) * n;
        TPCM_UNROLL for (int b = 0; b < B; ++b) right[b] = x + lesser(l + b, leading - 1) * n;
        BytePairs sums[A][B] = {};
        for (Index i = first; i < end; i += TPCM_BYTES) {
          TPCM_UNROLL for (int a = 0; a < A; ++a) {
            const BytePairs own = read(left[a] + i);
            TPCM_UNROLL for (int b = 0; b < B; ++b) sums[a][b] += pair_products(own, read(right[b] + i));
          }
        }
        TPCM_UNROLL for (int a = 0; a < A; ++a) {
          TPCM_UNROLL for (int b = 0; b < B; ++b) {
            if (k + a < cols && l + b < leading) out[(l + b) * cols + k + a] += pair_total(sums[a][b]);
          }
        }
      }
    }
  }
}

}  // namespace tpcm::detail::TPCM_ISA
