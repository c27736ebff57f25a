// Arithmetic on genotypes at two bits each, the first sample in a byte's low bits.
#pragma once

#include "simd/vector.hpp"

namespace tpcm::detail::TPCM_ISA {

/// Turns the codes of 16 samples into their values.
class Decoder {
 public:
  static constexpr int W = Lanes<float>::width;

  TPCM_INLINE explicit Decoder(const float* table) : table_{table[0], table[1], table[2], table[3]} {}

  /// The values of samples `first` to first + W - 1 of a word.
  TPCM_INLINE Floats operator()(std::int32_t word, int first) const {
    Ints shifts;
    TPCM_UNROLL for (int i = 0; i < W; ++i) shifts[i] = 2 * (first + i);
    // The permutations read the low two bits of each lane.
#if defined(__AVX512F__) && TPCM_BYTES == 64
    return _mm512_maskz_permutevar_ps(0xffff, _mm512_maskz_broadcast_f32x4(0xffff, _mm_loadu_ps(table_)),
                                      reinterpret_cast<__m512i>(word >> shifts));
#elif defined(__AVX2__) && TPCM_BYTES == 32
    const __m128 four = _mm_loadu_ps(table_);
    return _mm256_permutevar_ps(_mm256_set_m128(four, four), reinterpret_cast<__m256i>(word >> shifts));
#else
    Ints low, high;
    TPCM_UNROLL for (int i = 0; i < W; ++i) {
      low[i] = static_cast<std::int32_t>(1U << shifts[i]);
      high[i] = static_cast<std::int32_t>(2U << shifts[i]);
    }
    const Ints even = (word & low) == 0;
    return (word & high) == 0 ? (even ? splat(table_[0]) : splat(table_[1]))
                              : (even ? splat(table_[2]) : splat(table_[3]));
#endif
  }

 private:
  float table_[4];
};

/// Vectors decoded in one step, each with a sum of its own, so that none waits on the last.
constexpr int kDecoded = 4;

/// Calls wide(i, place in the step, values) for whole steps of samples from `first` on, then narrow(i,
/// value).
template <class Wide, class Narrow>
TPCM_INLINE void decode(const std::uint8_t* packed, const float* table, Index first, Index end, Wide&& wide,
                        Narrow&& narrow) {
  constexpr int W = Decoder::W;
  const Decoder values(table);
  const std::uint8_t* bytes = packed + first / 4;
  Index i = first;
  for (; i + kDecoded * W <= end; i += kDecoded * W, bytes += kDecoded * W / 4) {
    TPCM_UNROLL for (int u = 0; u < kDecoded; ++u) {
      std::int32_t word;
      __builtin_memcpy(&word, bytes + u * W / 16 * 4, 4);
      wide(i + u * W, u, values(word, u * W % 16));
    }
  }
  for (; i < end; ++i) narrow(i, table[packed[i / 4] >> (i % 4 * 2) & 3]);
}

inline double packed_dot(const std::uint8_t* packed, const float* table, const float* weights, Index n) {
  double total = 0;
  for (Index first = 0; first < n; first += kSingleRun) {
    Floats sums[kDecoded] = {};
    decode(
        packed, table, first, lesser(n, first + kSingleRun),
        [&](Index i, int u, Floats values) { sums[u] += values * load(weights + i); },
        [&](Index i, float value) { total += static_cast<double>(value) * weights[i]; });
    total += lane_sum((sums[0] + sums[1]) + (sums[2] + sums[3]));
  }
  return total;
}

/// Each weight that is loaded serves two variants, and each call that is decoded T rows.
template <int T>
TPCM_INLINE void packed_block(const std::uint8_t* const* packed, const float* tables, const float* weights,
                              Index stride, Index n, double* totals) {
  constexpr int W = Decoder::W, kSums = (2 * T + W - 1) / W * W;
  const Decoder first(tables), second(tables + 4);
  Floats sums[kSums] = {};
  Index i = 0;
  for (; i + 16 <= n; i += 16) {
    std::int32_t words[2];
    TPCM_UNROLL for (int v = 0; v < 2; ++v) __builtin_memcpy(&words[v], packed[v] + (i >> 2), 4);
    TPCM_UNROLL for (int lane = 0; lane < 16; lane += W) {
      const Floats one = first(words[0], lane), other = second(words[1], lane);
      TPCM_UNROLL for (int t = 0; t < T; ++t) {
        const Floats weight = load(weights + t * stride + i + lane);
        sums[t] += one * weight;
        sums[T + t] += other * weight;
      }
    }
  }
  float whole[kSums];
  TPCM_UNROLL for (int k = 0; k < kSums; k += W) store(whole + k, lane_sums(sums + k));
  TPCM_ROLLED for (int k = 0; k < 2 * T; ++k) {
    totals[k] += whole[k];
    for (Index rest = i; rest < n; ++rest) {
      const double value = tables[k / T * 4 + (packed[k / T][rest / 4] >> (rest % 4 * 2) & 3)];
      totals[k] += value * weights[k % T * stride + rest];
    }
  }
}

inline void packed_dots(const std::uint8_t* const* packed, const float* tables, const float* weights,
                        Index rows, Index stride, Index n, double* totals) {
  if (rows == 2) packed_block<2>(packed, tables, weights, stride, n, totals);
  if (rows == 3) packed_block<3>(packed, tables, weights, stride, n, totals);
  if (rows == 4) packed_block<4>(packed, tables, weights, stride, n, totals);
  if (rows == 5) packed_block<5>(packed, tables, weights, stride, n, totals);
  if (rows == kMostWeights) packed_block<kMostWeights>(packed, tables, weights, stride, n, totals);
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

inline Index kinship_count(const std::uint64_t* sample, const std::uint64_t* other, Index words) {
#if defined(__AVX2__)
  // A table gives the ones in each half of a byte.
  const __m256i ones =
      _mm256_broadcastsi128_si256(_mm_setr_epi8(0, 1, 1, 2, 1, 2, 2, 3, 1, 2, 2, 3, 2, 3, 3, 4));
  const __m256i half = _mm256_set1_epi8(15), zero = _mm256_setzero_si256();
  const auto count = [&](__m256i bits) TPCM_INLINED {
    const __m256i low = _mm256_shuffle_epi8(ones, bits & half);
    return _mm256_sad_epu8(_mm256_add_epi8(low, _mm256_shuffle_epi8(ones, _mm256_srli_epi16(bits, 4) & half)),
                           zero);
  };
  __m256i alike = zero, opposite = zero;
  for (Index w = 0; w < words; w += kKinshipWords) {
    const auto with = [&](const std::uint64_t* of, int copies) TPCM_INLINED {
      return _mm256_loadu_si256(reinterpret_cast<const __m256i*>(of + copies * words + w));
    };
    alike += count(with(sample, 1) & with(other, 1));
    opposite += count((with(sample, 0) & with(other, 2)) | (with(sample, 2) & with(other, 0)));
  }
  const __m256i totals = alike - opposite - opposite;
  return totals[0] + totals[1] + totals[2] + totals[3];
#else
  Index total = 0;
  for (Index w = 0; w < words; ++w) {
    const std::uint64_t opposite = (sample[w] & other[2 * words + w]) | (sample[2 * words + w] & other[w]);
    total += __builtin_popcountll(sample[words + w] & other[words + w]) - 2 * __builtin_popcountll(opposite);
  }
  return total;
#endif
}

inline void kinship_overlap(const std::uint64_t* sample, const std::uint64_t* other, Index words,
                            Index* counts) {
  Index called = 0, heterozygous = 0;
  for (Index w = 0; w < words; ++w) {
    const Index one = words + w, two = 2 * words + w;
    const std::uint64_t both = (sample[w] | sample[one] | sample[two]) & (other[w] | other[one] | other[two]);
    called += __builtin_popcountll(both);
    heterozygous += __builtin_popcountll(sample[one] & both) + __builtin_popcountll(other[one] & both);
  }
  counts[0] = called;
  counts[1] = heterozygous;
}

/// Adds two bits to `digit` in each place, and returns the carry.
TPCM_INLINE Longs carry_of(Longs& digit, Longs first, Longs second) {
  const Longs either = first ^ second, carry = (first & second) | (either & digit);
  digit ^= either;
  return carry;
}

/// Adds kMasksAtOnce masks at a time to the counter's digits from `lowest` up, by a tree of adders.
template <int lowest>
TPCM_INLINE void add_masks(Longs (&digits)[kCounterDigits], const std::uint64_t* masks,
                           const std::uint16_t* listed, Index count) {
  const auto mask = [&](Index k) TPCM_INLINED {
    Longs bits;
    __builtin_memcpy(&bits, masks + listed[k] * kMaskWords, sizeof bits);
    return bits;
  };
  for (Index first = 0; first < count; first += kMasksAtOnce) {
    const auto twos = [&](Index k) TPCM_INLINED { return carry_of(digits[lowest], mask(k), mask(k + 1)); };
    const auto fours = [&](Index k) TPCM_INLINED {
      const Longs low = twos(k), high = twos(k + 2);
      return carry_of(digits[lowest + 1], low, high);
    };
    const auto eights = [&](Index k) TPCM_INLINED {
      const Longs low = fours(k), high = fours(k + 4);
      return carry_of(digits[lowest + 2], low, high);
    };
    const Longs low = eights(first), high = eights(first + 8);
    Longs carry = carry_of(digits[lowest + 3], low, high);
    TPCM_UNROLL for (int d = lowest + 4; d < kCounterDigits; ++d) carry = carry_of(digits[d], carry, Longs{});
  }
}

inline void count_masks(const std::uint64_t* masks, const MaskLists& lists, std::uint64_t* counter) {
  for (Index word = 0; word < kMaskWords; word += Lanes<double>::width) {
    Longs digits[kCounterDigits];
    TPCM_UNROLL for (int d = 0; d < kCounterDigits; ++d) {
      __builtin_memcpy(&digits[d], counter + d * kMaskWords + word, sizeof(Longs));
    }
    add_masks<0>(digits, masks + word, lists.listed, lists.once);
    add_masks<1>(digits, masks + word, lists.listed + lists.once, lists.twice);
    // The constant, digit by digit.
    Longs carry = {};
    TPCM_UNROLL for (int d = 0; d < kCounterDigits; ++d) {
      carry = carry_of(digits[d], carry, Longs{} - (lists.constant >> d & 1));
      __builtin_memcpy(counter + d * kMaskWords + word, &digits[d], sizeof(Longs));
    }
  }
}

}  // namespace tpcm::detail::TPCM_ISA
