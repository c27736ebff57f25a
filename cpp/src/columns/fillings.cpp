// The missing calls around a locus, as a sparse correction to those that are there.
#include <numeric>

#include "columns/call_columns.hpp"
#include "columns/quads.hpp"

namespace tpcm::detail {
namespace {

/// The gaps again, row by row: those of row i are entries[start[i]] up to entries[start[i + 1]].
struct GapsByRow {
  explicit GapsByRow(const Columns& x) : start(x.rows() + 1, 0) {
    for (Index j = 0; j < x.cols(); ++j) {
      for (const Columns::Gap& gap : x.gaps(j)) ++start[gap.row + 1];
    }
    std::partial_sum(start.begin(), start.end(), start.begin());
    entries.resize(start.back());
    std::vector<std::int32_t> next = start;
    for (Index j = 0; j < x.cols(); ++j) {
      for (const Columns::Gap& gap : x.gaps(j))
        entries[next[gap.row]++] = {static_cast<std::int32_t>(j), gap.filling};
    }
  }

  struct Entry {
    std::int32_t column;
    float filling;
  };
  std::vector<std::int32_t> start;
  std::vector<Entry> entries;
};

/// The four counts in each byte of a quad.
Aligned<double> counts_of_bytes() {
  Aligned<double> counts(4 * kQuadBytes);
  for (Index k = 0; k < length(counts); ++k) counts[k] = count_in(static_cast<int>(k / 4), k);
  return counts;
}

}  // namespace

template <class Refill>
void CallColumns::multiply_fillings(const Context& context, const Refill& refill) {
  const Index m = cols(), quads = n_quads();
  std::vector<std::uint8_t> by_row(stride_ * quads);
  for (Index first = 0; first < stride_; first += kVectorBytes) {
    for (Index q = 0; q < quads; ++q) {
      const std::uint8_t* from = quad(q) + first;
      std::uint8_t* to = &by_row[first * quads + q];
      for (Index i = 0; i < kVectorBytes; ++i) to[i * quads] = from[i];
    }
  }

  const Kernels& simd = kernels(context);
  const Aligned<double> counts = counts_of_bytes();
  Aligned<double> with_calls(m * 4 * quads);  // row j: column j's fillings times all calls
  parallel_for(context, m, [&](Index j, int) {
    for (Index g = 0; g < length(gaps_[j]); ++g) {
      Gap& gap = gaps_[j][g];
      const Index later = gaps_[j][std::min(g + 4, length(gaps_[j]) - 1)].row;
      for (const Index q : {Index{0}, quads - 1}) __builtin_prefetch(&by_row[later * quads + q]);
      const std::uint8_t* row = &by_row[gap.row * quads];
      refill(j, gap, row);
      simd.row_add(row, quads, counts.data(), gap.filling, &with_calls[4 * j * quads]);
    }
  });

  const GapsByRow gaps(*this);
  filling_products_.assign(m * m, 0);
  for (Index i = 0; i < rows_; ++i) {
    for (Index e = gaps.start[i]; e < gaps.start[i + 1]; ++e) {
      double* sums = &filling_products_[gaps.entries[e].column * m];
      const double filling = gaps.entries[e].filling;
      for (Index f = gaps.start[i]; f <= e; ++f)
        sums[gaps.entries[f].column] += filling * gaps.entries[f].filling;
    }
  }
  for (Index j = 0; j < m; ++j) {
    for (Index k = 0; k <= j; ++k) {
      filling_products_[j * m + k] += with_calls[4 * j * quads + k] + with_calls[4 * k * quads + j];
      filling_products_[k * m + j] = filling_products_[j * m + k];
    }
  }
}

void CallColumns::fill_gaps(Matrix<const double> weights, Span<const double> centre, const Context& context) {
  const auto bounded = [](double value) { return static_cast<float>(std::clamp(value, 0.0, 2.0)); };
  if (weights.rows == 0) {
    return multiply_fillings(
        context, [&](Index j, Gap& gap, const std::uint8_t*) { gap.filling = bounded(centre[j]); });
  }
  const Index m = cols(), width = 4 * n_quads();
  Aligned<double> slopes(m * width);
  std::vector<double> intercepts(centre.begin(), centre.end());
  for (Index j = 0; j < m; ++j) {
    for (Index k = 0; k < m; ++k) intercepts[j] -= (slopes[j * width + k] = weights(j, k)) * centre[k];
  }
  const Kernels& simd = kernels(context);
  const Aligned<double> counts = counts_of_bytes();
  const GapsByRow gaps(*this);
  multiply_fillings(context, [&](Index j, Gap& gap, const std::uint8_t* row) {
    const double* column_slopes = &slopes[j * width];
    double value = intercepts[j];
    for (Index e = gaps.start[gap.row]; e < gaps.start[gap.row + 1]; ++e)
      value += column_slopes[gaps.entries[e].column] * centre[gaps.entries[e].column];
    gap.filling = bounded(value + simd.row_dot(row, width / 4, counts.data(), column_slopes));
  });
}

std::unique_ptr<Columns> CallColumns::with_bends(Span<const Index> which, const Context& context) const {
  require_indices(which, cols(), "the columns");
  auto both = std::make_unique<CallColumns>(*this);
  both->quads_.resize(stride_ * ceil_div(cols() + which.size, 4));
  for (const Index j : which) {
    const Index k = both->cols(), n = stride_;
    const std::uint8_t* __restrict from = quad(j / 4);
    std::uint8_t* __restrict to = &both->quads_[k / 4 * stride_];
    const auto one_copy = static_cast<std::uint8_t>(1 << j % 4 * 2),
               bent = static_cast<std::uint8_t>(1 << k % 4 * 2);
    for (Index i = 0; i < n; ++i) to[i] |= from[i] & one_copy ? bent : 0;
    both->gaps_.push_back(gaps_[j]);
    for (Gap& gap : both->gaps_.back()) gap.filling *= 2 - gap.filling;
  }
  if (!filling_products_.empty()) both->multiply_fillings(context, [](Index, Gap&, const std::uint8_t*) {});
  return both;
}

}  // namespace tpcm::detail
