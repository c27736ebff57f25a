#include "tpcm/dosages.hpp"

#include <limits>

#include "genotypes/columns.hpp"
#include "simd/kernels.hpp"
#include "support.hpp"

namespace tpcm {
using namespace detail;
namespace {

constexpr Index kDosageRowsPerTask = 16;
constexpr double kPerUnit = 1.0 / kOneAllele;

void check_dosages(const Dosages& dosages) {
  require(dosages.cols >= 1, "dosages need at least one sample");
  require_data(dosages, "the dosages");
  require(dosages.col_stride == 1 || dosages.cols == 1 || dosages.rows == 0,
          "each variant's dosages must be contiguous");
}

void check_dosages(const StandardisedDosages& x) {
  check_dosages(x.dosages);
  require_size(x.centre, x.dosages.rows, "the centres");
  require_size(x.scale, x.dosages.rows, "the scales");
}

template <class Work>
void each_dosage_row(const Dosages& dosages, const Context& context, Work&& work) {
  parallel_blocks(context, dosages.rows, kDosageRowsPerTask, [&](Index first, Index count, int) {
    for (Index j = first; j < first + count; ++j) work(j, &dosages(j, 0));
  });
}

float centre_in_units(const StandardisedDosages& x, Index j) {
  return static_cast<float>(x.centre[j] * kOneAllele);
}

}  // namespace

void encode_dosages(Span<const float> counts, Span<std::uint16_t> out, const Context& context) {
  require_data(counts, "the counts");
  require_size(out, counts.size, "the output");
  kernels(context).dosage_encode(counts.data, counts.size, out.data);
}

void decode_dosages(const Dosages& dosages, Span<const Index> samples, Matrix<double> out,
                    const Context& context) {
  check_dosages(dosages);
  require_indices(samples, dosages.cols, "samples");
  require_shape(out, samples.size, dosages.rows, "the output");
  each_dosage_row(dosages, context, [out, samples](Index j, const std::uint16_t* row) {
    for (Index i = 0; i < samples.size; ++i) {
      const std::uint16_t dosage = row[samples[i]];
      out(i, j) = dosage == kMissingDosage ? std::numeric_limits<double>::quiet_NaN() : dosage * kPerUnit;
    }
  });
}

void pack_dosages(const Dosages& dosages, Matrix<std::uint8_t> out, const Context& context) {
  check_dosages(dosages);
  require_shape(out, dosages.rows, ceil_div(dosages.cols, 4), "the output");
  require(out.col_stride == 1 || out.cols == 1 || out.rows == 0, "each variant's calls must be contiguous");
  each_dosage_row(dosages, context, [out, n = dosages.cols](Index j, const std::uint16_t* row) {
    // Two short loops, which the compiler turns into vector instructions.
    constexpr Index kRun = 1024;
    std::uint8_t codes[kRun];
    for (Index first = 0; first < n; first += kRun) {
      const Index count = std::min(kRun, n - first), bytes = ceil_div(count, 4);
      std::fill(codes + count, codes + 4 * bytes, 0);
      for (Index i = 0; i < count; ++i) {
        const std::uint16_t dosage = row[first + i];
        const int is_none = dosage < kOneAllele / 2, is_below_two = dosage < 3 * kOneAllele / 2;
        codes[i] = static_cast<std::uint8_t>(2 * is_below_two + is_none + (dosage == kMissingDosage));
      }
      std::uint8_t* to = &out(j, first / 4);
      for (Index b = 0; b < bytes; ++b) {
        const std::uint8_t* four = codes + 4 * b;
        to[b] = static_cast<std::uint8_t>(four[0] | four[1] << 2 | four[2] << 4 | four[3] << 6);
      }
    }
  });
}

void tally_dosages(const Dosages& dosages, Span<const Index> samples, Matrix<Index> calls,
                   Matrix<double> sums, const Context& context) {
  check_dosages(dosages);
  require_indices(samples, dosages.cols, "samples");
  require_shape(calls, dosages.rows, 4, "the calls");
  require_shape(sums, dosages.rows, 2, "the sums");
  std::vector<std::uint16_t> mask(dosages.cols);
  for (const Index i : samples) require(!mask[i]++, "sample ", i, " is listed twice");
  const Kernels& simd = kernels(context);
  each_dosage_row(dosages, context, [&](Index j, const std::uint16_t* row) {
    const DosageTally tally = simd.dosage_tally(row, mask.data(), dosages.cols);
    for (int c = 0; c < 3; ++c) calls(j, c) = tally.calls[c];
    calls(j, 3) = samples.size - tally.seen;
    sums(j, 0) = static_cast<double>(tally.sum) * kPerUnit;
    sums(j, 1) = static_cast<double>(tally.squares) * kPerUnit * kPerUnit;
  });
}

void scores(const StandardisedDosages& x, Matrix<const float> weights, Matrix<double> out,
            const Context& context) {
  check_dosages(x);
  const Index n = x.dosages.cols;
  require_shape(weights, weights.rows, n, "the weights");
  require(weights.col_stride == 1 || n == 1 || weights.rows == 0, "each row of weights must be contiguous");
  require_shape(out, x.dosages.rows, weights.rows, "the output");
  const Kernels& simd = kernels(context);
  parallel_blocks(context, x.dosages.rows, kDosageRowsPerTask, [&](Index first, Index count, int) {
    // A few rows of weights stay in the cache for all of a task's variants.
    constexpr Index kRows = 4;
    for (Index t = 0; t < weights.rows; t += kRows) {
      const Index rows = std::min(kRows, weights.rows - t);
      for (Index j = first; j < first + count; ++j) {
        double dots[kRows];
        simd.dosage_dots(&x.dosages(j, 0), centre_in_units(x, j), &weights(t, 0), rows, weights.row_stride, n,
                         dots);
        for (Index k = 0; k < rows; ++k) out(j, t + k) = dots[k] * kPerUnit * x.scale[j];
      }
    }
  });
}

void linear_predictor(const StandardisedDosages& x, Span<const double> beta, Span<double> out,
                      const Context& context) {
  check_dosages(x);
  require_size(beta, x.dosages.rows, "beta");
  require_size(out, x.dosages.cols, "the output");
  parallel_blocks(context, out.size, 4096, [&](Index first, Index count, int) {
    std::fill_n(out.data + first, count, 0.0);
    for (Index j = 0; j < beta.size; ++j) {
      if (beta[j] == 0) continue;
      const double slope = beta[j] * x.scale[j], centre = x.centre[j];
      const std::uint16_t* row = &x.dosages(j, 0);
      for (Index i = first; i < first + count; ++i)
        out[i] += row[i] == kMissingDosage ? 0 : slope * (row[i] * kPerUnit - centre);
    }
  });
}

bool lasso(const StandardisedDosages& x, Matrix<const double> covariates, double penalty, Span<double> beta,
           Span<double> residual, const Context& context) {
  check_dosages(x);
  const Kernels& simd = kernels(context);
  const Index n = x.dosages.cols;
  const std::vector<std::uint16_t> everyone(n, 1);
  const auto dot = [&](Index j, const float* values) {
    double sum = 0;
    simd.dosage_dots(&x.dosages(j, 0), centre_in_units(x, j), values, 1, 0, n, &sum);
    return sum * kPerUnit * x.scale[j];
  };
  const auto add = [&](Index j, double factor, float* values) {
    const auto per_unit = static_cast<float>(factor * x.scale[j] * kPerUnit);
    simd.dosage_add(&x.dosages(j, 0), centre_in_units(x, j), per_unit, values, n);
  };
  const auto squares = [&](Index j) {
    const DosageTally tally = simd.dosage_tally(&x.dosages(j, 0), everyone.data(), n);
    const double centre = x.centre[j] * kOneAllele, unit = x.scale[j] * kPerUnit;
    const double cross = 2 * static_cast<double>(tally.sum) - centre * static_cast<double>(tally.seen);
    return (static_cast<double>(tally.squares) - centre * cross) * unit * unit;
  };
  return coordinate_descent({n, x.dosages.rows, dot, add, squares}, covariates, penalty, beta, residual,
                            context);
}

}  // namespace tpcm
