// Every tuning constant of the tests around a genome's leads and in its bins, with its reason.
#pragma once

#include "finemap/policy.hpp"
#include "signals/policy.hpp"
#include "tpcm/credible_sets.hpp"
#include "tpcm/policy.hpp"
#include "tpcm/signals.hpp"

namespace tpcm::detail {

struct LocusPolicy {
  // Leads.

  /// A lead must be as strong as chance makes about so many variants, and so many more for each clear cause.
  double chance_leads = 5, chance_leads_per_cause = 0.5;
  /// With few variants that would be any; below this |z| nothing can be found.
  double least_score = 1.5;
  /// The weaker leads, and the bins of one width, that are tested at most.
  Index max_leads = 4000, max_bins = 2000;
  /// A bend is sought if each call has so many carriers, and tested if its own |z| reaches `least_bend`.
  Index bend_carriers = 3;
  double least_bend = 2.5;

  // The neighbours that a lead's law is given.

  /// Its proxies are sought within so many places, and further while this share of those at the edge are
  /// linked.
  Index reach = 1000;
  double linked_share = 0.1;
  /// Its most correlated variants; and outside each wide set or bin, the nearest on each side and the most
  /// correlated.
  Index correlated = 128, flank = 16, linked = 24;
  CorrelationThreshold least_correlation{0.05, 3};
  /// So many variants of about its own marginal z are tried, wherever they lie.
  Index similar_scores = 200;
  /// Each predictor costs a degree of freedom.
  Index rows_per_predictor = 5;
  /// More rows barely improve the regression that imputes missing calls. Its ridge, for each variant per row,
  /// keeps copies apart.
  Index imputing_rows = 4096;
  double imputing_ridge = 0.1;
  /// So many rows show a correlation to 0.014, if they hold so many of the lead's carriers: one that is
  /// shared by chance adds 0.01.
  Index screening_rows = 5'000, screening_carriers = 96;

  // The sets.

  /// They take up to so many of the closest proxies, down to an r^2, and then also all variants within a
  /// distance that doubles from the first to the second number. That is enough at the density of an array.
  /// Where it leaves too little of the lead, both go on doubling.
  Index near_proxies = 96;
  double least_r_squared = 0.1;
  Index first_distance = 4, near_distance = 64;
  /// Beside a variant outside those sets with this r^2, they nearly always leave too little, and that is not
  /// measured.
  double widening_r_squared = 0.03;
  /// Least squares spares some sets their tests. They are made after all if the test that it spoke for falls
  /// short of a clear association's z by this much, since narrowing could then fail.
  double tolerated_shortfall = 0.7;
  /// The lead and its closest proxies are also tested alone.
  Index tested_alone = 4;

  // The adjustment.

  /// The law takes out every neighbour's slope. So the adjustment needs only the bends of the closest few,
  /// and of those whose heterozygotes stand out most; and the test step's constants of these names can spare
  /// work.
  Index offered_proxies = 4, offered_bends = 2, max_proxies = 12, max_candidates = 8;
  double xi_correlation = 0.05;
  /// A proxy's bend cannot reach that unless its r^2 with the tested variant is this much of the leftover.
  double offered_r_squared = 0.01;
  /// Beyond the flank, no function of a clear cause with a lower r^2 with the lead can bias its tests.
  double adjusted_r_squared = 0.001;
  /// y is fitted to at most so many functions of the covariates, which is all that matter of a dozen.
  Index covariate_terms = 48;

  // The tests of a bin as a set.

  /// A bin is tested if it is as strong as chance makes about so many, and so many more for each clear cause.
  double chance_bins = 1, chance_bins_per_cause = 0.05;
  /// Each burden counts the alleles up to one of these frequencies. Steps of about three keep one of them
  /// close to any threshold.
  std::array<double, 9> burden_frequencies{0.5, 0.05, 0.01, 3e-3, 1e-3, 3e-4, 1e-4, 3e-5, 1e-5};
  /// The variance component is tested in a ring of so many folds, and loses the pairs of rows within each.
  Index set_folds = 15;
  /// A bin is also given up to so many variants outside it whose expected squared effect is above the least,
  /// as those within a reach of each show it. That takes in a bin whose z^2 average two, and few by chance.
  Index possible_causes = 256, effect_reach = 32;
  double least_effect = 0.6;
  /// A larger bin is tested in parts, since the work grows as the cube of their size.
  Index max_set = 1024;

  // How the level is spent.

  /// Most effects of variants are additive, and a dominant one has a slope too.
  double bend_share = 0.15;
  /// Of a user's regressor, if there is one.
  double learned_share = 0.3;
  /// Of a bin's burdens and variance component: the first if its variants are all common, since one of those
  /// mostly stands out, and the second if they are all below the frequency.
  double set_share_if_common = 0.1, set_share_if_rare = 0.9, rare_frequency = 0.01;
  /// This share goes to the variants whose prediction from the others reaches this |z|.
  double promising = 3.5, promising_share = 0.75;

  SignalPolicy signals;
  FineMappingPolicy fine_mapping;
};

}  // namespace tpcm::detail
