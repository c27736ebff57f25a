#include "stats/cholesky.hpp"

namespace tpcm::detail {
namespace {

/// A task's part of a product. Its rows of a, packed, stay in the second-level cache.
constexpr Index kProductTaskRows = 10 * kProductRows, kProductTaskColumns = 2 * kProductTaskRows;
/// Up to so many columns, packing a costs more than it saves: if it lies by columns, and if by rows.
constexpr Index kFewCombinations = 3, kFewDots = 16;
/// Dot products run over so many entries at a time, which keeps b in cache.
constexpr Index kDotDepth = 1024;
/// Fewer multiplications than this take less time than waking threads does.
constexpr Index kLeastSharedWork = Index{1} << 21;

/// The order of the rows and of the columns is reversed, so an upper triangle becomes a lower one.
template <class T>
Matrix<T> reversed(const Matrix<T>& a) {
  return {&a(a.rows - 1, a.cols - 1), a.rows, a.cols, -a.row_stride, -a.col_stride};
}

/// Where a triangle of more than kProductRows is cut: near its middle, and between two tiles.
Index middle_of_triangle(Index size) { return ceil_div(size / 2, kProductRows) * kProductRows; }

template <class Work>
void share_if_large(const Context& context, Index multiplications, Index tasks, const Work& work) {
  if (multiplications >= kLeastSharedWork && tasks > 1) return parallel_for(context, tasks, work);
  for (Index task = 0; task < tasks; ++task) work(task, 0);
}

/// out += factor a b on this thread. Entries more than `superdiagonals` above the diagonal may be left out.
void add_product_serially(ConstDenseView a, ConstDenseView b, double factor, DenseView out,
                          Index superdiagonals, const Kernels& simd) {
  const bool by_columns = a.row_stride == 1 && out.cols <= kFewCombinations;
  const bool by_dots = !by_columns && a.col_stride == 1 && b.row_stride == 1 &&
                       std::min(out.rows, out.cols) <= kFewDots && a.cols >= out.cols;
  const bool by_tiles = !by_columns && !by_dots;
  const Index height = by_columns ? out.rows : std::min(out.rows, kProductTaskRows);
  const Index depth = std::min(a.cols, by_tiles ? kProductDepth : kDotDepth);
  const Index packed = by_tiles ? ceil_div(height, kProductRows) * kProductRows * depth : 0;
  Vector scratch(packed);
  for (Index i = 0; i < out.rows; i += height) {
    for (Index k = 0; k < a.cols; k += depth) {
      const Product part{{&a(i, k), a.row_stride, a.col_stride},
                         {&b(k, 0), b.row_stride, b.col_stride},
                         std::min(height, out.rows - i),
                         out.cols,
                         std::min(depth, a.cols - k),
                         superdiagonals + i,
                         factor,
                         &out(i, 0),
                         out.col_stride};
      if (by_columns) simd.add_by_columns(part);
      if (by_dots) simd.add_by_dots(part);
      if (by_tiles) simd.add_by_tiles(part, scratch.data());
    }
  }
}

/// With `superdiagonals` of zero, only the lower triangle of `out` has a meaning afterwards.
void add_banded_product(ConstDenseView a, ConstDenseView b, double factor, DenseView out,
                        Index superdiagonals, const Context& context) {
  const Kernels& simd = kernels(context);
  const Index down = ceil_div(out.rows, kProductTaskRows), across = ceil_div(out.cols, kProductTaskColumns);
  if (a.cols == 0) return;
  share_if_large(context, out.rows * out.cols * a.cols, down * across, [&](Index task, int) {
    const Index i = task % down * kProductTaskRows, j = task / down * kProductTaskColumns;
    const Index rows = std::min(kProductTaskRows, out.rows - i);
    const Index cols = std::min({kProductTaskColumns, out.cols - j, i + rows + superdiagonals - j});
    if (cols <= 0) return;
    add_product_serially(part_of(a, i, 0, rows, a.cols), part_of(b, 0, j, b.rows, cols), factor,
                         part_of(out, i, j, rows, cols), superdiagonals + i - j, simd);
  });
}

/// x becomes t^-1 x, on this thread. t is a triangle, and x lies by columns or by rows.
void solve_triangle(ConstDenseView t, bool is_lower, DenseView x, const Kernels& simd) {
  if (t.rows == 0) return;
  if (t.rows <= kProductRows) {
    if (!is_lower) t = reversed(t), x = reversed(x);
    return simd.substitute({t.data, t.row_stride, t.col_stride}, t.rows, {x.data, x.row_stride, x.col_stride},
                           x.cols);
  }
  struct Half {
    Index first, size;
  };
  const Index cut = middle_of_triangle(t.rows);
  Half early{0, cut}, late{cut, t.rows - cut};
  if (!is_lower) std::swap(early, late);
  const DenseView solved = part_of(x, early.first, 0, early.size, x.cols);
  const DenseView rest = part_of(x, late.first, 0, late.size, x.cols);
  const ConstDenseView link = part_of(t, late.first, early.first, late.size, early.size);
  solve_triangle(part_of(t, early.first, early.first, early.size, early.size), is_lower, solved, simd);
  if (x.row_stride == 1) {
    add_product_serially(link, solved, -1, rest, rest.cols, simd);
  } else {
    add_product_serially(transposed(solved), transposed(link), -1, transposed(rest), rest.rows, simd);
  }
  solve_triangle(part_of(t, late.first, late.first, late.size, late.size), is_lower, rest, simd);
}

void solve_triangle(ConstDenseView t, bool is_lower, DenseView x, const Context& context) {
  require(x.rows == t.rows, "a system of ", t.rows, " equations has a right-hand side of ", x.rows);
  const Kernels& simd = kernels(context);
  const Index width = kProductTaskRows, tasks = x.rows ? ceil_div(x.cols, width) : 0;
  share_if_large(context, t.rows * t.rows * x.cols / 2, tasks, [&](Index task, int) {
    const Index first = task * width;
    solve_triangle(t, is_lower, part_of(x, 0, first, x.rows, std::min(width, x.cols - first)), simd);
  });
}

bool factorise_small(DenseView a) {
  for (Index j = 0; j < a.rows; ++j) {
    double* column = &a(0, j);
    if (!(column[j] > 0)) return false;
    column[j] = std::sqrt(column[j]);
    const double reciprocal = 1 / column[j];
    for (Index i = j + 1; i < a.rows; ++i) column[i] *= reciprocal;
    for (Index k = j + 1; k < a.rows; ++k) {
      double* later = &a(0, k);
      const double weight = column[k];
      for (Index i = k; i < a.rows; ++i) later[i] -= weight * column[i];
    }
  }
  return true;
}

/// The lower triangle becomes L, unless it is not positive definite. The rest is left with no meaning.
bool factorise_in_place(DenseView a, const Context& context) {
  if (a.rows <= kProductRows) return factorise_small(a);
  const Index cut = middle_of_triangle(a.rows), rest = a.rows - cut;
  const DenseView first = part_of(a, 0, 0, cut, cut), last = part_of(a, cut, cut, rest, rest);
  const DenseView below = part_of(a, cut, 0, rest, cut);
  if (!factorise_in_place(first, context)) return false;
  solve_triangle(first, true, transposed(below), context);
  add_banded_product(below, transposed(below), -1, last, 0, context);
  return factorise_in_place(last, context);
}

/// A task's share of a triangular matrix: narrow enough to skip most of the zeros.
Index triangle_task_width(Index size) {
  return std::min(ceil_div(size + 1, 6 * kProductRows) * kProductRows, kProductTaskRows);
}

void copy_lower_to_upper(DenseView a) {
  // A cache line of each column at a time.
  constexpr Index kLine = 8;
  for (Index first = 0; first < a.cols; first += kLine) {
    for (Index i = first + 1; i < a.rows; ++i) {
      for (Index j = first; j < std::min(first + kLine, i); ++j) a(j, i) = a(i, j);
    }
  }
}

}  // namespace

void add_product(ConstDenseView a, ConstDenseView b, double factor, DenseView out, const Context& context) {
  require(a.cols == b.rows && out.rows == a.rows && out.cols == b.cols && out.row_stride == 1,
          "the shapes of a product do not match");
  add_banded_product(a, b, factor, out, out.cols, context);
}

void mirror_lower_triangle(Dense& a) { copy_lower_to_upper(view_of(a)); }

Dense product(const Dense& a, const Dense& b, const Context& context) {
  Dense out = large_matrix(a.rows(), b.cols());
  out.setZero();
  add_product(view_of(a), view_of(b), 1, view_of(out), context);
  return out;
}

Dense cross_product(const Dense& a, const Dense& b, const Context& context) {
  Dense out = Dense::Zero(a.cols(), b.cols());
  add_product(transposed(view_of(a)), view_of(b), 1, view_of(out), context);
  return out;
}

Dense gram_matrix(const Dense& a, const Context& context) {
  const auto of_rows = [&](Index first, Index count) {
    const ConstDenseView rows = part_of(view_of(a), first, 0, count, a.cols());
    Dense sums = Dense::Zero(a.cols(), a.cols());
    add_banded_product(transposed(rows), rows, 1, view_of(sums), 0, context);
    return sums;
  };
  // A narrow matrix makes one task, so the threads share its rows instead.
  constexpr Index kPanel = 8192;
  const bool is_narrow = a.cols() <= kProductTaskRows && a.rows() > kPanel;
  Dense out = is_narrow ? sum_over_panels(a.rows(), kPanel, context, of_rows) : of_rows(0, a.rows());
  mirror_lower_triangle(out);
  return out;
}

Dense submatrix(const Dense& a, const Indices& rows, const Indices& columns) {
  Dense out(length(rows), length(columns));
  for (Index j = 0; j < out.cols(); ++j) {
    for (Index i = 0; i < out.rows(); ++i) out(i, j) = a(rows[i], columns[j]);
  }
  return out;
}

Cholesky::Cholesky(Dense matrix, const Context& context) : lower_(std::move(matrix)), context_(context) {
  require(lower_.rows() == lower_.cols(), "a Gram matrix must be square");
  require(factorise_in_place(view_of(lower_), context), "a Gram matrix is not positive definite");
}

Dense Cholesky::solve_lower(Dense b) const {
  solve_triangle(view_of(lower_), true, view_of(b), context_);
  return b;
}

Dense Cholesky::solve(Dense b) const {
  b = solve_lower(std::move(b));
  solve_triangle(transposed(view_of(lower_)), false, view_of(b), context_);
  return b;
}

Dense Cholesky::inverse_lower() const {
  const Kernels& simd = kernels(context_);
  const Index n = lower_.rows(), width = triangle_task_width(n);
  Dense out = Dense::Zero(n, n);
  for (Index j = 0; j < n; ++j) out(j, j) = 1;
  share_if_large(context_, n * n * n / 6, ceil_div(n, width), [&](Index task, int) {
    const Index first = task * width, rest = n - first;
    solve_triangle(part_of(view_of(lower_), first, first, rest, rest), true,
                   part_of(view_of(out), first, first, rest, std::min(width, rest)), simd);
  });
  return out;
}

Dense Cholesky::inverse() const {
  const Kernels& simd = kernels(context_);
  const Index n = lower_.rows(), width = triangle_task_width(n);
  Dense out = inverse_lower();
  // A strip of rows of L^-T L^-1 takes L^-1 only from that strip down, and up to its diagonal block. So no
  // other task reads where its transpose goes.
  share_if_large(context_, n * n * n / 6, ceil_div(n, width), [&](Index task, int) {
    const Index first = task * width, rest = n - first, rows = std::min(width, rest);
    Dense strip = Dense::Zero(rows, first + rows);
    add_product_serially(transposed(part_of(view_of(out), first, first, rest, rows)),
                         part_of(view_of(out), first, 0, rest, first + rows), 1, view_of(strip), first, simd);
    for (Index i = 0; i < rows; ++i) {
      for (Index j = 0; j <= first + i; ++j) out(j, first + i) = strip(i, j);
    }
  });
  copy_lower_to_upper(transposed(view_of(out)));
  return out;
}

double Cholesky::log_determinant() const {
  double sum = 0;
  for (Index j = 0; j < lower_.rows(); ++j) sum += std::log(lower_(j, j));
  return 2 * sum;
}

}  // namespace tpcm::detail
