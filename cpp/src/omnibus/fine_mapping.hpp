// The credible sets of a table's signals.
#pragma once

#include "omnibus/leads.hpp"

namespace tpcm::detail {

/// Fills in `credible_sets` and `withheld`. `clear` lists the clear associations.
void fine_map_table(Features& features, const Units& units, const std::vector<Contrast>& contrasts,
                    const Indices& clear, const FineMappingPolicy& policy, const Context& context,
                    OmnibusResult& result);

}  // namespace tpcm::detail
