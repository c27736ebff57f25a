// The sum of single effects (Wang, Sarkar, Carbonetto and Stephens 2020), fitted to sums of products.
#pragma once

#include "finemap/policy.hpp"
#include "stats/dense.hpp"
#include "tpcm/credible_sets.hpp"

namespace tpcm::detail {

/// A feature is one coding of a variable, such as its slope or its bend. Each has a length of one, or is
/// zero.
struct FeatureProducts {
  Dense gram;
  Vector with_y;
  double y_squares, freedom;
  Vector priors;           // a variable's sum to 1
  double other_variables;  // those that are no candidates, whose Bayes factors count as 1
  double inflation = 1;    // of a score's variance, over what least squares takes it for
};

struct SingleEffect {
  Vector posterior;  // of each feature; what it lacks of 1 lies on the other variables
  Vector log_bayes_factors;
};

/// By coordinate ascent on the variational bound. The first effect can settle on a feature that tags two
/// causes, so each is also tried without its features, and the better bound is kept.
std::vector<SingleEffect> fit_single_effects(const FeatureProducts& sums, Index count,
                                             const FineMappingPolicy& policy, const Context& context);

}  // namespace tpcm::detail
