#include <array>
#include <cstring>

#include "genotypes/calls.hpp"
#include "genotypes/columns.hpp"
#include "simd/kernels.hpp"
#include "support.hpp"
#include "tpcm/genotypes.hpp"

namespace tpcm {
using namespace detail;
namespace {

void check(const Standardised& x) {
  check_calls(x.genotypes);
  require_size(x.centre, x.genotypes.bytes.rows, "the centres");
  require_size(x.scale, x.genotypes.bytes.rows, "the scales");
}

/// The column's value for each 2-bit code, times `factor`.
std::array<float, 4> values_of(const Standardised& x, Index j, double factor = 1) {
  const auto value = [&](int count) {
    return static_cast<float>((count - x.centre[j]) * x.scale[j] * factor);
  };
  return {value(2), 0, value(1), value(0)};
}

/// How many bytes the samples start with that they take whole and in order.
Index whole_bytes(Span<const Index> samples) {
  if (samples.size == 0 || samples[0] % 4 != 0) return 0;
  Index run = 0;
  while (run < samples.size && samples[run] == samples[0] + run) ++run;
  return run / 4;
}

constexpr Index kSamplesPerTask = 8192;

/// Adds the terms of four variants to `count` samples from `first` on, which starts a byte. A sample's four
/// codes make one index into a table of their sums.
void add_four(const Standardised& x, const Index* variants, const double* beta, Index first, Index count,
              double* to) {
  double sums[256] = {};
  const std::uint8_t* bytes[4];
  for (int k = 0, known = 1; k < 4; ++k, known *= 4) {
    const double slope = beta[k] * x.scale[variants[k]], base = -slope * x.centre[variants[k]];
    const double values[] = {base + 2 * slope, 0, base + slope, base};
    for (int code = 3; code >= 0; --code) {
      for (int rest = 0; rest < known; ++rest) sums[code * known + rest] = sums[rest] + values[code];
    }
    bytes[k] = variant(x.genotypes, variants[k]) + first / 4;
  }
  std::uint8_t index[4][kSamplesPerTask / 4];
  for (Index b = 0; b < ceil_div(count, 4); ++b) {
    const std::uint8_t p = bytes[0][b], q = bytes[1][b], r = bytes[2][b], s = bytes[3][b];
    index[0][b] = std::uint8_t((p & 3) | (q & 3) << 2 | (r & 3) << 4 | s << 6);
    index[1][b] = std::uint8_t((p >> 2 & 3) | (q & 12) | (r & 12) << 2 | (s & 12) << 4);
    index[2][b] = std::uint8_t((p >> 4 & 3) | (q >> 2 & 12) | (r & 48) | (s & 48) << 2);
    index[3][b] = std::uint8_t(p >> 6 | (q >> 4 & 12) | (r >> 2 & 48) | (s & 192));
  }
  for (Index b = 0; b < count / 4; ++b) {
    for (int k = 0; k < 4; ++k) to[4 * b + k] += sums[index[k][b]];
  }
  for (Index i = count / 4 * 4; i < count; ++i) to[i] += sums[index[i % 4][i / 4]];
}

}  // namespace

void unpack(const Packed& genotypes, Span<const Index> samples, Matrix<std::int8_t> out,
            const Context& context) {
  check_calls(genotypes);
  require_indices(samples, genotypes.samples, "samples");
  require_shape(out, samples.size, genotypes.bytes.rows, "the output");
  constexpr std::int8_t kCounts[] = {2, -1, 1, 0};
  std::int8_t of_byte[256][4];
  for (int byte = 0; byte < 256; ++byte) {
    for (int k = 0; k < 4; ++k) of_byte[byte][k] = kCounts[byte >> 2 * k & 3];
  }
  const Index whole = out.row_stride == 1 ? whole_bytes(samples) : 0;
  each_variant(genotypes, context, [&of_byte, out, samples, whole](Index j, const std::uint8_t* bytes) {
    std::int8_t* to = out.data + j * out.col_stride;
    const Index stride = out.row_stride, quick = whole, count = samples.size, *listed = samples.data;
    const std::uint8_t* from = quick > 0 ? bytes + listed[0] / 4 : bytes;
    for (Index b = 0; b < quick; ++b) std::memcpy(to + 4 * b, of_byte[from[b]], 4);
    for (Index i = 4 * quick; i < count; ++i) to[i * stride] = of_byte[bytes[listed[i] >> 2]][listed[i] & 3];
  });
}

void subset(const Packed& genotypes, Span<const Index> samples, Matrix<std::uint8_t> out,
            const Context& context) {
  check_calls(genotypes);
  require_indices(samples, genotypes.samples, "samples");
  require_shape(out, genotypes.bytes.rows, ceil_div(samples.size, 4), "the output");
  const Index whole = out.col_stride == 1 ? whole_bytes(samples) : 0;
  each_variant(genotypes, context, [&](Index j, const std::uint8_t* bytes) {
    if (whole > 0) std::memcpy(&out(j, 0), bytes + samples[0] / 4, whole);
    for (Index i = 4 * whole; i < samples.size; i += 4) {
      int byte = 0;
      for (Index k = 0; k < 4 && i + k < samples.size; ++k) byte |= code_of(bytes, samples[i + k]) << 2 * k;
      out(j, i / 4) = static_cast<std::uint8_t>(byte);
    }
  });
}

void count_genotypes(const Packed& genotypes, Span<const Index> samples, Matrix<Index> out,
                     const Context& context) {
  check_calls(genotypes);
  require_indices(samples, genotypes.samples, "samples");
  require_shape(out, genotypes.bytes.rows, 4, "the output");
  std::vector<std::uint8_t> mask(genotypes.bytes.cols);
  for (const Index i : samples) {
    const auto bit = static_cast<std::uint8_t>(1 << i % 4 * 2);
    require(!(mask[i / 4] & bit), "sample ", i, " is listed twice");
    mask[i / 4] |= bit;
  }
  const Kernels& simd = kernels(context);
  each_variant(genotypes, context, [&](Index j, const std::uint8_t* bytes) {
    constexpr int kCodeOfColumn[] = {3, 2, 0, 1};
    Index counts[4];
    simd.packed_count(bytes, mask.data(), length(mask), counts);
    for (int c = 0; c < 4; ++c) out(j, c) = counts[kCodeOfColumn[c]];
  });
}

void scores(const Standardised& x, Matrix<const float> weights, Matrix<double> out, const Context& context) {
  check(x);
  const Index n = x.genotypes.samples;
  require_shape(weights, weights.rows, n, "the weights");
  require(weights.col_stride == 1 || n == 1, "each row of weights must be contiguous");
  require_shape(out, x.genotypes.bytes.rows, weights.rows, "the output");
  const Kernels& simd = kernels(context);
  // So many samples of a few rows of weights stay in the cache for all of a task's variants.
  constexpr Index kVariantsPerTask = 32, kSamplesAtOnce = kSingleRun / 2;
  parallel_blocks(context, out.rows, kVariantsPerTask, [&](Index first, Index count, int) {
    // An odd last variant is taken twice.
    float tables[kVariantsPerTask * 4];
    const std::uint8_t* bytes[kVariantsPerTask];
    for (Index k = 0; k < kVariantsPerTask; ++k) {
      const Index j = first + std::min(k, count - 1);
      std::copy_n(values_of(x, j).begin(), 4, &tables[4 * k]);
      bytes[k] = variant(x.genotypes, j);
    }
    for (Index k = 0; k < count && weights.rows == 1; ++k) {
      out(first + k, 0) = simd.packed_dot(bytes[k], &tables[4 * k], weights.data, n);
    }
    for (Index t = 0, rows = 0; t < weights.rows && weights.rows > 1; t += rows) {
      rows = ceil_div(weights.rows - t, ceil_div(weights.rows - t, kMostWeights));
      double totals[kVariantsPerTask * kMostWeights] = {};
      for (Index i = 0; i < n; i += kSamplesAtOnce) {
        for (Index k = 0; k < count; k += 2) {
          const std::uint8_t* pair[] = {bytes[k] + i / 4, bytes[k + 1] + i / 4};
          simd.packed_dots(pair, &tables[4 * k], &weights(t, i), rows, weights.row_stride,
                           std::min(kSamplesAtOnce, n - i), &totals[k * rows]);
        }
      }
      for (Index k = 0; k < count * rows; ++k) out(first + k / rows, t + k % rows) = totals[k];
    }
  });
}

void linear_predictor(const Standardised& x, Span<const double> beta, Span<double> out,
                      const Context& context) {
  check(x);
  require_size(beta, x.genotypes.bytes.rows, "beta");
  require_size(out, x.genotypes.samples, "the output");
  Indices used;
  std::vector<double> slopes;
  for (Index j = 0; j < beta.size; ++j) {
    if (beta[j] == 0) continue;
    used.push_back(j);
    slopes.push_back(beta[j]);
  }
  // The last variant fills up the last four, with a slope of zero.
  while (length(used) % 4 != 0) used.push_back(used.back());
  slopes.resize(used.size());
  parallel_blocks(context, out.size, kSamplesPerTask, [&](Index first, Index count, int) {
    std::fill_n(out.data + first, count, 0.0);
    for (Index k = 0; k < length(used); k += 4) add_four(x, &used[k], &slopes[k], first, count, &out[first]);
  });
}

bool lasso(const Standardised& x, Matrix<const double> covariates, double penalty, Span<double> beta,
           Span<double> residual, const Context& context) {
  check(x);
  const Kernels& simd = kernels(context);
  const Index n = x.genotypes.samples;
  const std::vector<float> ones(n, 1);
  const auto dot = [&](Index j, const float* values) {
    return simd.packed_dot(variant(x.genotypes, j), values_of(x, j).data(), values, n);
  };
  const auto add = [&](Index j, double factor, float* values) {
    simd.packed_add(variant(x.genotypes, j), values_of(x, j, factor).data(), values, n);
  };
  const auto squares = [&](Index j) {
    std::array<float, 4> table = values_of(x, j);
    for (float& v : table) v *= v;
    return simd.packed_dot(variant(x.genotypes, j), table.data(), ones.data(), n);
  };
  return coordinate_descent({n, x.genotypes.bytes.rows, dot, add, squares}, covariates, penalty, beta,
                            residual, context);
}

}  // namespace tpcm
