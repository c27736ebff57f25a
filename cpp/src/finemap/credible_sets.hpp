// From single effects to the credible sets of some signals, for tables and genomes alike.
#pragma once

#include <map>

#include "finemap/single_effects.hpp"
#include "tpcm/signals.hpp"
#include "tpcm/test_step.hpp"

namespace tpcm::detail {

struct CandidateFeatures {
  FeatureProducts sums;
  Indices variable;             // of each feature
  std::vector<char> is_curved;  // likewise
};

struct SignalEffects {
  std::vector<CredibleSet> sets;
  std::map<Index, double> pips;  // of each candidate
  bool is_curved = false;        // whether some effect of it lies mostly on curved features
  /// In a genome: for a copy of the lead's rarer allele, given the clear associations outside the signal.
  double lead_slope = NAN, lead_error = NAN;
};

/// One entry for each signal. An effect belongs to the signal that holds most of its posterior.
std::vector<SignalEffects> map_signals(const CandidateFeatures& candidates, Index known_effects,
                                       const std::vector<Signal>& signals, const FineMappingPolicy& policy,
                                       const Context& context);

/// The sandwich variance of x's score against y's residual, over that of least squares, and at least 1.
/// Uneven noise, rare cases and dependent rows raise it.
double score_inflation(const Vector& x, const Vector& residual, const Response& response);

}  // namespace tpcm::detail
