// Products and positive definite systems of any size.
#pragma once

#include "stats/dense.hpp"

namespace tpcm::detail {

using DenseView = Matrix<double>;
using ConstDenseView = Matrix<const double>;

inline DenseView view_of(Dense& a) { return column_major(a.data(), a.rows(), a.cols()); }
inline ConstDenseView view_of(const Dense& a) { return column_major(a.data(), a.rows(), a.cols()); }

template <class T>
Matrix<T> transposed(const Matrix<T>& a) {
  return {a.data, a.cols, a.rows, a.col_stride, a.row_stride};
}

/// The block of (rows, cols) that starts at (i, j).
template <class T>
Matrix<T> part_of(const Matrix<T>& a, Index i, Index j, Index rows, Index cols) {
  return {rows && cols ? &a(i, j) : nullptr, rows, cols, a.row_stride, a.col_stride};
}

/// out += factor a b, for `out` by columns.
void add_product(ConstDenseView a, ConstDenseView b, double factor, DenseView out, const Context& context);

/// Copies the lower triangle onto the upper one.
void mirror_lower_triangle(Dense& a);

/// a b, and a' b.
Dense product(const Dense& a, const Dense& b, const Context& context);
Dense cross_product(const Dense& a, const Dense& b, const Context& context);
/// a' a.
Dense gram_matrix(const Dense& a, const Context& context);

/// a(rows, columns).
Dense submatrix(const Dense& a, const Indices& rows, const Indices& columns);

/// A symmetric positive definite matrix as L L'.
class Cholesky {
 public:
  /// Reads the lower triangle, and throws InvalidArgument if it is not positive definite.
  Cholesky(Dense matrix, const Context& context);

  /// L^-1 b.
  Dense solve_lower(Dense b) const;
  /// (L L')^-1 b.
  Dense solve(Dense b) const;
  /// L^-1, with zeros above the diagonal.
  Dense inverse_lower() const;
  Dense inverse() const;
  double log_determinant() const;

 private:
  Dense lower_;  // its upper triangle has no meaning
  Context context_;
};

}  // namespace tpcm::detail
