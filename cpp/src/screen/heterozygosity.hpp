// Each sample's share of heterozygous calls. Where inbreeding or ancestry makes it vary, every heterozygote
// tags it, and so would seem to have a dominance effect on any trait that goes with it.
#pragma once

#include "support.hpp"
#include "tpcm/genotypes.hpp"

namespace tpcm::detail {

struct Heterozygosity {
  std::vector<double> shares;  // for each sample; the mean if it has no call
  /// The z of the correlation between the shares in two halves of the variants: above chance if the samples
  /// truly differ.
  double agreement;
};

/// The halves must be unlinked.
Heterozygosity heterozygosity(const Packed& calls, Span<const Index> samples,
                              Span<const std::uint8_t> is_second_half, const Context& context);

}  // namespace tpcm::detail
