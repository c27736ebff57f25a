// Exact products of the variants around a locus with each other, in whole numbers.
#pragma once

#include "simd/vector.hpp"

namespace tpcm::detail::TPCM_ISA {

typedef std::int16_t Halves __attribute__((vector_size(TPCM_BYTES)));
typedef std::uint16_t BytePairs __attribute__((vector_size(TPCM_BYTES)));
constexpr int kHalfLanes = TPCM_BYTES / 2;

template <class V>
TPCM_INLINE V load_as(const void* from) {
  V v;
  __builtin_memcpy(&v, from, sizeof v);
  return v;
}

/// Each lane is the sum of the products of its two halves.
TPCM_INLINE Ints pair_products(Halves a, Halves b) {
#if defined(__AVX512BW__) && TPCM_BYTES == 64
  return reinterpret_cast<Ints>(
      _mm512_madd_epi16(reinterpret_cast<__m512i>(a), reinterpret_cast<__m512i>(b)));
#elif defined(__AVX2__) && TPCM_BYTES == 32
  return reinterpret_cast<Ints>(
      _mm256_madd_epi16(reinterpret_cast<__m256i>(a), reinterpret_cast<__m256i>(b)));
#elif defined(__x86_64__) && TPCM_BYTES == 16
  return reinterpret_cast<Ints>(_mm_madd_epi16(reinterpret_cast<__m128i>(a), reinterpret_cast<__m128i>(b)));
#else
  const Ints x = reinterpret_cast<Ints>(a), y = reinterpret_cast<Ints>(b);
  const auto low = [](Ints two) TPCM_INLINED { return ((two & 0xFFFF) ^ 0x8000) - 0x8000; };
  return low(x) * low(y) + (x >> 16) * (y >> 16);
#endif
}

/// A product of two such pairs holds all four of their products, each in a digit of its own.
constexpr int kDigitBits = 7;

/// The rows come out in another order, which is the same for all pairs.
inline void pair_up(QuadColumn first, QuadColumn second, int digit, Index n, std::int16_t* out) {
  const int shift = kDigitBits * digit;
  const auto ones = static_cast<std::uint16_t>(1 + (1 << shift));
  for (Index i = 0; i < n; i += TPCM_BYTES) {
    const BytePairs low = load_as<BytePairs>(first.quad + i) >> static_cast<int>(2 * first.variant);
    const BytePairs high = load_as<BytePairs>(second.quad + i) >> static_cast<int>(2 * second.variant);
    const BytePairs even = (low & 3) + ((high & 3) << shift) - ones;
    const BytePairs odd = (low >> 8 & 3) + ((high >> 8 & 3) << shift) - ones;
    __builtin_memcpy(out + i, &even, sizeof even);
    __builtin_memcpy(out + i + kHalfLanes, &odd, sizeof odd);
  }
}

inline void call_gram(const std::int16_t* left, Index n_left, const std::int16_t* right, Index n_right,
                      Index n, std::int32_t* out) {
  constexpr int A = kGramLeft / 2, B = kGramRight / 2, W = Lanes<float>::width;
  // A step adds -2 to 2 to each digit. From the middle of its range, so many steps cannot carry.
  constexpr int kSteps = 31, kMiddle = 1 << (kDigitBits - 1), kWide = 2 * kDigitBits;
  constexpr int kMiddles = (kMiddle + (kMiddle << kDigitBits)) * (1 + (1 << kWide));
  constexpr int kEvenDigits = (2 * kMiddle - 1) * (1 + (1 << kWide));
  const int middles = kMiddle * W * static_cast<int>((n / kHalfLanes + kSteps - 1) / kSteps);
  for (Index k = 0; k < n_left; k += kGramLeft) {
    for (Index l = 0; l < lesser(n_right, k + kGramLeft); l += kGramRight) {
      const std::int16_t *const a = left + k / 2 * n, *const b = right + l / 2 * n;
      std::int32_t* const to = out + k * kGramColumns + l * kGramLeft;
      Ints wide[2 * A * B] = {};  // every other digit, with room for all rows
      for (Index first = 0; first < n; first += kSteps * kHalfLanes) {
        Ints sums[A * B];
        TPCM_UNROLL for (Ints& sum : sums) sum = kMiddles - Ints{};
        const Index end = lesser(n, first + kSteps * kHalfLanes);
        for (Index i = first; i < end; i += kHalfLanes) {
          TPCM_UNROLL for (int s = 0; s < A * B; ++s) sums[s] +=
              pair_products(load_as<Halves>(a + s % A * n + i), load_as<Halves>(b + s / A * n + i));
        }
        TPCM_UNROLL for (int s = 0; s < A * B; ++s) {
          wide[2 * s] += sums[s] & kEvenDigits;
          wide[2 * s + 1] += sums[s] >> kDigitBits & kEvenDigits;
        }
      }
      TPCM_UNROLL for (int s = 0; s < 2 * A * B; s += W) {
        const Ints both = lane_sums(wide + s);
        const Ints low = load_as<Ints>(to + s) + (both & ((1 << kWide) - 1)) - middles;
        const Ints high = load_as<Ints>(to + 2 * A * B + s) + (both >> kWide) - middles;
        __builtin_memcpy(to + s, &low, sizeof low);
        __builtin_memcpy(to + 2 * A * B + s, &high, sizeof high);
      }
    }
  }
}

inline void dosage_gram(const std::int16_t* const* x, Index cols, Index leading, Index n, double* out,
                        Index stride) {
  constexpr int A = 4;
  for (Index k = 0; k < cols; k += A) {
    // A short block repeats its last column.
    const std::int16_t* left[A];
    TPCM_UNROLL for (int a = 0; a < A; ++a) left[a] = x[lesser(k + a, cols - 1)];
    for (Index l = 0; l < lesser(leading, k + A); ++l) {
      // One side is cut into two digits, so that the sums fit in 32 bits.
      Ints low[A] = {}, high[A] = {};
      for (Index i = 0; i < n; i += kHalfLanes) {
        const Halves right = load_as<Halves>(x[l] + i);
        TPCM_UNROLL for (int a = 0; a < A; ++a) {
          const Halves entries = load_as<Halves>(left[a] + i);
          low[a] += pair_products(entries, right & ((1 << kDigitBits) - 1));
          high[a] += pair_products(entries, right >> kDigitBits);
        }
      }
      typedef double Widened __attribute__((vector_size(2 * TPCM_BYTES)));
      TPCM_UNROLL for (int a = 0; a < A; ++a) {
        const Widened both = __builtin_convertvector(low[a], Widened) +
                             __builtin_convertvector(high[a], Widened) * double{1 << kDigitBits};
        const double* halves = reinterpret_cast<const double*>(&both);
        if (k + a < cols)
          out[l * stride + k + a] += lane_sum(load(halves) + load(halves + Lanes<double>::width));
      }
    }
  }
}

}  // namespace tpcm::detail::TPCM_ISA
