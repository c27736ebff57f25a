// How much of y a unit explains, and the shape of its effect, from the residuals of its tests.
// docs/mathematics.md has the formulas.
#pragma once

#include "omnibus/units.hpp"
#include "stats/regression.hpp"

namespace tpcm::detail {

/// What the adjustment leaves in one unit's tests of one contrast. A direction that was not tested is empty.
struct UnitResiduals {
  Vector of_y;
  std::vector<Vector> slopes, bends;  // of each term
  Vector learned;
};

/// One contrast's sums of squares. Each is less what chance would give.
struct ExplainedSquares {
  double explained = 0, beyond_slopes = 0, by_regressor_alone = 0, total = 0;
  double fitted = 0;  // before chance is taken off
  /// Of `explained` and `total`, over the groups of rows.
  double explained_variance = 0, covariance = 0, total_variance = 0;
  EffectShape shape;
};

struct GainInputs {
  const Units& units;
  const SetResiduals& set;
  const Indices& rows;  // the contrast's
  const SharedRegression& shared;
  std::vector<const double*> partners;     // columns that the unit may interact with
  std::vector<Span<const Index>> factors;  // the codes of those in the unit
};

ExplainedSquares explained_squares(const GainInputs& in, const UnitResiduals& left,
                                   const OmnibusPolicy& policy, const Context& context);

/// `weights` has the mean sampling weight of each contrast's rows. `neg_log10_p` is the unit's.
Gain join_gains(const std::vector<ExplainedSquares>& contrasts, const std::vector<double>& weights,
                double neg_log10_p, const OmnibusPolicy& policy);

}  // namespace tpcm::detail
