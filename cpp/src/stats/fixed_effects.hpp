// Least squares on factors with many levels, by sums over the levels and with no indicator columns.
#pragma once

#include "stats/sampling_weights.hpp"

namespace tpcm::detail {

class FixedEffects {
 public:
  FixedEffects() = default;
  /// Each factor has a code in 0..rows - 1 for each row.
  FixedEffects(const std::vector<Span<const Index>>& factors, Index rows, const SamplingWeights& weights);

  bool empty() const { return places_.empty(); }
  /// Adds `factor` times the fit of v to `out`, which may be v.
  void add_fit(const double* v, double factor, double* out) const;
  /// Exact for one factor. Several are taken to cross at random, which overstates it where they are nested.
  Vector leverage() const;

 private:
  /// The sum of each level's rows of v, for the levels of each factor in turn.
  Vector level_sums(const double* v) const;
  void add_levels(const Vector& effects, double factor, double* out) const;

  Index rows_ = 0;
  std::vector<Indices> places_;  // for each factor and row, its level's place in `counts_`
  Vector roots_;                 // of the weights
  Vector counts_;                // of each level's weights; never zero
};

}  // namespace tpcm::detail
