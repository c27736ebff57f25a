// Tests of a bin as a set, which add up the evidence of many weak or rare variants: burdens for effects of
// one direction, and a variance component for effects of both.
#pragma once

#include "locus/records.hpp"

namespace tpcm::detail {

/// The numbers of one width's bins that may be worth those tests, ascending. `slopes` has each place's z
/// against what the background leaves.
Indices choose_bins(const Genome& genome, Index width, Span<const double> slopes);

BinTests test_bin(const Genome& genome, Index width, Index number, const Context& context);

}  // namespace tpcm::detail
