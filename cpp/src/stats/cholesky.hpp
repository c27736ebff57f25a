// Products and positive definite systems of any size.
#pragma once

#include "stats/dense.hpp"

namespace tpcm::detail {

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
  Dense inverse() const;
  double log_determinant() const;

 private:
  Dense lower_;
  Context context_;
};

}  // namespace tpcm::detail
