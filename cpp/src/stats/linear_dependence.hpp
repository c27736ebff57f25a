// Finds the columns that are linear functions of others, as shares that sum to one are. A law of X need not
// notice them: a copula makes each column normal first, which bends the relation.
#pragma once

#include "stats/table.hpp"

namespace tpcm::detail {

/// For each group, the largest share of a used column's variance that least squares on the columns outside
/// the group leaves. NaN unless that is below the policy's `nearly_dependent`.
std::vector<double> linear_leftovers(const Table& table, const std::vector<Group>& groups,
                                     const Policy& policy, const Context& context);

}  // namespace tpcm::detail
