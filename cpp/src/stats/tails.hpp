// The null law of sum(a * b) given b, where a is the residual of y and b that of xi.
#pragma once

#include <Eigen/Core>

#include "simd/kernels.hpp"
#include "tpcm/statistics.hpp"

namespace tpcm::detail {

using Vector = Eigen::VectorXd;
using Dense = Eigen::MatrixXd;

/// Vectors of rows are padded with zeros to a multiple of kTile.
struct Response {
  Index n;
  Vector y;
  double minority = 0;  // the share of the rarer class; 0 for a quantitative response
  Vector risk;  // what any covariates predict: the log odds of two classes, or else the size of the residual
};

/// The log odds of a lightly penalised logistic regression on an intercept and `features`.
Vector logistic_fit(const Response& response, const Dense& features, const Kernels& simd);

struct Products {
  const Vector &a, &b, &means;
  double a_scale;  // what `a` was divided by
  double sum, squares, freedom;
};

/// Replaces test.statistic, the studentised sum, where the tail calls for it.
void refine_tail(const Response& response, const Products& products, Tail tail, const Kernels& simd,
                 GroupTest& test);

}  // namespace tpcm::detail
