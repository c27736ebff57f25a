// The units of a table, and what the law of X leaves of their columns.
#pragma once

#include "omnibus/expectations.hpp"
#include "omnibus/policy.hpp"
#include "stats/table.hpp"

namespace tpcm::detail {

/// A column that gets a slope: a number, or a level of a category.
struct Term {
  Index column, variable;
  Bend bend;
  double squares;  // about its mean
};

/// The directions of one unit's terms, given all outside a set that holds it.
struct SetResiduals {
  Indices units;  // of the set; the first is the one that is tested
  Indices terms;
  /// (rows, terms): x less its conditional mean, and 0 where it is missing.
  Dense x_residuals = {};
  /// The same for its bend, less that one's fit on x's.
  Dense bend_residuals = {};
  std::vector<double> leftover = {};  // the share of each term's variance that is left

  double mean_leftover() const;
  /// Each slope's direction becomes the mean of its own and another law's that has the least sum of squares.
  void blend_x_residuals(const SetResiduals& other);
};

class Units {
 public:
  Units(const Predictors& predictors, const OmnibusPolicy& policy, const Context& context);

  Index size() const { return length(variables_of); }
  /// Ascending.
  Indices variables(const Indices& units) const;
  /// A unit's one variable, but for those that restate it; or -1 if it has several.
  Index main_variable(Index unit) const;
  /// The places in `factors` of those in some units, ascending.
  Indices factors_in(const Indices& units) const;
  /// How many terms a unit's were chosen from.
  Index candidate_terms(Index unit) const;
  /// Fills in the residuals of each set.
  void residualise(std::vector<SetResiduals>& sets, const LawOfX& law, const Context& context) const;
  /// Leave-one-out ridge regressions of the columns, with missing entries at their means.
  LawOfX linear_law(const Context& context) const;

  Index rows;
  std::vector<Column> columns;
  std::vector<Extent> extents;        // of each variable
  std::vector<Indices> variables_of;  // each unit
  std::vector<Term> terms;
  std::vector<Indices> terms_of;  // each unit
  std::vector<Factor> factors;
  Indices factor_units, factor_levels, restated;

 private:
  void enter_residuals(const VariableLaw& law, const Indices& on_rows, Index k, SetResiduals& set) const;
};

}  // namespace tpcm::detail
