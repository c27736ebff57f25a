#include "stats/dense.hpp"

#include <numeric>

#include "stats/cholesky.hpp"

namespace tpcm::detail {

void read_column(const Matrix<const double>& from, Index c, Eigen::Ref<Vector> to, const char* name) {
  for (Index i = 0; i < from.rows; ++i) to[i] = from(i, c);
  to.tail(to.size() - from.rows).setZero();
  require(std::isfinite(to.squaredNorm()), "column ", c, " of ", name, " is NaN, infinite or too large");
}

void centre(Eigen::Ref<Vector> v, Index rows) { v.head(rows).array() -= v.head(rows).mean(); }

void standardise(Eigen::Ref<Vector> v, Index rows) {
  const double before = v.norm();
  centre(v, rows);
  const double after = v.norm();
  v *= after > kRounding * before ? 1 / after : 0;
}

Dense standardised(const Matrix<const double>& x, const char* name, const Context& context) {
  Dense out(padded(x.rows), x.cols);
  parallel_for(context, x.cols, [&](Index c, int) {
    read_column(x, c, out.col(c), name);
    standardise(out.col(c), x.rows);
  });
  return out;
}

Dense gather(const Dense& a, const Indices& columns) {
  Dense out(a.rows(), length(columns));
  for (Index c = 0; c < out.cols(); ++c) out.col(c) = a.col(columns[c]);
  return out;
}

Dense inner(const Dense& a, const Dense& b, const Kernels& simd) {
  Dense out(a.cols(), b.cols());
  simd.inner_products(a.data(), a.cols(), b.data(), b.cols(), a.rows(), out.data());
  return out;
}

Dense combine(const Dense& a, const Dense& b, const Kernels& simd) {
  Dense out(a.rows(), b.cols());
  simd.combine_columns(a.data(), b.rows(), b.data(), b.cols(), a.rows(), out.data());
  return out;
}

Vector solve(const Dense& gram, const Vector& right) {
  Context serial;
  serial.threads = 1;
  return Cholesky(gram, serial).solve(right);
}

Dense inverse_gram_factor(const Dense& a, const Context& context) {
  constexpr Index kBlock = 24;
  const Kernels& simd = kernels(context);
  const Index q = a.cols();
  // Unlike gram_matrix, this gives the threads a share of a few dozen columns.
  Dense gram = Dense::Zero(q, q);
  parallel_blocks(context, q, kBlock, [&](Index first, Index count, int) {
    Dense part(q - first, count);
    simd.inner_products(&a(0, first), q - first, &a(0, first), count, a.rows(), part.data());
    gram.block(first, first, q - first, count) = part;
  });
  gram.diagonal().array() += kRidge;
  return Cholesky(std::move(gram), context).inverse_lower();
}

Indices consecutive(Index first, Index count) {
  Indices numbers(count);
  std::iota(numbers.begin(), numbers.end(), first);
  return numbers;
}

Indices largest(const std::vector<double>& scores, Index count) {
  Indices order = consecutive(0, length(scores));
  count = std::clamp<Index>(count, 0, length(order));
  const auto is_before = [&](Index i, Index j) {
    return scores[i] > scores[j] || (scores[i] == scores[j] && i < j);
  };
  // A heap is the quicker for a few, and a merge for many.
  if (8 * count < length(order)) {
    std::partial_sort(order.begin(), order.begin() + count, order.end(), is_before);
  } else {
    std::stable_sort(order.begin(), order.end(), is_before);
  }
  order.resize(count);
  return order;
}

}  // namespace tpcm::detail
