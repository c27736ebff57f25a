// The linear mixed model for related samples: y = covariates + markers' random effects + a family's + noise.
//
// All work is in the space of the markers, so no matrix has a row and a column for each sample.
#pragma once

#include "columns/cohort.hpp"
#include "columns/panel.hpp"
#include "screen/policy.hpp"

namespace tpcm::detail {

struct MixedModelFit {
  double heritability, family_share;  // of the variance that the covariates leave
  /// (samples of the files, chromosomes + 1): V^-1 times y's residual, in the model that lacks a chromosome's
  /// markers; and last with all of them. A standardised variant's score is its product with a column.
  Dense weights;
  /// The information of such a variant about its effect, for each of those models: the mean of the markers'
  /// (Svishcheva et al. 2012). It is also its score's variance.
  std::vector<double> information;
};

/// `chromosomes` numbers each marker's from 0, in ascending order.
MixedModelFit fit_mixed_model(const Panel& markers, Span<const Index> chromosomes, const Cohort& cohort,
                              const ScreenPolicy& policy, const Context& context);

}  // namespace tpcm::detail
