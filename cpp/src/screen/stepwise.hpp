// Stepwise regression from sums of products.
#pragma once

#include "screen/cross_products.hpp"

namespace tpcm::detail {

/// The columns whose t statistics, each given the others, exceed `least_z`, ascending. The residual's scale
/// counts as at least `least_noise` times y's.
Indices select_stepwise(CrossProducts sums, double least_z, double least_noise, const Context& context);

}  // namespace tpcm::detail
