#include "tpcm/local_calls.hpp"

#include <cstring>
#include <numeric>

#include "genotypes/calls.hpp"
#include "simd/kernels.hpp"

namespace tpcm {
using namespace detail;
namespace {

Index whole_vectors(Index count) { return ceil_div(count, kVectorBytes) * kVectorBytes; }

/// Column-major, with zeros after each column's last row.
std::vector<double> padded_copy(const Matrix<const double>& from, Index stride) {
  std::vector<double> to(stride * from.cols);
  for (Index c = 0; c < from.cols; ++c) {
    for (Index i = 0; i < from.rows; ++i) to[c * stride + i] = from(i, c);
  }
  return to;
}

/// The (cols, rows) transpose of column-major bytes, whose rows then lie `width` apart.
std::vector<std::int8_t> by_row(const std::int8_t* bytes, Index rows, Index cols, Index width) {
  std::vector<std::int8_t> out(rows * width);
  for (Index first = 0; first < rows; first += kVectorBytes) {
    for (Index j = 0; j < cols; ++j) {
      for (Index i = first; i < first + kVectorBytes; ++i) out[i * width + j] = bytes[j * rows + i];
    }
  }
  return out;
}

}  // namespace

LocalCalls::LocalCalls(const Packed& genotypes, Span<const Index> samples, Span<const std::uint8_t> flipped,
                       const Context& context)
    : rows_(samples.size), stride_(whole_vectors(samples.size)) {
  check_calls(genotypes);
  require_indices(samples, genotypes.samples, "samples");
  require(samples.size >= 1, "local calls need at least one sample");
  require_size(flipped, genotypes.bytes.rows, "the flips");
  gaps_.resize(flipped.size);
  counts_.resize(stride_ * cols() / sizeof(Line));
  unpack(genotypes, samples, {column(0), rows_, cols(), 1, stride_}, context);
  parallel_for(context, cols(), [&](Index j, int) {
    std::int8_t *const x = column(j), *const end = x + rows_;
    for (std::int8_t* at = x; (at = static_cast<std::int8_t*>(std::memchr(at, -1, end - at))); ++at) {
      gaps_[j].push_back({at - x, 0});
    }
    if (flipped[j]) std::transform(x, end, x, [](std::int8_t count) { return std::int8_t(2 - count); });
    for (const Gap& gap : gaps_[j]) x[gap.row] = 0;
  });
}

bool LocalCalls::has_gaps() const {
  return std::any_of(gaps_.begin(), gaps_.end(), [](const auto& own) { return !own.empty(); });
}

void LocalCalls::impute(Matrix<const double> weights, Span<const double> centre, const Context& context) {
  const Index m = cols(), width = whole_vectors(m);
  require_shape(weights, m, m, "the weights");
  require_size(centre, m, "the centres");
  if (!has_gaps()) return;
  const Kernels& simd = kernels(context);
  const std::vector<std::int8_t> calls = by_row(column(0), stride_, m, width);

  // Row i's gaps are in_rows[start[i]] up to in_rows[start[i + 1]].
  struct Entry {
    Index column;
    double filling;
  };
  Indices start(rows_ + 1, 0);
  for (const auto& own : gaps_) {
    for (const Gap& gap : own) ++start[gap.row + 1];
  }
  std::partial_sum(start.begin(), start.end(), start.begin());
  std::vector<Entry> in_rows(start.back());
  const auto list_by_row = [&] {
    Indices next = start;
    for (Index j = 0; j < m; ++j) {
      for (const Gap& gap : gaps_[j]) in_rows[next[gap.row]++] = {j, gap.filling};
    }
  };
  list_by_row();

  std::vector<double> with_calls(m * width);  // row j: the fillings of column j times all calls
  parallel_for(context, m, [&](Index j, int) {
    const Index count = length(gaps_[j]);
    std::vector<std::int8_t> own_rows(count * width);
    for (Index g = 0; g < count; ++g)
      std::copy_n(&calls[gaps_[j][g].row * width], width, &own_rows[g * width]);
    std::vector<double> slopes(width), fillings(count);
    double intercept = centre[j];
    for (Index k = 0; k < m; ++k) intercept -= (slopes[k] = weights(j, k)) * centre[k];
    simd.call_products(own_rows.data(), count, slopes.data(), 1, width, fillings.data());
    for (Index g = 0; g < count; ++g) {
      double value = intercept + fillings[g];
      for (Index e = start[gaps_[j][g].row]; e < start[gaps_[j][g].row + 1]; ++e) {
        value += slopes[in_rows[e].column] * centre[in_rows[e].column];
      }
      gaps_[j][g].filling = fillings[g] = std::clamp(value, 0.0, 2.0);
    }
    simd.combine_calls(own_rows.data(), count, fillings.data(), 1, width, &with_calls[j * width]);
  });

  list_by_row();
  filling_products_.assign(m * m, 0);
  parallel_for(context, m, [&](Index j, int) {
    double* sums = &filling_products_[j * m];
    for (const Gap& gap : gaps_[j]) {
      for (Index e = start[gap.row]; e < start[gap.row + 1] && in_rows[e].column <= j; ++e) {
        sums[in_rows[e].column] += gap.filling * in_rows[e].filling;
      }
    }
    for (Index k = 0; k <= j; ++k) sums[k] += with_calls[j * width + k] + with_calls[k * width + j];
  });
}

void LocalCalls::gram(Matrix<double> out, const Context& context) const {
  constexpr Index kColumnsPerTask = 48;
  const Index m = cols();
  require_shape(out, m, m, "the output");
  const Kernels& simd = kernels(context);
  parallel_blocks(context, m, kColumnsPerTask, [&](Index first, Index count, int) {
    std::vector<Index> sums((m - first) * count);
    simd.call_gram(column(first), m - first, count, stride_, sums.data());
    for (Index j = first; j < first + count; ++j) {
      for (Index k = j; k < m; ++k) {
        const double filled = filling_products_.empty() ? 0 : filling_products_[k * m + j];
        out(j, k) = out(k, j) = static_cast<double>(sums[(j - first) * (m - first) + k - first]) + filled;
      }
    }
  });
}

void LocalCalls::scores(Matrix<const double> vectors, Matrix<double> out, const Context& context) const {
  require_shape(vectors, rows_, vectors.cols, "the vectors");
  require_shape(out, cols(), vectors.cols, "the output");
  std::vector<double> sums(cols() * vectors.cols);
  kernels(context).call_products(column(0), cols(), padded_copy(vectors, stride_).data(), vectors.cols,
                                 stride_, sums.data());
  for (Index j = 0; j < cols(); ++j) {
    for (Index t = 0; t < vectors.cols; ++t) out(j, t) = sums[t * cols() + j];
    for (const Gap& gap : gaps_[j]) {
      for (Index t = 0; t < vectors.cols; ++t) out(j, t) += gap.filling * vectors(gap.row, t);
    }
  }
}

void LocalCalls::combine(Matrix<const double> weights, Matrix<double> out, const Context& context) const {
  require_shape(weights, cols(), weights.cols, "the weights");
  require_shape(out, rows_, weights.cols, "the output");
  // Where few columns have any weight, a copy of those is combined.
  Indices used;
  for (Index j = 0; j < cols(); ++j) {
    bool has_weight = false;
    for (Index t = 0; t < weights.cols; ++t) has_weight = has_weight || weights(j, t) != 0;
    if (has_weight) used.push_back(j);
  }
  const bool is_sparse = 2 * length(used) < cols();
  const Index count = is_sparse ? length(used) : cols();
  std::vector<std::int8_t> few;
  std::vector<double> factors(count * weights.cols), sums(stride_ * weights.cols);
  for (Index k = 0; k < count; ++k) {
    const Index j = is_sparse ? used[k] : k;
    if (is_sparse) few.insert(few.end(), column(j), column(j + 1));
    for (Index t = 0; t < weights.cols; ++t) factors[t * count + k] = weights(j, t);
  }
  kernels(context).combine_calls(is_sparse ? few.data() : column(0), count, factors.data(), weights.cols,
                                 stride_, sums.data());
  for (Index t = 0; t < weights.cols; ++t) {
    for (Index j = 0; j < cols(); ++j) {
      if (weights(j, t) == 0) continue;
      for (const Gap& gap : gaps_[j]) sums[t * stride_ + gap.row] += gap.filling * weights(j, t);
    }
    for (Index i = 0; i < rows_; ++i) out(i, t) = sums[t * stride_ + i];
  }
}

void LocalCalls::bend_sums(Span<const double> vector, Matrix<double> out, const Context& context) const {
  constexpr Index kColumnsPerTask = 8;
  require_size(vector, rows_, "the vector");
  require_shape(out, cols(), 3, "the output");
  const Kernels& simd = kernels(context);
  std::vector<double> sides(2 * stride_, 0.0);  // ones, and the vector
  std::fill_n(sides.begin(), rows_, 1.0);
  std::copy(vector.begin(), vector.end(), sides.begin() + stride_);
  Scratch scratch(context);
  parallel_blocks(context, cols(), kColumnsPerTask, [&](Index first, Index count, int worker) {
    std::int8_t* bends = scratch.get<std::int8_t>(worker, count * stride_);
    std::transform(column(first), column(first + count), bends,
                   [](std::int8_t x) { return std::int8_t(x & 1); });
    double sums[2 * kColumnsPerTask];
    simd.call_products(bends, count, sides.data(), 2, stride_, sums);
    for (Index j = first; j < first + count; ++j) {
      out(j, 0) = out(j, 1) = sums[j - first];
      out(j, 2) = sums[count + j - first];
      for (const Gap& gap : gaps_[j]) {
        const double bend = gap.filling * (2 - gap.filling);
        out(j, 0) += bend;
        out(j, 1) += bend * bend;
        out(j, 2) += bend * vector[gap.row];
      }
    }
  });
}

void LocalCalls::columns(Span<const Index> which, bool filled, Matrix<double> out) const {
  require_indices(which, cols(), "the columns");
  require_shape(out, rows_, which.size, "the output");
  for (Index c = 0; c < which.size; ++c) {
    const std::int8_t* x = column(which[c]);
    double* to = &out(0, c);
    const Index n = rows_, step = out.row_stride;
    for (Index i = 0; i < n; ++i) to[i * step] = x[i];
    for (const Gap& gap : gaps_[which[c]]) out(gap.row, c) = filled ? gap.filling : NAN;
  }
}

}  // namespace tpcm
