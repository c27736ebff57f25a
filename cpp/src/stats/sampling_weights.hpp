// Sampling weights. Weighted least squares is plain least squares on rows that are multiplied by their roots.
#pragma once

#include "stats/dense.hpp"

namespace tpcm::detail {

class SamplingWeights {
 public:
  SamplingWeights(Span<const double> weights, Index rows) : rows_(rows) {
    if (weights.size == 0) return;
    require_size(weights, rows, "the weights");
    const Eigen::Map<const Vector> given(weights.data, rows);
    require(given.allFinite() && given.minCoeff() > 0, "the weights must be positive and finite");
    roots = Vector::Zero(padded(rows));
    roots.head(rows) = (given / given.maxCoeff()).cwiseSqrt();
    mean = roots.squaredNorm() / static_cast<double>(rows);
    roots /= std::sqrt(mean);
    mean *= given.maxCoeff();
  }

  bool empty() const { return roots.size() == 0; }

  /// Times the roots. Of a residual, that gives what an unweighted column is multiplied with in a score.
  Vector scaled(Vector v) const { return empty() ? std::move(v) : Vector(v.cwiseProduct(roots)); }

  /// Takes the weighted mean from a padded column, and multiplies it by the roots.
  void centre(Eigen::Ref<Vector> v) const {
    if (empty()) return detail::centre(v, rows_);
    v.array() *= roots.array();
    v -= v.dot(roots) / static_cast<double>(rows_) * roots;
  }
  /// The same for columns whose plain mean is zero.
  void recentre(Eigen::Ref<Dense> columns) const {
    for (Index c = 0; c < columns.cols() && !empty(); ++c) centre(columns.col(c));
  }

  /// Kish's number of unweighted rows that would say as much.
  double effective_rows() const {
    const auto n = static_cast<double>(rows_);
    return empty() ? n : n * n / roots.cwiseAbs2().squaredNorm();
  }

  Vector roots;     // padded, with a mean square of 1
  double mean = 1;  // of the weights as they were given

 private:
  Index rows_;
};

}  // namespace tpcm::detail
