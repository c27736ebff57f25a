#include <Eigen/Core>
#include <array>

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

bool all_finite(const float* values, Index n) {
  return std::all_of(values, values + n, [](float v) { return std::isfinite(v); });
}

}  // namespace

void unpack(const Packed& genotypes, Span<const Index> samples, Matrix<std::int8_t> out,
            const Context& context) {
  check_calls(genotypes);
  require_indices(samples, genotypes.samples, "samples");
  require_shape(out, samples.size, genotypes.bytes.rows, "the output");
  each_variant(genotypes, context, [out, samples](Index j, const std::uint8_t* bytes) {
    constexpr std::int8_t kCounts[] = {2, -1, 1, 0};
    std::int8_t* to = out.data + j * out.col_stride;
    const Index stride = out.row_stride;
    for (const Index sample : samples) {
      *to = kCounts[code_of(bytes, sample)];
      to += stride;
    }
  });
}

void subset(const Packed& genotypes, Span<const Index> samples, Matrix<std::uint8_t> out,
            const Context& context) {
  check_calls(genotypes);
  require_indices(samples, genotypes.samples, "samples");
  require_shape(out, genotypes.bytes.rows, ceil_div(samples.size, 4), "the output");
  each_variant(genotypes, context, [&](Index j, const std::uint8_t* bytes) {
    for (Index i = 0; i < samples.size; i += 4) {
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
  each_variant(x.genotypes, context, [&](Index j, const std::uint8_t* bytes) {
    for (Index t = 0; t < weights.rows; ++t)
      out(j, t) = simd.packed_dot(bytes, values_of(x, j).data(), &weights(t, 0), n);
  });
}

void linear_predictor(const Standardised& x, Span<const double> beta, Span<double> out,
                      const Context& context) {
  check(x);
  require_size(beta, x.genotypes.bytes.rows, "beta");
  require_size(out, x.genotypes.samples, "the output");
  parallel_blocks(context, out.size, 4096, [&](Index first, Index count, int) {
    std::fill_n(out.data + first, count, 0.0);
    for (Index j = 0; j < beta.size; ++j) {
      if (beta[j] == 0) continue;
      const double slope = beta[j] * x.scale[j], base = -slope * x.centre[j];
      const double values[] = {base + 2 * slope, 0, base + slope, base};
      for (Index i = first; i < first + count; ++i) out[i] += values[code_of(variant(x.genotypes, j), i)];
    }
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

bool detail::coordinate_descent(const LassoColumns& x, Matrix<const double> covariates, double penalty,
                                Span<double> beta, Span<double> residual, const Context& context) {
  const Index n = x.samples, p = x.variants;
  require_shape(covariates, n, covariates.cols, "the covariates");
  require_size(beta, p, "beta");
  require_size(residual, n, "the residual");
  require(penalty > 0 && std::isfinite(penalty), "the penalty must be positive");
  Eigen::MatrixXf basis(n, covariates.cols);
  for (Index c = 0; c < covariates.cols; ++c) {
    for (Index i = 0; i < n; ++i) basis(i, c) = static_cast<float>(covariates(i, c));
  }
  Eigen::VectorXf r(n);
  for (Index i = 0; i < n; ++i) r[i] = static_cast<float>(residual[i]);
  require(all_finite(r.data(), n) && all_finite(basis.data(), basis.size()),
          "y and the covariates must be finite");
  Eigen::VectorXf along(basis.cols()), part(n);
  const auto measure = [&](const Eigen::VectorXf& v) { along.noalias() = basis.transpose() * v; };
  const auto project_out_covariates = [&] {
    measure(r);
    part.noalias() = basis * along;
    for (Index i = 0; i < n; ++i) r[i] -= part[i];
  };
  for (Index c = 0; c < basis.cols(); ++c) {
    std::copy_n(&basis(0, c), n, part.data());
    measure(part);
    along[c] -= 1;
    for (const float error : along) require(std::abs(error) <= 1e-2F, "the covariates must be orthonormal");
  }
  for (const double b : beta) require(std::isfinite(b), "beta must be finite");
  const double rows = static_cast<double>(n);
  std::vector<double> curvature(p);
  parallel_for(context, p, [&](Index j, int) { curvature[j] = x.squares(j) / rows; });
  const auto move = [&](Index j, double change) { x.add(j, -change, r.data()); };
  for (Index j = 0; j < p; ++j) {
    if (beta[j] != 0) move(j, beta[j]);
  }
  // Sweeps over the active variables alternate with sweeps over all, until one of those changes nothing.
  constexpr int kMaxSweeps = 5000;
  bool all = true, converged = false;
  for (int sweep = 0; sweep < kMaxSweeps && !converged; ++sweep) {
    poll(context);
    project_out_covariates();
    double largest = 0;
    for (Index j = 0; j < p; ++j) {
      if (!(curvature[j] > 0) || (!all && beta[j] == 0)) continue;
      const double gradient = x.dot(j, r.data()) / rows;
      const double target = gradient + curvature[j] * beta[j];
      const double next = std::copysign(std::max(std::abs(target) - penalty, 0.0), target) / curvature[j];
      if (next == beta[j]) continue;
      move(j, next - beta[j]);
      largest = std::max(largest, std::abs(next - beta[j]) * curvature[j]);
      beta[j] = next;
    }
    const bool settled = largest < 1e-3 * penalty;
    converged = settled && all;
    all = settled;
  }
  project_out_covariates();
  std::copy_n(r.data(), n, residual.data);
  return converged;
}

}  // namespace tpcm
