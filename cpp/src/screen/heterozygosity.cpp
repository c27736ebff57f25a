#include "screen/heterozygosity.hpp"

#include <array>

#include "genotypes/calls.hpp"
#include "stats/dense.hpp"

namespace tpcm::detail {
namespace {

/// Four counts of sixteen bits, one for each sample of a byte.
using FourCounts = std::uint64_t;

std::array<FourCounts, 256> counts_of_code(int code) {
  std::array<FourCounts, 256> table{};
  for (int byte = 0; byte < 256; ++byte) {
    for (int k = 0; k < 4; ++k) table[byte] |= FourCounts{(byte >> 2 * k & 3) == code} << 16 * k;
  }
  return table;
}

/// (samples): heterozygous / called, with the mean of the others where nothing is called.
Vector shares_of(const Vector& heterozygous, const Vector& called) {
  const double mean = heterozygous.sum() / std::max(called.sum(), 1.0);
  return (called.array() > 0).select(heterozygous.array() / called.array().max(1.0), mean);
}

}  // namespace

Heterozygosity heterozygosity(const Packed& calls, Span<const Index> samples,
                              Span<const std::uint8_t> is_second_half, const Context& context) {
  constexpr int kMissingCode = 1, kHeterozygousCode = 2;
  constexpr Index kBytesPerTask = 512;
  check_calls(calls);
  require_indices(samples, calls.samples, "samples");
  require_size(is_second_half, calls.bytes.rows, "the halves");
  require(calls.bytes.rows < 1 << 16, "heterozygosity takes fewer than 65,536 variants");
  const auto of_heterozygous = counts_of_code(kHeterozygousCode), of_missing = counts_of_code(kMissingCode);
  const Index n = samples.size;
  Vector heterozygous[2], called[2];
  for (int half = 0; half < 2; ++half) {
    Indices variants;
    for (Index j = 0; j < calls.bytes.rows; ++j) {
      if ((is_second_half[j] != 0) == half) variants.push_back(j);
    }
    std::vector<FourCounts> ones(calls.bytes.cols), gaps(calls.bytes.cols);
    parallel_blocks(context, calls.bytes.cols, kBytesPerTask, [&](Index first, Index count, int) {
      for (const Index j : variants) {
        const std::uint8_t* bytes = variant(calls, j);
        for (Index b = first; b < first + count; ++b) {
          ones[b] += of_heterozygous[bytes[b]];
          gaps[b] += of_missing[bytes[b]];
        }
      }
    });
    heterozygous[half] = called[half] = Vector(n);
    for (Index i = 0; i < n; ++i) {
      const auto count_in = [&](const std::vector<FourCounts>& counts) {
        return static_cast<double>(counts[samples[i] / 4] >> 16 * (samples[i] % 4) & 0xffff);
      };
      heterozygous[half][i] = count_in(ones);
      called[half][i] = static_cast<double>(variants.size()) - count_in(gaps);
    }
  }
  Vector first = shares_of(heterozygous[0], called[0]), second = shares_of(heterozygous[1], called[1]);
  standardise(first, n);
  standardise(second, n);
  const Vector shares = shares_of(heterozygous[0] + heterozygous[1], called[0] + called[1]);
  return {{shares.begin(), shares.end()}, first.dot(second) * std::sqrt(static_cast<double>(n))};
}

}  // namespace tpcm::detail
