// Which functions of other columns each group is offered. None depends on the group's own columns, and
// a group's offer does not depend on which others share its block.
#pragma once

#include "stats/pool.hpp"
#include "stats/proxies.hpp"

namespace tpcm::detail {

/// What the candidates of one block are made from.
struct Offer {
  const Table& table;
  const std::vector<Group>& groups;
  const std::vector<Proxies>& proxies;
  Indices leading;           // the columns of the variables that m rests on most
  const Vector& y;           // centred
  const Vector& y_residual;  // of the shared regression
};

/// Fills `pool`, and gives each group's terms in it.
///
/// A group's neighbours are its proxies, its scale proxies, the leading columns and the covariates. It is
/// offered those that are not in the shared regression, two hinges and the square of each, and the products
/// of pairs among its scale proxies, and among the leading columns and the covariates.
std::vector<Indices> offer_candidates(const Offer& offer, const Policy& policy, Pool& pool,
                                      const Context& context);

}  // namespace tpcm::detail
