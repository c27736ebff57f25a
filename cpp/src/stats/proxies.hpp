// Each group's stand-ins, and the guards against columns that others determine or stand in for.
#pragma once

#include "stats/table.hpp"
#include "stats/tails.hpp"

namespace tpcm::detail {

/// The columns outside a group that correlate most with one of its used columns.
struct Proxies {
  Indices columns;                   // strongest first
  std::vector<double> correlations;  // absolute
  Indices nearest;                   // for each used column, its own strongest; empty if nothing is outside

  /// The strongest, at most `count`, whose correlation exceeds `least`.
  Indices above(double least, Index count) const;
};

/// The correlations among centred columns of length one.
class Correlations {
 public:
  /// If they will be asked for many times and take less room than the columns, all are computed now.
  /// Otherwise it keeps the columns.
  Correlations(std::shared_ptr<const Dense> standard, bool is_reused, const Context& context);

  /// (all columns, these).
  Dense with(const Indices& columns, const Kernels& simd) const;

 private:
  std::shared_ptr<const Dense> standard_;
  Dense all_;
};

/// For columns that outlive the pointer.
inline std::shared_ptr<const Dense> borrowed(const Dense& columns) {
  return {std::shared_ptr<void>(), &columns};
}

std::vector<Proxies> find_proxies(const Correlations& correlations, const std::vector<Group>& groups,
                                  Index count, const Context& context);

/// Whether each used column is constant, or a copy or monotone function of a column outside the group.
bool is_determined(const Table& table, const Group& group, const Proxies& proxies, const Policy& policy);

/// y, with NaN in each row that repeats the last one of its group. Copies would pass for ties of a function.
Vector without_copies(const Observed& response);

/// Whether y is a function of x, of any shape, in the rows where it is not NaN.
bool determines(const Column& x, const Vector& y, const Policy& policy);

/// Of two ascending lists.
Indices united(const Indices& a, const Indices& b);

}  // namespace tpcm::detail
