#include "tpcm/scan.hpp"

#include <cstring>

#include "genotypes/calls.hpp"
#include "simd/kernels.hpp"
#include "stats/saddlepoint.hpp"

namespace tpcm {
using namespace detail;

void table_scores(const Packed& genotypes, Matrix<const double> table, Span<const float> weights,
                  Span<double> out, const Context& context) {
  check_calls(genotypes);
  require_shape(table, genotypes.bytes.rows, 3, "the table");
  require_size(weights, genotypes.samples, "the weights");
  require_size(out, genotypes.bytes.rows, "the output");
  const Kernels& simd = kernels(context);
  each_variant(genotypes, context, [&](Index j, const std::uint8_t* bytes) {
    const auto value = [&](Index copies) { return static_cast<float>(table(j, copies)); };
    const float of_code[] = {value(2), 0, value(1), value(0)};
    out[j] = simd.packed_dot(bytes, of_code, weights.data, genotypes.samples);
  });
}

void missing_products(const Packed& genotypes, Matrix<const double> columns, Matrix<double> out,
                      const Context& context) {
  check_calls(genotypes);
  const Index k = columns.cols, size = genotypes.bytes.cols;
  require_shape(columns, genotypes.samples, k, "the columns");
  require_shape(out, genotypes.bytes.rows, k * k, "the output");
  require(k <= 1 || (columns.col_stride == 1 && out.col_stride == 1), "each row must be contiguous");
  each_variant(genotypes, context, [&](Index j, const std::uint8_t* bytes) {
    double* total = &out(j, 0);
    std::fill_n(total, k * k, 0.0);
    for (Index first = 0; first < size; first += 8) {
      std::uint64_t word = 0;
      if (first + 8 <= size) {
        std::memcpy(&word, bytes + first, 8);
      } else {
        std::memcpy(&word, bytes + first, size - first);
      }
      // A missing call has its low bit set and its high bit clear.
      for (std::uint64_t gaps = word & ~(word >> 1) & 0x5555555555555555; gaps != 0; gaps &= gaps - 1) {
        const Index sample = 4 * first + __builtin_ctzll(gaps) / 2;
        if (sample >= genotypes.samples) break;
        const double* u = &columns(sample, 0);
        for (Index a = 0; a < k; ++a) {
          for (Index b = 0; b <= a; ++b) total[a * k + b] += u[a] * u[b];
        }
      }
    }
    for (Index a = 0; a < k; ++a) {
      for (Index b = 0; b < a; ++b) total[b * k + a] = total[a * k + b];
    }
  });
}

void class_scores(Matrix<const double> counts, Matrix<const double> weights, Span<const double> risks,
                  Span<const double> sums, Span<double> out, const Policy& policy) {
  require_shape(counts, sums.size, risks.size, "the counts");
  require_shape(weights, sums.size, risks.size, "the weights");
  require_size(out, sums.size, "the output");
  for (const double risk : risks) require(0 < risk && risk < 1, "a risk cannot be ", risk);
  for (Index j = 0; j < sums.size; ++j) {
    double largest = 0;
    for (Index c = 0; c < risks.size; ++c) {
      if (counts(j, c) > 0) largest = std::max(largest, std::abs(weights(j, c)));
    }
    const auto cumulants = [&](double t, bool) {
      Cumulants k;
      for (Index c = 0; c < risks.size; ++c) {
        if (counts(j, c) == 0) continue;
        const double tilt = t * weights(j, c), peak = std::max(tilt, 0.0);
        Moments term;
        term.add(1 - risks[c], risks[c] * std::exp(tilt - peak));
        term.add(-risks[c], (1 - risks[c]) * std::exp(-peak));
        k.value += counts(j, c) * (peak + std::log(term.mass) - tilt * risks[c]);
        term.add_to(k, counts(j, c), weights(j, c));
      }
      return k;
    };
    const double variance = cumulants(0, true).curvature;
    out[j] = variance > 0
                 ? saddlepoint(sums[j], variance, largest, {policy.few_jumps, policy.lump_share}, cumulants).z
                 : 0;
  }
}

}  // namespace tpcm
