// The samples that a trait is analysed on.
#pragma once

#include "stats/dense.hpp"
#include "tpcm/test_step.hpp"

namespace tpcm::detail {

struct Cohort {
  Span<const Index> samples;  // of the files; a row is a position in this
  Response response;
  Matrix<const double> covariates;
  Eigen::Map<const Dense> basis;  // orthonormal columns that span those and the intercept

  Index rows() const { return samples.size; }
  Eigen::Map<const Vector> y() const { return {response.y.data, response.y.size}; }
  /// Less their least-squares fit on the covariates.
  Vector residual(const Vector& values) const { return values - basis * (basis.transpose() * values); }
};

}  // namespace tpcm::detail
