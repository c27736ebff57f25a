// The direction in which all of a unit's terms are tested at once, as in an F test. A category of many levels
// may show little in each, and too little for a regressor to learn.
#pragma once

#include "omnibus/units.hpp"

namespace tpcm::detail {

/// Ridge regressions of one contrast's y. Their folds stand in a ring, and each fold's is fitted to those
/// that follow it, up to half-way round. So no two folds train each other.
class JointDirections {
 public:
  /// `adjusted` lists the columns of X that the tests are regressed on. They are fitted too, or their noise
  /// would be in both the direction and y's residual. `rows` are the contrast's.
  JointDirections(const Units& units, const Indices& rows, const Contrast& contrast,
                  const Matrix<const double>& covariates, const Indices& adjusted,
                  const OmnibusPolicy& policy, const Context& context);

  /// Whether the set has all terms of a unit that was fitted. That does not hang on y.
  bool covers(const SetResiduals& set) const;
  /// On the contrast's rows: the sum of the set's residuals, each times its coefficient.
  Vector direction(const SetResiduals& set) const;

 private:
  const Units& units_;
  Indices rows_;
  std::vector<Indices> folds_;   // places in `rows_`
  std::vector<char> is_fitted_;  // each unit
  Dense coefficients_;           // (columns of X, folds), in the columns' own units
};

/// The same for a `Factor`: each row's level's mean of `residual` in the folds ahead, shrunk towards zero.
/// `codes` are those of the contrast's rows.
Vector level_direction(const Indices& codes, const Vector& residual, const Response& response,
                       const OmnibusPolicy& policy);

}  // namespace tpcm::detail
