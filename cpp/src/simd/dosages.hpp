// Arithmetic on dosages at sixteen bits each.
#pragma once

#include "simd/vector.hpp"

namespace tpcm::detail::TPCM_ISA {

constexpr int kAllele = 16384, kNoDosage = 65535;
constexpr int kDosageLanes = Lanes<float>::width;
/// Samples that are summed in 32 bits, before they join the total.
constexpr Index kDosageRun = 2048;

typedef std::uint16_t Shorts __attribute__((vector_size(TPCM_BYTES / 2)));

TPCM_INLINE Ints load_dosages(const std::uint16_t* from) {
#if defined(__AVX2__) && TPCM_BYTES == 32
  return reinterpret_cast<Ints>(
      _mm256_cvtepu16_epi32(_mm_loadu_si128(reinterpret_cast<const __m128i*>(from))));
#else
  Shorts narrow;
  __builtin_memcpy(&narrow, from, sizeof narrow);
  return __builtin_convertvector(narrow, Ints);
#endif
}

/// In units of 1 / kAllele, and 0 where missing.
TPCM_INLINE Floats centred(const std::uint16_t* from, float centre) {
  const Ints dosages = load_dosages(from);
  return where(dosages != kNoDosage, __builtin_convertvector(dosages, Floats) - centre);
}
TPCM_INLINE float centred(std::uint16_t dosage, float centre) {
  return dosage == kNoDosage ? 0 : static_cast<float>(dosage) - centre;
}

/// A row's sum does not depend on which rows go with it.
template <int Rows>
TPCM_INLINE void dosage_rows(const std::uint16_t* dosages, float centre, const float* weights, Index stride,
                             Index n, double* out) {
  constexpr int W = kDosageLanes;
  for (int t = 0; t < Rows; ++t) out[t] = 0;
  for (Index first = 0; first < n; first += kDosageRun) {
    const Index end = lesser(n, first + kDosageRun);
    Floats even[Rows] = {}, odd[Rows] = {};
    Index i = first;
    for (; i + 2 * W <= end; i += 2 * W) {
      const Floats low = centred(dosages + i, centre), high = centred(dosages + i + W, centre);
      TPCM_UNROLL for (int t = 0; t < Rows; ++t) {
        even[t] += low * load(weights + t * stride + i);
        odd[t] += high * load(weights + t * stride + i + W);
      }
    }
    TPCM_UNROLL for (int t = 0; t < Rows; ++t) out[t] += lane_sum(even[t] + odd[t]);
    for (; i < end; ++i) {
      for (int t = 0; t < Rows; ++t) out[t] += double{centred(dosages[i], centre)} * weights[t * stride + i];
    }
  }
}

inline void dosage_dots(const std::uint16_t* dosages, float centre, const float* weights, Index rows,
                        Index stride, Index n, double* out) {
  Index t = 0;
  for (; t + 4 <= rows; t += 4) dosage_rows<4>(dosages, centre, weights + t * stride, stride, n, out + t);
  for (; t < rows; ++t) dosage_rows<1>(dosages, centre, weights + t * stride, stride, n, out + t);
}

inline void dosage_add(const std::uint16_t* dosages, float centre, float factor, float* to, Index n) {
  Index i = 0;
  for (; i + kDosageLanes <= n; i += kDosageLanes)
    store(to + i, load(to + i) + factor * centred(dosages + i, centre));
  for (; i < n; ++i) to[i] += factor * centred(dosages[i], centre);
}

inline DosageTally dosage_tally(const std::uint16_t* dosages, const std::uint16_t* mask, Index n) {
  constexpr int W = kDosageLanes, kNear = kAllele / 10;
  DosageTally total{};
  for (Index first = 0; first < n; first += kDosageRun) {
    // A true comparison is -1. A square is summed as its high and its low 15 bits.
    Ints seen{}, none{}, one{}, two{}, sum{}, high{}, low{};
    const auto add = [&](const std::uint16_t* from, const std::uint16_t* listed) TPCM_INLINED {
      const Ints raw = load_dosages(from), is_seen = (load_dosages(listed) != 0) & (raw <= 2 * kAllele);
      const Ints dosage = raw & is_seen, square = dosage * dosage;
      seen -= is_seen;
      none -= is_seen & (dosage <= kNear);
      one -= (dosage >= kAllele - kNear) & (dosage <= kAllele + kNear);
      two -= dosage >= 2 * kAllele - kNear;
      sum += dosage;
      high += square >> 15;
      low += square & 32767;
    };
    const Index end = lesser(n, first + kDosageRun);
    Index i = first;
    for (; i + W <= end; i += W) add(dosages + i, mask + i);
    if (i < end) {
      std::uint16_t last[W] = {}, listed[W] = {};
      for (Index k = 0; i + k < end; ++k) {
        last[k] = dosages[i + k];
        listed[k] = mask[i + k];
      }
      add(last, listed);
    }
    for (int k = 0; k < W; ++k) {
      total.seen += seen[k];
      total.calls[0] += none[k];
      total.calls[1] += one[k];
      total.calls[2] += two[k];
      total.sum += sum[k];
      total.squares += (Index{high[k]} << 15) + low[k];
    }
  }
  return total;
}

inline void dosage_encode(const float* counts, Index n, std::uint16_t* out) {
  Index i = 0;
  for (; i + kDosageLanes <= n; i += kDosageLanes) {
    const Floats count = load(counts + i);
    const Floats rounded = lesser(count, splat(2.0F)) * float{kAllele} + 0.5F;
    const Ints whole = __builtin_convertvector(pick(count >= 0, rounded, splat(float{kNoDosage})), Ints);
    const Shorts narrow = __builtin_convertvector(whole, Shorts);
    __builtin_memcpy(out + i, &narrow, sizeof narrow);
  }
  for (; i < n; ++i)
    out[i] =
        static_cast<std::uint16_t>(counts[i] >= 0 ? lesser(counts[i], 2.0F) * kAllele + 0.5F : kNoDosage);
}

}  // namespace tpcm::detail::TPCM_ISA
