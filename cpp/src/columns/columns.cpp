// What is alike for calls and dosages, from strips of decoded columns.
#include "columns/columns.hpp"

namespace tpcm::detail {
namespace {

/// The rows that are not all zero.
Indices rows_with_weight(const Matrix<const double>& weights) {
  Indices used;
  for (Index j = 0; j < weights.rows; ++j) {
    bool any = false;
    for (Index t = 0; t < weights.cols; ++t) any = any || weights(j, t) != 0;
    if (any) used.push_back(j);
  }
  return used;
}

/// Those rows, by columns.
template <class T>
std::vector<T> take_rows(const Matrix<const double>& weights, const Indices& rows) {
  std::vector<T> taken;
  for (Index t = 0; t < weights.cols; ++t) {
    for (const Index j : rows) taken.push_back(static_cast<T>(weights(j, t)));
  }
  return taken;
}

/// A strip of some columns, one after the other.
void decode_doubles(const Columns& x, Span<const Index> which, Index first, Index count, double* out,
                    const Kernels& simd) {
  alignas(kVectorBytes) float strip[kStripRows];
  for (Index c = 0; c < which.size; ++c) {
    x.decode(which[c], first, count, strip, simd);
    std::copy_n(strip, count, out + c * count);
  }
}

/// So many columns are decoded at a time.
constexpr Index kDecodedColumns = 32;

}  // namespace

Columns::Columns(Span<const Index> samples, Index n_samples, Span<const std::uint8_t> flipped, Index variants)
    : rows_(samples.size), stride_(whole(samples.size, kVectorBytes)), gaps_(variants) {
  require_indices(samples, n_samples, "samples");
  require(samples.size >= 1, "a locus needs at least one sample");
  require_size(flipped, variants, "the flips");
}

bool Columns::has_gaps() const {
  return std::any_of(gaps_.begin(), gaps_.end(), [](const auto& column) { return !column.empty(); });
}

void Columns::impute(Matrix<const double> weights, Span<const double> centre, const Context& context) {
  if (weights.rows != 0) require_shape(weights, cols(), cols(), "the weights");
  require_size(centre, cols(), "the centres");
  if (has_gaps()) fill_gaps(weights, centre, context);
}

void Columns::gram(Span<const Index> which, Matrix<double> out, const Context& context) const {
  require_indices(which, cols(), "the rows of the Gram matrix");
  require_shape(out, which.size, cols(), "the output");
  // Those columns lead, so that only the products from the diagonal down are needed.
  Indices order(which.begin(), which.end());
  std::vector<bool> leads(cols());
  for (const Index j : which) {
    require(!leads[j], "row ", j, " of the Gram matrix is listed twice");
    leads[j] = true;
  }
  for (Index j = 0; j < cols(); ++j) {
    if (!leads[j]) order.push_back(j);
  }
  if (which.size > 0) multiply(order, out, context);
}

void Columns::scores(Span<const Index> which, Matrix<const double> vectors, Matrix<double> out,
                     const Context& context) const {
  require_indices(which, cols(), "the columns");
  require_shape(vectors, rows_, vectors.cols, "the vectors");
  require_shape(out, which.size, vectors.cols, "the output");
  if (which.size > 0) score(which, vectors, out, context);
}

void Columns::score(Span<const Index> which, Matrix<const double> vectors, Matrix<double> out,
                    const Context& context) const {
  const Kernels& simd = kernels(context);
  const Index k = vectors.cols;
  Aligned<double> x(kStripRows * kDecodedColumns), sides(kStripRows * k), part(kDecodedColumns * k);
  std::vector<double> sums(which.size * k);
  each_strip(rows_, [&](Index first, Index count) {
    for (Index t = 0; t < k; ++t) {
      for (Index i = 0; i < count; ++i) sides[t * count + i] = first + i < rows_ ? vectors(first + i, t) : 0;
    }
    for (Index c = 0; c < which.size; c += kDecodedColumns) {
      const Index width = std::min(kDecodedColumns, which.size - c);
      decode_doubles(*this, {which.data + c, width}, first, count, x.data(), simd);
      simd.inner_products(sides.data(), k, x.data(), width, count, part.data());
      for (Index e = 0; e < width * k; ++e) sums[c * k + e] += part[e];
    }
  });
  for (Index e = 0; e < length(sums); ++e) out(e / k, e % k) = sums[e];
}

void Columns::add_combined(Matrix<const double> weights, Matrix<double> out, const Context& context) const {
  require_shape(weights, cols(), weights.cols, "the weights");
  require_shape(out, rows_, weights.cols, "the output");
  const Kernels& simd = kernels(context);
  const Indices used = rows_with_weight(weights);
  const std::vector<double> used_weights = take_rows<double>(weights, used);
  Aligned<double> x(kStripRows * used.size()), sums(kStripRows * out.cols);
  each_strip(rows_, [&](Index first, Index count) {
    decode_doubles(*this, used, first, count, x.data(), simd);
    simd.combine_columns(x.data(), length(used), used_weights.data(), out.cols, count, 0, sums.data());
    for (Index t = 0; t < out.cols; ++t) {
      for (Index i = 0; i < std::min(count, rows_ - first); ++i) out(first + i, t) += sums[t * count + i];
    }
  });
}

void Columns::columns(Span<const Index> which, bool filled, Matrix<double> out,
                      const Context& context) const {
  require_indices(which, cols(), "the columns");
  require_shape(out, std::min(out.rows, rows_), which.size, "the output");
  const Kernels& simd = kernels(context);
  alignas(kVectorBytes) float strip[kStripRows];
  for (Index c = 0; c < which.size; ++c) {
    each_strip(out.rows, [&](Index first, Index count) {
      decode(which[c], first, count, strip, simd);
      const Index size = std::min(count, out.rows - first);
      if (out.row_stride == 1) std::copy_n(strip, size, &out(first, c));
      for (Index i = 0; i < size && out.row_stride != 1; ++i) out(first + i, c) = strip[i];
    });
    for (const Gap& gap : gaps_[which[c]]) {
      if (filled || gap.row >= out.rows) break;
      out(gap.row, c) = NAN;
    }
  }
}

Singles Columns::combine(Matrix<const double> weights, const Kernels& simd) const {
  const Indices used = rows_with_weight(weights);
  const std::vector<float> used_weights = take_rows<float>(weights, used);
  Singles x(kStripRows, length(used)), out(rows_, weights.cols);
  each_strip(rows_, [&](Index first, Index count) {
    for (Index c = 0; c < x.cols(); ++c) decode(used[c], first, count, x.col(c), simd);
    for (float* strip : out.from(first)) std::fill_n(strip, count, 0.0F);
    detail::add_combined(x.from(), used_weights.data(), count, out.from(first), simd);
  });
  return out;
}

void Columns::bend_sums(Span<const Index> which, Span<const double> vector, Matrix<double> out,
                        const Context& context) const {
  require_indices(which, cols(), "the columns");
  require_size(vector, rows_, "the vector");
  require_shape(out, which.size, 3, "the output");
  const Kernels& simd = kernels(context);
  const Singles side(column_major(vector.data, rows_, 1));
  alignas(kVectorBytes) float strip[kSingleRun];
  for (Index c = 0; c < which.size; ++c) {
    double sums[3] = {};
    for (Index first = 0; first < stride_; first += kSingleRun) {
      const Index count = std::min(kSingleRun, stride_ - first);
      decode(which[c], first, count, strip, simd);
      simd.bend_sums(strip, side.col(0) + first, count, sums);
    }
    for (Index k = 0; k < 3; ++k) out(c, k) = sums[k];
  }
}

}  // namespace tpcm::detail
