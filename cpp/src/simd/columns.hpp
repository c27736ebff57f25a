// Products of tall matrices. Eigen must stay out of the SIMD builds, so its own run at the baseline width.
#pragma once

#include "simd/vector.hpp"

namespace tpcm::detail::TPCM_ISA {

/// Rows worked on at a time, so that their part of the operands stays in cache.
constexpr Index kPanel = 512;

template <int A, int B>
TPCM_INLINE void inner_block(const double* a, const double* b, Index n, Index rows, double* out,
                             Index stride) {
  Doubles sums[A][B] = {};
  for (Index i = 0; i < rows; i += Lanes<double>::width) {
    TPCM_UNROLL for (int k = 0; k < A; ++k) {
      const Doubles left = load(a + k * n + i);
      TPCM_UNROLL for (int l = 0; l < B; ++l) sums[k][l] += left * load(b + l * n + i);
    }
  }
  TPCM_UNROLL for (int k = 0; k < A; ++k) {
    TPCM_UNROLL for (int l = 0; l < B; ++l) out[l * stride + k] += lane_sum(sums[k][l]);
  }
}

template <int A>
TPCM_INLINE void inner_strip(const double* a, const double* b, Index b_cols, Index n, Index rows, double* out,
                             Index stride) {
  Index l = 0;
  for (; l + 3 <= b_cols; l += 3) inner_block<A, 3>(a, b + l * n, n, rows, out + l * stride, stride);
  for (; l < b_cols; ++l) inner_block<A, 1>(a, b + l * n, n, rows, out + l * stride, stride);
}

inline void inner_products(const double* a, Index a_cols, const double* b, Index b_cols, Index n,
                           double* out) {
  for (Index i = 0; i < a_cols * b_cols; ++i) out[i] = 0;
  for (Index first = 0; first < n; first += kPanel) {
    const Index rows = lesser(kPanel, n - first);
    Index k = 0;
    for (; k + 4 <= a_cols; k += 4)
      inner_strip<4>(a + k * n + first, b + first, b_cols, n, rows, out + k, a_cols);
    for (; k < a_cols; ++k) inner_strip<1>(a + k * n + first, b + first, b_cols, n, rows, out + k, a_cols);
  }
}

/// Adds `count` columns of a, times their weights, to B columns of `out`, whose sums stay in registers.
template <int B>
TPCM_INLINE void combine_block(const double* a, Index count, const double* b, Index stride, Index n,
                               Index rows, double* out) {
  constexpr int W = Lanes<double>::width;
  for (Index i = 0; i < rows; i += 2 * W) {
    Doubles sums[B][2];
    TPCM_UNROLL for (int l = 0; l < B; ++l) {
      sums[l][0] = load(out + l * n + i);
      sums[l][1] = load(out + l * n + i + W);
    }
    for (Index k = 0; k < count; ++k) {
      const Doubles low = load(a + k * n + i), high = load(a + k * n + i + W);
      TPCM_UNROLL for (int l = 0; l < B; ++l) {
        const Doubles weight = splat(b[l * stride + k]);
        sums[l][0] += low * weight;
        sums[l][1] += high * weight;
      }
    }
    TPCM_UNROLL for (int l = 0; l < B; ++l) {
      store(out + l * n + i, sums[l][0]);
      store(out + l * n + i + W, sums[l][1]);
    }
  }
}

inline void combine_columns(const double* a, Index a_cols, const double* b, Index b_cols, Index n,
                            Index added_to, double* out) {
  // More columns at a time would be more streams than the CPU fetches ahead.
  constexpr Index kStreams = 16;
  for (Index first = 0; first < n; first += kPanel) {
    const Index rows = lesser(kPanel, n - first);
    for (Index l = added_to; l < b_cols; ++l) {
      for (Index i = first; i < first + rows; i += Lanes<double>::width) store(out + l * n + i, Doubles{});
    }
    for (Index k = 0; k < a_cols; k += kStreams) {
      const Index count = lesser(kStreams, a_cols - k);
      const double* left = a + k * n + first;
      const auto add = [&](auto width, Index l) TPCM_INLINED {
        combine_block<width>(left, count, b + l * a_cols + k, a_cols, n, rows, out + l * n + first);
      };
      Index l = 0;
      for (; l + 6 <= b_cols; l += 6) add(std::integral_constant<int, 6>{}, l);
      for (; l + 3 <= b_cols; l += 3) add(std::integral_constant<int, 3>{}, l);
      for (; l < b_cols; ++l) add(std::integral_constant<int, 1>{}, l);
    }
  }
}

inline void product_sums(const double* first, const double* second, const double* y, Index n, double* out) {
  constexpr int W = Lanes<double>::width;
  Doubles totals[2] = {}, squares[2] = {}, with_y[2] = {};
  for (Index i = 0; i < n; i += 2 * W) {
    TPCM_UNROLL for (int k = 0; k < 2; ++k) {
      const Doubles term = load(first + i + k * W) * load(second + i + k * W);
      totals[k] += term;
      squares[k] += term * term;
      with_y[k] += term * load(y + i + k * W);
    }
  }
  out[0] += lane_sum(totals[0] + totals[1]);
  out[1] += lane_sum(squares[0] + squares[1]);
  out[2] += lane_sum(with_y[0] + with_y[1]);
}

template <bool kHinges>
void term_scores(const double* const* first, const double* const* second, Index count, const double* a,
                 const double* b, Index n, double* out) {
  constexpr int kPairs = 4;
  for (Index i = 0; i < 2 * count; ++i) out[i] = 0;
  for (Index begin = 0; begin < n; begin += kPanel) {
    const Index end = lesser(begin + kPanel, n);
    for (Index c = 0; c < count; c += kPairs) {
      // A short block repeats its last pair, so that every pair is summed by the same instructions.
      const double *left[kPairs], *right[kPairs];
      TPCM_UNROLL for (int k = 0; k < kPairs; ++k) {
        const Index pair = lesser(c + k, count - 1);
        left[k] = first[pair];
        right[k] = second[pair];
      }
      Doubles with_a[kPairs] = {}, with_b[kPairs] = {};
      for (Index i = begin; i < end; i += Lanes<double>::width) {
        const Doubles a_rows = load(a + i), b_rows = load(b + i);
        TPCM_UNROLL for (int k = 0; k < kPairs; ++k) {
          Doubles term = load(left[k] + i);
          if constexpr (kHinges) {
            term -= *right[k];
            term = greater(term, -term);
          } else {
            term *= load(right[k] + i);
          }
          with_a[k] += term * a_rows;
          with_b[k] += term * b_rows;
        }
      }
      TPCM_UNROLL for (int k = 0; k < kPairs; ++k) {
        if (c + k >= count) break;
        out[2 * (c + k)] += lane_sum(with_a[k]);
        out[2 * (c + k) + 1] += lane_sum(with_b[k]);
      }
    }
  }
}

inline ResidualSums residual_sums(double* a, double a_factor, double* b, double b_factor, const double* h,
                                  Index n) {
  Doubles products{}, squares{}, total{}, sizes{}, a_cubes{}, b_cubes{}, b_fourths{}, most{};
  for (Index i = 0; i < n; i += Lanes<double>::width) {
    const Doubles x = load(a + i) * a_factor, y = load(b + i) * b_factor, leverage = load(h + i);
    store(a + i, x);
    store(b + i, y);
    products += x * y;
    squares += (x * y) * (x * y) / greater(1.0 - leverage, splat(kLeastFree));
    total += x;
    sizes += greater(x, -x);
    a_cubes += x * x * x;
    b_cubes += y * y * y;
    b_fourths += (y * y) * (y * y);
    most = greater(most, leverage);
  }
  double most_leverage = 0;
  for (int k = 0; k < Lanes<double>::width; ++k) most_leverage = greater<double>(most_leverage, most[k]);
  return {lane_sum(products), lane_sum(squares), lane_sum(total),     lane_sum(sizes),
          lane_sum(a_cubes),  lane_sum(b_cubes), lane_sum(b_fourths), most_leverage};
}

inline double slope_changes(const double* a, const double* b, const double* h, double slope, double n_rows,
                            double least, Index n) {
  const double share = 1 / n_rows;
  Doubles sum{};
  for (Index i = 0; i < n; i += Lanes<double>::width) {
    const Doubles y = load(b + i), free = 1.0 - load(h + i) - y * y * share;
    const Doubles change = (load(a + i) - slope * y) * y / greater(free, splat(least));
    sum += where(bits(free > least), change * change);
  }
  return lane_sum(sum);
}

inline FeatureSums feature_sums(const double* const* features, const double* a, Index n) {
  constexpr int W = Lanes<double>::width;
  Doubles total{}, least{}, most{}, squares{}, with_size{}, with_others[2] = {};
  const auto add = [&](auto read) TPCM_INLINED {
    const Doubles shifted = read(features[0]) - features[0][0], residual = read(a);
    total += shifted;
    least = lesser(least, shifted);
    most = greater(most, shifted);
    squares += shifted * shifted;
    with_size += shifted * greater(residual, -residual);
    TPCM_UNROLL for (int k = 0; k < 2; ++k) with_others[k] +=
        shifted * (read(features[1 + k]) - features[1 + k][0]);
  };
  Index i = 0;
  for (; i + W <= n; i += W) add([&](const double* from) TPCM_INLINED { return load(from + i); });
  // The lanes past the end repeat the origin.
  add([&](const double* from) TPCM_INLINED {
    Doubles last = splat(from[0]);
    for (Index k = i; k < n; ++k) last[k - i] = from[k];
    return last;
  });
  FeatureSums sums{lane_sum(total),
                   0,
                   0,
                   lane_sum(squares),
                   lane_sum(with_size),
                   {lane_sum(with_others[0]), lane_sum(with_others[1])}};
  for (int k = 0; k < W; ++k) {
    sums.least = lesser<double>(sums.least, least[k]);
    sums.most = greater<double>(sums.most, most[k]);
  }
  return sums;
}

inline void logistic(const double* x, Index n, double* out) {
  for (Index i = 0; i < n; i += Lanes<double>::width) store(out + i, sigmoid(load(x + i)));
}

inline void normal_cdfs(const double* x, Index n, double* out) {
  for (Index i = 0; i < n; i += Lanes<double>::width) store(out + i, normal_cdf(load(x + i)));
}

}  // namespace tpcm::detail::TPCM_ISA
