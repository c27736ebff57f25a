// From the tests at all leads and in all bins, to a p-value for each variant and bin, and the signals.
#pragma once

#include "locus/records.hpp"

namespace tpcm::detail {

/// The tests of single variants, or of the bins of one width.
struct LevelTests {
  std::vector<double> statistics;  // for variants signed and two-sided, and for bins one-sided
  std::vector<Status> status;
  std::vector<double> signs;    // of the rarer allele's effect
  std::vector<double> weights;  // for multiplicity: each p-value is divided by its own in the correction
  std::vector<Driver> drivers;
};

/// A clear association that no signal holds.
struct Unresolved {
  enum class Reason { not_distinct, determined, too_weak, overlaps };
  Index place;
  Reason reason;
  double neg_log10_p;  // of its widest set
};

struct GenomeFindings {
  std::vector<LevelTests> levels;  // single variants, and then each width
  // For each place.
  std::vector<double> slopes, slope_errors;  // for a copy of the rarer allele, given all other variants
  std::vector<double> lead_strength;         // of a lead's widest set, and -1 for other variants

  std::vector<Signal> signals;
  std::vector<Region> regions;  // of each
  std::vector<Unresolved> unresolved;
};

/// `learned` has the one-sided tests of a user's regressor at each level, without weights or drivers.
GenomeFindings summarise(const Genome& genome, const std::vector<LeadTests>& leads,
                         const std::vector<BinTests>& bins, std::vector<LevelTests> learned, double alpha,
                         Correction correction);

}  // namespace tpcm::detail
