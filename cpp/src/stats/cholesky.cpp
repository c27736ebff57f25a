#include "stats/cholesky.hpp"

#include <Eigen/Cholesky>

namespace tpcm::detail {

Dense product(const Dense& a, const Dense& b, const Context&) { return a * b; }

Dense cross_product(const Dense& a, const Dense& b, const Context& context) {
  return product(a.transpose(), b, context);
}

Dense gram_matrix(const Dense& a, const Context& context) { return cross_product(a, a, context); }

Dense submatrix(const Dense& a, const Indices& rows, const Indices& columns) {
  Dense out(length(rows), length(columns));
  for (Index j = 0; j < out.cols(); ++j) {
    for (Index i = 0; i < out.rows(); ++i) out(i, j) = a(rows[i], columns[j]);
  }
  return out;
}

Cholesky::Cholesky(Dense matrix, const Context& context) : context_(context) {
  const Eigen::LLT<Dense> factor(matrix);
  require(factor.info() == Eigen::Success, "a Gram matrix is not positive definite");
  lower_ = factor.matrixL();
}

Dense Cholesky::solve_lower(Dense b) const {
  lower_.triangularView<Eigen::Lower>().solveInPlace(b);
  return b;
}

Dense Cholesky::solve(Dense b) const {
  b = solve_lower(std::move(b));
  lower_.transpose().triangularView<Eigen::Upper>().solveInPlace(b);
  return b;
}

Dense Cholesky::inverse() const { return solve(Dense::Identity(lower_.rows(), lower_.rows())); }

double Cholesky::log_determinant() const { return 2 * lower_.diagonal().array().log().sum(); }

}  // namespace tpcm::detail
