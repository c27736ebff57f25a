// The tuning constants of nested sets, for tables and genomes alike, each with its reason.
#pragma once

#include "tpcm/array.hpp"

namespace tpcm::detail {

struct SignalPolicy {
  /// A variable is a clear association if it passes this familywise level, given the other clear ones.
  double clear_level = 0.05;
  /// A variable with a larger r^2 with a lead is its proxy, and leads no sets itself.
  double clump = 0.5;
  /// Above this r^2, the proxies of another clear association stay out of a lead's sets.
  double claimed_r_squared = 0.3;
  /// Each set offers this many times as many proxies as the last.
  double growth = 1.25;
  /// A set is tested if it leaves this many times as much of the lead's variance as the last that was tested.
  double least_leftover_ratio = 1.2;
  /// In narrowing, the kind of effect that the widest set shows gets this share of the level.
  double driver_share = 0.85;
  /// A Bonferroni factor from the scores hangs on the noise in y, so it is taken this many times over.
  Index score_factor_margin = 2;
  /// The share of the level for a lead's sets with the other signals in them, which few signals need.
  double fallback_share = 0.1;
};

}  // namespace tpcm::detail
