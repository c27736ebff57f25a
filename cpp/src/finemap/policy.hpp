// The tuning constants of fine-mapping, for tables and genomes alike, each with its reason.
#pragma once

#include "tpcm/array.hpp"

namespace tpcm::detail {

struct FineMappingPolicy {
  /// A set holds this much of an effect's posterior, and no two of its members correlate by less than
  /// `least_purity`. Both are SuSiE's defaults.
  double coverage = 0.95, least_purity = 0.5;
  /// The fit has room for so many effects beyond those that are known.
  Index spare_effects = 2;
  /// The prior variance of an effect's z is its strongest candidate's own estimate, and at least this.
  double least_effect_variance = 9;
  /// The fit ends when its lower bound on the log evidence gains less than this, which moves no set.
  double tolerance = 1e-3;
  Index max_sweeps = 100;
  /// A variable can tag two causes only if some other has this r^2 with it.
  double tagging_r_squared = 0.2;
  /// The work grows as the square of the candidates. In a genome, one outside the signal needs this r^2
  /// with a clear association in it.
  Index max_candidates = 1000;
  double least_r_squared = 0.05;
  /// The prior share of the effects that are not linear, and the closest candidates that may have one in a
  /// genome.
  double curved_share = 0.15;
  Index curved_candidates = 128;
  /// A signal must hold this much of an effect's posterior to be given its set.
  double least_share_in_signal = 0.1;
};

}  // namespace tpcm::detail
