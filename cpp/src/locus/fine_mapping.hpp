// The credible sets of one signal of a genome.
#pragma once

#include "finemap/credible_sets.hpp"
#include "locus/genome.hpp"

namespace tpcm::detail {

/// Of signals[number], whose members are places. The others nearby are fitted too, and keep their own
/// effects.
SignalEffects fine_map_signal(const Genome& genome, const std::vector<Signal>& signals, Index number,
                              const Context& context);

}  // namespace tpcm::detail
