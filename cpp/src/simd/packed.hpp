// Arithmetic on genotypes at two bits each, the first sample in a byte's low bits.
#pragma once

#include "simd/vector.hpp"

namespace tpcm::detail::TPCM_ISA {

/// Calls wide(i, values) for whole vectors of samples from i on, then narrow(i, value) for the rest.
template <class Wide, class Narrow>
TPCM_INLINE void decode(const std::uint8_t* packed, const float* table, Index first, Index end, Wide&& wide,
                        Narrow&& narrow) {
  constexpr int W = Lanes<float>::width, U = 16 / W;
  Ints low[U], high[U];
  for (int i = 0; i < 16; ++i) {
    low[i / W][i % W] = static_cast<std::int32_t>(1U << (2 * i));
    high[i / W][i % W] = static_cast<std::int32_t>(2U << (2 * i));
  }
  const Floats t0 = splat(table[0]), t1 = splat(table[1]), t2 = splat(table[2]), t3 = splat(table[3]);
  Index i = first;
  for (; i + 16 <= end; i += 16) {
    std::int32_t word;
    __builtin_memcpy(&word, packed + i / 4, 4);
    TPCM_UNROLL for (int u = 0; u < U; ++u) {
      const Ints even = (word & low[u]) == 0;
      wide(i + u * W, u, (word & high[u]) == 0 ? (even ? t0 : t1) : (even ? t2 : t3));
    }
  }
  for (; i < end; ++i) narrow(i, table[packed[i / 4] >> (i % 4 * 2) & 3]);
}

inline double packed_dot(const std::uint8_t* packed, const float* table, const float* weights, Index n) {
  constexpr Index kRun = 2048;  // summed in single precision, before it joins the total
  double total = 0;
  for (Index first = 0; first < n; first += kRun) {
    Floats sums[16 / Lanes<float>::width] = {};
    decode(
        packed, table, first, lesser(n, first + kRun),
        [&](Index i, int u, Floats values) { sums[u] += values * load(weights + i); },
        [&](Index i, float value) { total += static_cast<double>(value) * weights[i]; });
    for (const Floats& sum : sums) total += lane_sum(sum);
  }
  return total;
}

inline void packed_add(const std::uint8_t* packed, const float* table, float* to, Index n) {
  decode(
      packed, table, 0, n, [&](Index i, int, Floats values) { store(to + i, load(to + i) + values); },
      [&](Index i, float value) { to[i] += value; });
}

inline void packed_count(const std::uint8_t* packed, const std::uint8_t* mask, Index bytes, Index* counts) {
  Index all = 0, low = 0, high = 0, both = 0;
  const auto add = [&](std::uint64_t word, std::uint64_t keep) {
    all += __builtin_popcountll(keep);
    low += __builtin_popcountll(word & keep);
    high += __builtin_popcountll(word >> 1 & keep);
    both += __builtin_popcountll(word & word >> 1 & keep);
  };
  Index i = 0;
  for (std::uint64_t word, keep; i + 8 <= bytes; i += 8) {
    __builtin_memcpy(&word, packed + i, 8);
    __builtin_memcpy(&keep, mask + i, 8);
    add(word, keep);
  }
  for (; i < bytes; ++i) add(packed[i], mask[i]);
  counts[0] = all - low - high + both;
  counts[1] = low - both;
  counts[2] = high - both;
  counts[3] = both;
}

}  // namespace tpcm::detail::TPCM_ISA
