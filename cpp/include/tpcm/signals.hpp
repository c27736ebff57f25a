// Signals: sets of which at least one variable matters, given all outside the set.
//
// A lead variable is tested within nested sets of its proxies. The widest set decides whether there is a
// signal, and the others how far it can be narrowed. docs/mathematics.md has the formulas.
#pragma once

#include <vector>

#include "tpcm/array.hpp"

namespace tpcm {

/// The kind of effect behind a p-value.
enum class Driver { none, slope, bend, learned, burden, variance_component, interaction };

/// The first two bound the false discovery rate, and the others the chance of any false finding.
enum class Correction { bh, by, holm, bonferroni };

/// The least level at which each p-value is selected, among `tests` tests of which the others have p = 1.
std::vector<double> adjust_pvalues(Span<const double> pvalues, Index tests, Correction correction);

struct SetTest {
  Index size;  // the set is so many of the first members
  double neg_log10_p;
  Driver driver;
  /// The level that narrowing to it spends: infinite if its effect has another sign than the widest set's.
  double narrowing_level;
};

struct NestedTests {
  Index lead;
  Indices members;            // of the widest set, closest to the lead first
  std::vector<SetTest> sets;  // from the narrowest out
  bool is_clear = false;      // whether the lead is a clear association
  /// Whether its sets hold other signals too. They stand in where nothing else is found, as when two leads
  /// share one cause and each explains the other away.
  bool is_fallback = false;
};

struct Signal {
  Index lead;
  Indices members;  // ascending
  double neg_log10_p;
  Driver driver;
  double distinct_neg_log10_p;  // of the widest set
  double adjusted_p;            // the least level that gives this signal
};

/// What becomes of signals whose sets share a variable.
enum class Overlaps {
  keep_narrowest,  // for a table, where a wide set says little
  merge            // for a genome, where it still names a locus; if their leads are distinct associations
};

/// Disjoint signals, by ascending lead. Any of `variables` variables could have led a sequence of sets.
std::vector<Signal> select_signals(const std::vector<NestedTests>& nested, Index variables, double alpha,
                                   Correction correction, Overlaps overlaps = Overlaps::keep_narrowest);

}  // namespace tpcm
