// Strips of the columns around a locus, in single precision.
#pragma once

#include "simd/dosages.hpp"
#include "simd/vector.hpp"

namespace tpcm::detail::TPCM_ISA {

inline void quad_counts(const std::uint8_t* quad, Index variant, Index n, float* out) {
  constexpr int W = Lanes<float>::width;
  const int mask = 3 << 2 * variant;
  const float unit = 1.0F / static_cast<float>(1 << 2 * variant);
  for (Index i = 0; i < n; i += 4 * W) {
    TPCM_UNROLL for (int u = 0; u < 4 * W; u += W) {
      const Ints bytes = load_bytes(reinterpret_cast<const std::int8_t*>(quad + i + u));
      store(out + i + u, __builtin_convertvector(bytes & mask, Floats) * unit);
    }
  }
}

inline void dosage_counts(const std::int16_t* entries, Index n, float* out) {
  for (Index i = 0; i < n; i += Lanes<float>::width) {
    const Ints dosages =
        (load_dosages(reinterpret_cast<const std::uint16_t*>(entries + i)) + kAllele) & 0xFFFF;
    store(out + i, __builtin_convertvector(dosages, Floats) * (1.0F / kAllele));
  }
}

/// B columns of the output, of which V vectors each stay in registers.
template <int B, int V>
TPCM_INLINE void single_block(const float* const* a, Index a_cols, const float* weights, Index n,
                              float* const* out) {
  constexpr int W = Lanes<float>::width;
  for (Index i = 0; i < n; i += V * W) {
    Floats sums[B * V];
    TPCM_UNROLL for (int s = 0; s < B * V; ++s) sums[s] = load(out[s / V] + i + s % V * W);
    for (Index k = 0; k < a_cols; ++k) {
      TPCM_UNROLL for (int s = 0; s < B * V; ++s) sums[s] +=
          load(a[k] + i + s % V * W) * splat(weights[s / V * a_cols + k]);
    }
    TPCM_UNROLL for (int s = 0; s < B * V; ++s) store(out[s / V] + i + s % V * W, sums[s]);
  }
}

inline void single_combine(const float* const* a, Index a_cols, const float* weights, Index out_cols, Index n,
                           float* const* out) {
  Index l = 0;
  for (; l + 6 <= out_cols; l += 6) single_block<6, 2>(a, a_cols, weights + l * a_cols, n, out + l);
  for (; l + 2 <= out_cols; l += 2) single_block<2, 4>(a, a_cols, weights + l * a_cols, n, out + l);
  if (l < out_cols) single_block<1, 4>(a, a_cols, weights + l * a_cols, n, out + l);
}

inline void bend_sums(const float* x, const float* v, Index n, double* out) {
  constexpr int W = Lanes<float>::width, U = 4;
  Floats totals[U] = {}, squares[U] = {}, products[U] = {};
  for (Index i = 0; i < n; i += U * W) {
    TPCM_UNROLL for (int u = 0; u < U; ++u) {
      const Floats count = load(x + i + u * W), bend = count * (2.0F - count);
      totals[u] += bend;
      squares[u] += bend * bend;
      products[u] += bend * load(v + i + u * W);
    }
  }
  const auto sum = [](const Floats* parts)
                       TPCM_INLINED { return lane_sum((parts[0] + parts[1]) + (parts[2] + parts[3])); };
  out[0] += sum(totals);
  out[1] += sum(squares);
  out[2] += sum(products);
}

}  // namespace tpcm::detail::TPCM_ISA
