// Parts of a panel.
#pragma once

#include "columns/panel.hpp"

namespace tpcm::detail {

/// At most `most` of the numbers below `count`, evenly spaced from the first to the last.
Indices evenly_spread(Index count, Index most);

/// Some variants as a file of `samples` alone would store them. Few are held for all samples at a time.
Stored read_subset(const Panel& panel, Span<const Index> places, Span<const Index> samples,
                   const Context& context);

/// The factor that turns (stored count - mean) into the standardised count of the rarer allele.
inline double standardising_scale(const Panel& panel, Index place) {
  return (panel.is_flipped(place) ? -1 : 1) / panel.sd[place];
}

/// For the calls that a task makes, on whichever thread it runs.
inline Context context_of_task(const Context& context) { return {1, {}, {}, context.simd}; }

}  // namespace tpcm::detail
