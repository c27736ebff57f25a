#include "stats/dense.hpp"

#include <numeric>

#include "stats/cholesky.hpp"

#ifdef __linux__
#include <sys/mman.h>
#endif

namespace tpcm::detail {

Dense large_matrix(Index rows, Index cols) {
  Dense out(rows, cols);
#ifdef MADV_HUGEPAGE
  constexpr std::uintptr_t kHugePage = 1 << 21;
  const auto start = reinterpret_cast<std::uintptr_t>(out.data());
  const std::uintptr_t first = (start + kHugePage - 1) / kHugePage * kHugePage;
  const std::uintptr_t end = (start + sizeof(double) * out.size()) / kHugePage * kHugePage;
  if (first < end) madvise(reinterpret_cast<void*>(first), end - first, MADV_HUGEPAGE);
#endif
  return out;
}

Dense sum_over_panels(Index rows, Index panel, const Context& context,
                      const std::function<Dense(Index, Index)>& part) {
  constexpr Index kMostShares = 16;
  const Index share = ceil_div(ceil_div(rows, panel), kMostShares) * panel;
  std::vector<Dense> sums(ceil_div(rows, share));
  parallel_blocks(context, rows, share, [&](Index first, Index count, int) {
    Dense& sum = sums[first / share] = part(first, std::min(panel, count));
    for (Index done = panel; done < count; done += panel)
      sum += part(first + done, std::min(panel, count - done));
  });
  for (Index k = 1; k < length(sums); ++k) sums[0] += sums[k];
  return std::move(sums[0]);
}

void copy_column(const Matrix<const double>& from, Index c, Eigen::Ref<Vector> to) {
  if (from.row_stride == 1 && from.rows > 0) std::copy_n(&from(0, c), from.rows, to.data());
  for (Index i = 0; i < from.rows && from.row_stride != 1; ++i) to[i] = from(i, c);
  to.tail(to.size() - from.rows).setZero();
}

void read_column(const Matrix<const double>& from, Index c, Eigen::Ref<Vector> to, const char* name) {
  copy_column(from, c, to);
  require(std::isfinite(to.squaredNorm()), "column ", c, " of ", name, " is NaN, infinite or too large");
}

void centre(Eigen::Ref<Vector> v, Index rows) { v.head(rows).array() -= v.head(rows).mean(); }

bool standardise(const Eigen::Ref<const Vector>& from, Eigen::Ref<Vector> to) {
  const Index rows = from.size();
  const double mean = from.mean(), squares = (from.array() - mean).square().sum();
  const double uncentred = squares + static_cast<double>(rows) * mean * mean;
  to.head(rows) =
      (from.array() - mean) * (squares > kRounding * kRounding * uncentred ? 1 / std::sqrt(squares) : 0);
  to.tail(to.size() - rows).setZero();
  return std::isfinite(uncentred);
}

void standardise(Eigen::Ref<Vector> v, Index rows) { standardise(v.head(rows), v); }

Dense standardised(const Matrix<const double>& x, const char* name, const Context& context) {
  Dense out = large_matrix(padded(x.rows), x.cols);
  parallel_for(context, x.cols, [&](Index c, int) {
    read_column(x, c, out.col(c), name);
    standardise(out.col(c), x.rows);
  });
  return out;
}

Dense gather(const Dense& a, const Indices& columns) {
  Dense out = large_matrix(a.rows(), length(columns));
  for (Index c = 0; c < out.cols(); ++c) out.col(c) = a.col(columns[c]);
  return out;
}

Dense inner(const Dense& a, const Dense& b, const Kernels& simd) {
  Dense out(a.cols(), b.cols());
  simd.inner_products(a.data(), a.cols(), b.data(), b.cols(), a.rows(), out.data());
  return out;
}

Dense combine(const Dense& a, const Dense& b, const Kernels& simd) {
  Dense out = large_matrix(a.rows(), b.cols());
  simd.combine_columns(a.data(), b.rows(), b.data(), b.cols(), a.rows(), 0, out.data());
  return out;
}

Vector solve(const Dense& gram, const Vector& right) {
  return Cholesky(gram, on_one_thread({})).solve(right);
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

Indices ascending(Indices numbers) {
  std::sort(numbers.begin(), numbers.end());
  numbers.erase(std::unique(numbers.begin(), numbers.end()), numbers.end());
  return numbers;
}

Indices without(Indices list, Index entry) {
  list.erase(std::remove(list.begin(), list.end(), entry), list.end());
  return list;
}

Indices largest(const std::vector<double>& scores, Index count) {
  count = std::clamp<Index>(count, 0, length(scores));
  const auto is_before = [&](Index i, Index j) {
    return scores[i] > scores[j] || (scores[i] == scores[j] && i < j);
  };
  // A merge is the quicker for many, and a heap for a few.
  if (8 * count >= length(scores)) {
    Indices order = consecutive(0, length(scores));
    std::stable_sort(order.begin(), order.end(), is_before);
    order.resize(count);
    return order;
  }
  Indices heap = consecutive(0, count);
  if (heap.empty()) return heap;
  std::make_heap(heap.begin(), heap.end(), is_before);
  double least = scores[heap.front()];
  for (Index i = count; i < length(scores); ++i) {
    if (!(scores[i] > least)) continue;
    std::pop_heap(heap.begin(), heap.end(), is_before);
    heap.back() = i;
    std::push_heap(heap.begin(), heap.end(), is_before);
    least = scores[heap.front()];
  }
  std::sort_heap(heap.begin(), heap.end(), is_before);
  return heap;
}

}  // namespace tpcm::detail
