// The default method for a table in memory: a p-value for each variable, and the signals.
//
// y's residual is tested against a slope, a bend and the direction that a regressor has learned; and, where X
// has them, against all of a unit's many terms at once, and its products with binary columns. The caller
// may bring a regressor and a law of X, or neither. docs/mathematics.md has the formulas.
#pragma once

#include <functional>

#include "tpcm/credible_sets.hpp"
#include "tpcm/hmm.hpp"
#include "tpcm/signals.hpp"
#include "tpcm/test_step.hpp"

namespace tpcm {

/// The test step's policy for directions that no regressor chose. More is offered to the adjustment, since
/// any direction may be tested; and then less of it may join by chance.
Policy omnibus_test_policy(Policy policy = {});

/// What multiplies the z of a learned direction that is pooled over a ring of folds. Their sums are
/// uncorrelated but not independent, which leaves the total a little too wide.
double learned_scale(Index folds);

struct OmnibusOptions {
  double alpha = 0.1;
  Correction correction = Correction::bh;
  Tail tail = Tail::automatic;
  Policy test = omnibus_test_policy();
};

/// A y of numbers or of two classes. Other kinds are parted into several, whose scores are uncorrelated under
/// the null.
struct Contrast {
  Response response;
  Span<const Index> rows = {};  // ascending; empty for all, as the first contrast must be
  /// False if the tower means hold y, as those of a survival time do. They are then not regressed on, and
  /// leads are sought with `marginal_residual` in the place of y.
  bool regresses_on_tower = true;
  Span<const double> marginal_residual = {};
};

/// A category with too many levels for a column each. Other variables are adjusted for all its levels, as
/// fixed effects, and it is tested along all at once. Its columns in `variables` are the indicators of a few
/// levels, which are also tested singly. Those may have been chosen by y, since they pay for a choice among
/// all.
struct Factor {
  Index variable;
  Span<const Index> codes;  // each row's level, from 0 up to the rows less one
};

struct Predictors {
  Variables variables;  // whose ids are 0, 1, ... in order
  Matrix<const double> covariates = {};
  /// The units that are tested, each a list of ids, which part the variables. Empty makes each one a unit.
  std::vector<Indices> groups = {};
  std::vector<Factor> factors = {};
  /// Variables that restate another in their unit, as the ranks of an ordered category's levels do.
  Indices restated = {};
};

/// (rows of a contrast, sets) each, by columns: as in `Scores`.
struct Towers {
  std::vector<double> means, xi;
};

struct Regressor {
  /// The towers of each contrast, for sets of units. A set lists its lead first, and then ever weaker
  /// proxies. The xi of a part of a set is a valid one for the set. Empty if there is no regressor.
  std::function<std::vector<Towers>(const std::vector<Indices>& sets)> towers;
  /// For each variable, how much the regressor rests on it: 0 if not at all.
  Span<const double> strength;
  /// 1 if it was fitted to other rows, and else the number of folds in its ring.
  Index folds = 1;
};

/// A variable's law in each of some rows, in one of three forms. A category's values are its levels' numbers.
struct VariableLaw {
  /// Normal; or with knots, a rising piecewise-linear function of that normal which is flat beyond them.
  std::vector<double> mean, sd, knot_latent, knot_values;
  /// Finitely many values, with masses (rows, values) by rows.
  std::vector<double> values, masses;
  /// Draws, (rows, draws) by rows.
  std::vector<double> draws;
};

struct LawsOnRows {
  Indices rows;
  std::vector<VariableLaw> laws;  // for each wanted variable of each query in turn
};

/// The laws of variables given all outside their group, on parts that hold each row once. No row's law should
/// have been fitted to that row. Empty takes a `LeaveOneOutNormal` of the columns.
using LawOfX = std::function<std::vector<LawsOnRows>(const std::vector<Query>& queries)>;

/// The share of y's variance that a unit explains given all others, with its interval. For several contrasts
/// it is the share of their summed squares.
struct Gain {
  double estimate = NAN, low = NAN, high = NAN;
};

/// How y moves with a variable given all others, about its mean effect: at some of its values, between which
/// it is straight, or for a category at the columns of some levels. It is empty for a unit of several
/// variables.
struct EffectShape {
  std::vector<double> at, effect, standard_error;
};

struct UnitTest {
  double neg_log10_p;
  Driver driver;     // `none` if no direction could be tested; the slope's status then says why
  TestResult slope;  // of its strongest column
  Index column;      // which that is
  Index contrast;    // in which it is strongest
  double leftover;   // the share of that column's variance that the law of X leaves, or least squares
  double learned;    // the z of the learned direction, or NaN
  Gain gain = {};
  EffectShape shape = {};  // in that contrast
};

struct OmnibusResult {
  std::vector<UnitTest> units;
  std::vector<Signal> signals;             // their leads and members are units
  std::vector<NestedTests> nested;         // from which `select_signals` gives those at another level
  Indices unadjusted_factors;              // as a TestStep's
  std::vector<CredibleSet> credible_sets;  // of `signals`; their members are units
  std::vector<WithheldSignal> withheld;    // the signals that have none
};

/// The callbacks are called on the calling thread alone.
OmnibusResult omnibus(const std::vector<Contrast>& contrasts, const Predictors& x,
                      const Regressor& regressor = {}, const LawOfX& law = {},
                      const OmnibusOptions& options = {}, const Context& context = {});

}  // namespace tpcm
