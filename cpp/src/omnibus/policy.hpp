// The tuning constants of the default method for a table, each with its reason.
#pragma once

#include "finemap/policy.hpp"
#include "signals/policy.hpp"

namespace tpcm::detail {

struct OmnibusPolicy {
  /// The bend flattens at this many mean absolute deviations from the median: two standard deviations, if
  /// normal.
  double bend_width = 2.5;
  /// Rows times tests that are held at a time.
  Index entries_at_once = Index{1} << 22;

  // The weights of the directions.

  /// Before the other variables inform them: most effects have a slope, and the learned direction gets the
  /// rest.
  double slope_share = 0.7, bend_share = 0.12;
  /// That belief is worth so many variables, and the belief that signs are even so many for each sign.
  double prior_units = 1, prior_signs = 4;
  /// The variance of an effect's z; the weights matter for effects near the threshold of selection.
  double effect_variance = 9;
  /// Weaker units than the first so many add little, and would make the work grow as the square of their
  /// number.
  Index informing_units = 200;
  /// The weights hardly move after this many steps of EM.
  Index em_steps = 20;
  /// Scores that correlate by more could carry a variable's own noise into its weights.
  double related = 0.3;

  // The joint direction of a unit with many terms, and interactions with a treatment.

  /// The best of fewer terms is about as strong a test. The work grows as the square of their total.
  Index least_joint_terms = 5, max_joint_terms = 1000;
  /// A ring of so many folds keeps six sevenths of the pairs of rows.
  Index joint_folds = 7;
  /// The ridge penalty is this share of each column's sum of squares, times p / n. More would miss what a
  /// proxy leaves of a category.
  double joint_ridge = 0.1;
  /// The joint direction's share of the level, and that of all products with treatments.
  double joint_share = 0.3, interaction_share = 0.04;
  /// A treatment is any column that may modify an effect: one of two values, or an arm of a category of few,
  /// with so many rows on each side. The user names none.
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

inline constexpr OmnibusPolicy kOmnibusPolicy;

}  // namespace tpcm::detail
