// The default method for a table in memory: a p-value for each variable, and the signals.
//
// y's residual is tested against a slope, a bend and the direction that a regressor has learned. The caller
// may bring a regressor and a law of X, or neither. docs/mathematics.md has the formulas.
#pragma once

#include <functional>

#include "tpcm/credible_sets.hpp"
#include "tpcm/hmm.hpp"
#include "tpcm/signals.hpp"
#include "tpcm/test_step.hpp"

namespace tpcm {

struct OmnibusPolicy {
  /// The bend flattens at this many mean absolute deviations from the median: two standard deviations, if
  /// normal.
  double bend_width = 2.5;
  /// Rows times tests that are held at a time.
  Index entries_at_once = Index{1} << 22;

  // The weights of the directions.

  /// Before the other variables are heard: most effects have a slope, and the learned direction gets the
  /// rest.
  double slope_share = 0.7, bend_share = 0.12;
  /// That belief is worth so many variables, and the belief that signs are even so many for each sign.
  double prior_groups = 1, prior_signs = 4;
  /// The variance of an effect's z; the weights matter for effects near the threshold of selection.
  double effect_variance = 9;
  /// Weaker groups than the first so many add little, and would make the work grow as the square of their
  /// number.
  Index top_groups = 200;
  /// The weights hardly move after this many steps of EM.
  Index em_steps = 20;
  /// Scores that correlate by more could carry a variable's own noise into its weights.
  double related = 0.3;

  // The joint direction of a unit with many terms, and interactions with a treatment.

  /// The best of fewer terms is about as strong a test. The work grows as the square of their total.
  Index least_joint_terms = 5, max_joint_terms = 1000;
  /// A ring of so many folds keeps six sevenths of the pairs of rows.
  Index joint_folds = 7;
  /// Of a column's sum of squares, for each column per row. More would miss what a proxy leaves of a
  /// category.
  double joint_ridge = 0.1;
  /// The joint direction's share of the level, and that of all products with treatments.
  double joint_share = 0.3, interaction_share = 0.04;
  /// A treatment is a column of two values, or an arm of a category of few, with so many rows on each side.
  Index max_treatments = 16, max_arms = 4, least_treated = 30;
  /// A product is tested if its plain z is this far beyond the largest that chance gives. A weaker one could
  /// not be found with its share.
  double interaction_margin = 0.7;

  // Leads.

  /// A variable with more of its variance left is tested alone: no set could raise its z by half.
  double enough_left = 0.5;
  /// If the adjustment leaves less of what the law of X left, the law missed a close proxy, as a shrunk one
  /// does with one tight pair in a wide table. The variable is then tested in sets.
  double least_adjusted_share = 0.2;
  /// Nor does it need sets if it is found alone at this share of the level.
  double found_alone_share = 0.1;
  /// A lead must be as strong as chance makes about so many variables, and so many more for each clear one.
  double chance_leads = 1, chance_leads_per_cause = 0.25;
  /// So many of the variables that the regressor rests on most lead too, since they may only interact.
  Index learned_leads = 4;
  /// The sets' shared regression starts with the clear associations. Unless all of X fits, it takes only this
  /// share of the rows, since little else can matter and each column costs a degree of freedom.
  double set_shared_share = 0.1;
  /// Of a lead with many levels or columns, the strongest so many are tested in its sets.
  Index lead_terms = 8;

  SignalPolicy signals;
  FineMappingPolicy fine_mapping;

  // Gains.

  /// The z of their intervals. A unit whose test does not reach it has an interval from zero.
  double interval_score = 1.96;
  /// A curve and a product count if they go with y by so many standard errors, since each adds noise.
  double gain_term_score = 3.5;
  /// A fit misses some of any shape but a straight line: straight pieces miss a twentieth of a sine. So an
  /// interval reaches higher by the first share of the gain beyond the slopes, and by the second of that
  /// which only the regressor finds.
  double missed_curve_share = 0.06, missed_share = 0.35;
};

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
  OmnibusPolicy policy;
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
