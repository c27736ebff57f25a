// The null law of sum(a * b) given b, where a is the residual of y and b that of xi.
#pragma once

#include <functional>

#include "stats/row_groups.hpp"
#include "stats/sampling_weights.hpp"
#include "tpcm/test_step.hpp"

namespace tpcm::detail {

void require_rows(Span<const double> y);
bool holds_two_classes(Span<const double> y);

/// The response, checked and padded.
struct Observed {
  explicit Observed(const Response& response);

  Index n;
  OutcomeKind kind;
  Vector y;
  RowGroups row_groups;
  SamplingWeights weights;
  double minority = 0;  // the share of the rarer of two classes
  Vector risk;  // what any covariates predict: the log odds of two classes, or else the size of the residual
};

/// The log odds of a lightly penalised logistic regression on an intercept and `features`.
Vector logistic_fit(const Observed& response, const Dense& features, const Kernels& simd);

/// The squares of a sum to n, and so do those of b.
struct Products {
  const Vector &a, &b, &means;
  double a_scale;  // what `a` was divided by
  double squares, freedom;
  ResidualSums sums;
  /// What the other variables predict of |b|; empty if nothing.
  const std::function<Vector()>& predict_size;

  /// The effective number of rows that carry b.
  double carriers(Index n) const { return std::pow(static_cast<double>(n), 2) / sums.b_fourths; }
};

/// Replaces test.statistic, the studentised sum, where the tail calls for it.
void refine_tail(const Observed& response, const Products& products, Tail tail, const Policy& policy,
                 const Kernels& simd, GroupTest& test);

}  // namespace tpcm::detail
