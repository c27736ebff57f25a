// What the search for families needs beside find_relatives.
#pragma once

#include "tpcm/scan.hpp"

namespace tpcm::detail {

/// find_relatives looks at so many variants of each pair first, and then at so many, before it reads them
/// all.
constexpr Index kFirstKinshipLook = 256, kSecondKinshipLook = 1024;

/// KING's robust estimate for samples first[k] and second[k], from at most so many of the first variants.
std::vector<double> kinship_of_pairs(const Packed& genotypes, Index variants, Span<const Index> first,
                                     Span<const Index> second, const Context& context);

}  // namespace tpcm::detail
