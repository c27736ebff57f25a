// Duplicates, twins and close relatives, joined into families.
#pragma once

#include "screen/policy.hpp"
#include "tpcm/scan.hpp"

namespace tpcm::detail {

/// Random pairs of distinct samples of the files, which show the spread of strangers' kinship.
struct StrangerPairs {
  Span<const Index> first, second;
};

struct FamilySearch {
  /// False if the variants are too few to tell even twins from strangers.
  bool was_possible = false;
  /// Whether so many strangers look related that only twins were sought.
  bool is_crowded = false;
  double least_kinship = INFINITY;
  Index twins = 0, first_degree = 0, more_distant = 0;  // pairs
  std::vector<Relatives> pairs;                         // those, by their positions in `samples`
  Indices labels;  // for each of `samples`, the position of one member of its family
  Indices homes;   // likewise, of those who are mostly its first-degree relatives
};

/// For each of n samples, one member of its family. The closest pairs are joined first, and no family grows
/// beyond `largest_family`, so that pervasive relatedness does not chain everyone together.
Indices join_families(const std::vector<Relatives>& pairs, Index n, Index largest_family);

/// Likewise by average linkage, with no bound on the size. A pair that is not listed counts as unrelated.
Indices join_homes(const std::vector<Relatives>& pairs, Index n, double least_mean_kinship);

/// `calls` are of common variants, in the order that find_relatives asks for.
FamilySearch find_families(const Packed& calls, Span<const Index> samples, const StrangerPairs& strangers,
                           bool is_one_chromosome, const ScreenPolicy& policy, const Context& context);

}  // namespace tpcm::detail
