// Which functions of other columns each group is offered. None depends on the group's own columns, and
// a group's offer does not depend on which others share its block.
#pragma once

#include "stats/proxies.hpp"
#include "stats/regression.hpp"

namespace tpcm::detail {

/// A group's neighbours are its proxies, its scale proxies, the leading columns and the covariates. It is
/// offered those that are not in the shared regression, two hinges and the square of each, and the products
/// of pairs among its scale proxies, and among the leading columns and the covariates.
class CandidateFinder {
 public:
  /// `leading` has the columns of the variables that m rests on most. It keeps views of all but that.
  CandidateFinder(const Table& table, const Indices& leading, const SharedRegression& shared,
                  const Policy& policy, bool is_reused, const Context& context);
  ~CandidateFinder();

  /// Each group's terms in the pool.
  std::vector<Indices> offer(const std::vector<Group>& groups, const std::vector<Proxies>& proxies,
                             const Context& context);
  /// Those that many groups are offered: of the common neighbours, and in a narrow table of every column.
  Indices common_terms(const Context& context);

  /// Ascending: the leading columns, the covariates, and the factors of products that go with y.
  Indices common_columns() const;
  const Pool& pool() const;
  /// The one or two columns that a term is a function of.
  Indices columns_of_term(Index term) const;

 private:
  struct State;
  std::unique_ptr<State> state_;
};

}  // namespace tpcm::detail
