// What the tests at a lead and in a bin find. A run stores them, and sends them between machines, as numbers.
#pragma once

#include "locus/genome.hpp"

namespace tpcm::detail {

/// A test of a lead, or of one of its proxies, given all outside a group.
struct GroupScores {
  SlopeBendZ scores;
  /// The z of the variant's prediction from outside the group, which is independent of the test.
  double predicted_z;
};

struct VariantTest {
  Index place;
  GroupScores alone;
  Status status;
  double slope, slope_error;  // for a copy of the rarer allele
};

/// A lead's widest set, with any other signals in it.
struct Region {
  SlopeBendZ scores = {};
  double neg_log10_p = 0;
  Index size = 0;
  Indices neighbours = {};             // the places that its law was made of
  std::vector<double> r_squared = {};  // each one's r^2 with the lead
};

struct LeadTests {
  Index lead = 0;
  bool is_spot_check = false;  // drawn without regard to y, and tested alone
  /// From the lead on, and empty if it proved too weak to test.
  std::vector<VariantTest> variants = {};
  std::vector<GroupScores> bins = {};  // for each width
  std::vector<NestedTests> nested = {};
  Region region = {};
  Indices promising = {};  // the neighbours that go with y strongly
};

struct BinTests {
  Index width = 0, number = 0;
  DirectionTests tests = {};  // empty if it proved too weak to test
};

std::vector<double> packed(const LeadTests& tests);
std::vector<double> packed(const BinTests& tests);
/// They throw InvalidArgument unless the numbers are just one record's.
void unpack_record(Span<const double> numbers, LeadTests& tests);
void unpack_record(Span<const double> numbers, BinTests& tests);

}  // namespace tpcm::detail
