// Every tuning constant of the test step, with its reason. docs/mathematics.md has the formulas that they
// enter. The defaults are what the published error rates were measured with.
#pragma once

#include <algorithm>
#include <array>
#include <cmath>

#include "tpcm/array.hpp"

namespace tpcm {

/// A correlation that is both large enough to matter and clear of chance.
struct CorrelationThreshold {
  double least, standard_errors;

  double at(Index rows) const {
    return std::max(least, standard_errors / std::sqrt(static_cast<double>(rows)));
  }
};

struct Policy {
  // The shared regression, on the covariates and on the variables that m uses.

  /// Its columns number at most this share of the rows, since each costs a degree of freedom.
  double shared_share = 0.25;
  /// Past this many columns, it costs more time than it removes bias.
  Index max_shared = 600;
  /// No few candidates can stand in for a factor with many levels, so factors get more room.
  double factor_share = 0.5;
  Index max_shared_with_factors = 3000;
  /// A factor that still does not fit is reported, if its levels exceed this number and this share of the
  /// rows.
  Index reported_levels = 10;
  double reported_share = 0;
  /// The tower's error is in both residuals, and m_G holds it.
  bool regress_on_tower = true;
  /// Filled with a plain mean, a missing cause would leave its neighbours to stand in for it.
  bool impute = true;
  /// Pooled rows are not regressed on m_G, so what imputing adds to each column must stand in its place.
  bool regress_on_imputations = true;

  // Proxies: the columns outside a group that correlate with it most.

  /// Enough to span a marker's block of linkage disequilibrium.
  Index max_proxies = 64;
  /// A model of X need not notice a copy or monotone function of a column. One is sought among this many
  /// proxies, however weak: a steep function hardly correlates with its argument.
  Index copy_proxies = 4;
  /// Where a proxy as close as this is missing, the group could stand in for it, so that row is skipped.
  CorrelationThreshold close_proxy{0.1, 4};
  /// Unless it hardly matters to y: proxies are let be while the bias that they could add to the statistic
  /// sums to no more than this. Each one's effect is taken at `effect_margin` standard errors above what its
  /// rows show.
  double tolerated_bias = 0.25, effect_margin = 2;
  /// The first `min_guarded` other proxies always count, and up to `max_guarded` while few rows are lost.
  Index min_guarded = 2, max_guarded = 8;
  double max_skipped_share = 0.5;

  /// With no noise, the least misfit of both models is significant, so nothing is tested beside a column of
  /// which y is a function. It is one if, along that column, it turns at no more than this share of its
  /// steps; noise turns at two thirds of them. Among fewer than `function_steps` steps, no turn is allowed.
  double function_turns = 0.1;
  Index function_steps = 30;

  // Candidates: functions of other columns that may join one group's regression.

  /// Products are formed among this many leading variables, and as many covariates.
  Index max_paired = 12;
  /// m may ignore both factors of a product that matters. So in a table of up to this many columns, as many
  /// products of any two are offered too, if they go with y beyond chance. A test of m's own direction has no
  /// need of that.
  Index max_screened = 0;
  /// A product's distance from its mean goes with its factors', which finds factors that m does not use.
  Index max_scale_proxies = 4;
  CorrelationThreshold scale_proxy{0, 4};
  /// A column bends by its square, and by hinges at this quantile and at its mirror image.
  bool bend = true;
  double hinge_quantile = 0.3;
  /// A column with this share of 0, 1 and 2 holds codes. More than `max_paired` of those alone are taken for
  /// genotypes, which are neither bent nor multiplied with each other, since there that costs much power.
  double code_share = 0.97;
  /// False treats them as any other codes. A test of bends needs that, or it finds a neighbour's dominance.
  bool spare_genotypes = true;
  /// That share and the hinges need no more rows than about this.
  Index sampled_rows = 256;
  /// A candidate joins if it correlates with y's residual, or with xi's, by this many standard errors.
  double y_score = 2.5, xi_score = 2;
  /// Past 10,000 rows, a candidate that xi chooses also needs |corr with xi's residual| >= this. One that y
  /// chooses needs as much of y's residual, or a product of its two correlations that biases z as much. A
  /// weaker one moves z by under 0.1.
  double xi_correlation = 0.02;
  /// A candidate whose correlation is below this share of `xi_correlation` is not scored again until y
  /// chooses one, or until xi's sum of squares has fallen to this share.
  double contender_share = 0.5;
  /// Each one chosen for xi costs power, so xi chooses only once a score is this far beyond the largest that
  /// chance gives.
  double chance_margin = 0.2;
  /// Whether y too chooses only beyond that `chance_margin`. Each one that y chooses by chance takes about
  /// 6 / n of a slope's square, which least squares does not lose.
  bool y_waits = false;
  /// Each costs a degree of freedom, and a pass over the others.
  Index max_candidates = 16, rows_per_candidate = 10;

  // The variance.

  /// A row of more leverage bends the regression to itself, and counts almost as in the jackknife.
  double gross_leverage = 2.0 / 3;

  // The tails. `Tail::automatic` leaves the normal tail on any of the first four grounds.

  /// Below this share of the rarer class, the studentised sum is far from normal in both tails.
  double rare_class = 0.2;
  /// Nor is it normal if, in effect, fewer rows than this carry the variable.
  double few_carriers = 24;
  /// The most by which skewness may put the logarithm of the normal tail too low.
  double skew_tolerance = 0.1;
  /// Beyond this skewness the studentised sum is far from normal in both tails, as with a rare class.
  double lopsided = 0.5;
  /// A law of residuals never stands alone if their size goes with xi's by this many standard errors. That
  /// costs only caution, so little evidence is asked for.
  double uneven_score = 1;
  /// Where the other variables predict the size of xi by this many standard errors, that prediction joins the
  /// model of y's risk or noise. Else cases that cluster in the rows of large xi would pass for an effect.
  double size_score = 3;
  /// A fit's far tail cannot be checked, so no row's risk is taken for less than both of these: the second is
  /// a share of the average risk.
  double least_risk = 0.01, least_risk_share = 0.25;
  /// One law for all residuals would understate the variance of carriers in a noisy subgroup. So strata part
  /// at these multiples of the mean absolute residual, and hold enough rows to have a law of their own.
  std::array<double, 5> stratum_edges{0.35, 0.7, 1.4, 2.5, 5};
  Index stratum_rows = 50;
  /// The law of a sum is lumpy until its variance holds about this many jumps of its terms.
  double few_jumps = 6;
  /// With few carriers the observed lump then counts whole, as in Fisher's test. With more, this share of it
  /// counts at least, as in a mid-p-value: counting it whole would leave a fifth of the level used.
  double lump_share = 0.5;
  /// Squares beyond those that the observed sum explains show that the null law understates the variance.
  bool check_squares = true;

  // New fields come last, since programs may list the earlier ones in order.

  /// Whether columns bend by hinges too. A call has three values, so its square is all the bend that it
  /// needs.
  bool hinges = true;
  /// Candidates are scored against xi on a sample of the rows, in which `xi_correlation` is so many standard
  /// errors. Then only those that go with y by `xi_score` on all rows may join for y's sake.
  double screening_errors = 5;
  /// If least squares leaves less of a column, as of rounded percentages, the share is reported. 0 does not
  /// look for linear dependence at all.
  double nearly_dependent = 1e-3;
};

}  // namespace tpcm
