// A test is biased only through functions of the other variables that both residuals correlate with. So, as
// in double selection, a candidate joins a group's regression if either does, strongest first.
#pragma once

#include "stats/regression.hpp"

namespace tpcm::detail {

class DoubleSelection {
 public:
  /// `products` is (2, terms), with `left.for_scores`. Candidates join while b's sum of squares exceeds
  /// `floor`.
  DoubleSelection(Residuals& left, Indices terms, const Dense& products, double floor, const Policy& policy);

  /// The term that joins next, and then some runners-up; empty if none does.
  const Indices& next() const { return next_; }
  /// Returns those that joined.
  Indices run(ProjectedTerms& projected, const Kernels& simd);

 private:
  /// Whether another may join. If so, those to score are in `contenders_`.
  bool begin_round();
  /// From the contenders' products.
  void choose(const Dense& products);
  /// The sizes of the correlations that candidates have with a and b.
  Dense in_standard_errors(const Dense& products);

  Residuals& left_;
  const Policy& policy_;
  double floor_, xi_score_, squares_when_all_were_scored_ = 0;
  Indices candidates_, contenders_, next_, joined_;
  bool y_chooses_, xi_chooses_ = false;
};

}  // namespace tpcm::detail
