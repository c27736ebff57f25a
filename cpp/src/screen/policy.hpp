// Every tuning constant of the passes over a whole genome, with its reason.
#pragma once

#include "tpcm/policy.hpp"

namespace tpcm::detail {

struct ScreenPolicy {
  // The marginal test of two classes.

  /// It takes the saddlepoint tail from this |z| on, over so many strata of risk.
  double saddlepoint_from = 2;
  Index risk_strata = 16;
  /// Across a variant's range: an eighth of an allele is fine enough for the tail's shape.
  Index dosage_bins = 17;
  /// This slight ridge on the standardised covariates keeps their fit finite where one parts the classes.
  double risk_ridge = 0.01;
  /// No risk is nearer to 0 or 1, so that every row has a variance to divide by.
  double least_risk = 1e-6;

  // The lasso.

  /// It lets in about this many variants by chance, if none were linked. More cost power in the correction
  /// for multiplicity, and fewer lose weak signals. With few variants it stops at a |z| of `least_score`.
  double chance_entries = 30, least_score = 1.5;
  /// The residual's scale counts as at least this share of y's, so that an exact fit ends the lasso's path
  /// and the background's stepwise search.
  double least_noise = 0.05;
  /// The path also ends where the model grows too large to test.
  Index max_active = 2000, rows_per_active = 5;
  /// A scan adds at most this many variants, whose scores reach this share of the penalty, to save later
  /// scans.
  Index added_per_scan = 2000;
  double added_share = 0.8;
  /// Each step down the path is small enough for the last fit to be a good start.
  double path_step = 0.85;

  // The background.

  /// The polygenic term is fitted if, among so many probes, the mean chi-square of distant pairs exceeds 1 by
  /// this threshold. Its standard error is the root of 2 / pairs.
  Index probes = 256;
  CorrelationThreshold inflation{0.03, 6};
  /// Its work grows as the square of the markers, and this many span ancestry and a laboratory stock's
  /// haplotypes.
  Index markers = 2048;
  /// The likelihood is flat enough near its peak for this grid. Replicates of inbred lines reach its end.
  std::array<double, 8> heritabilities{0.02, 0.06, 0.15, 0.3, 0.5, 0.7, 0.85, 0.95};
  /// So many variants show the design effect of relatives to a few percent.
  Index design_effect_probes = 32;
  /// That may let in about so many false clear associations. A few do no harm, and a stricter bound loses
  /// true ones.
  double tolerated_false = 1;
  /// A Gram matrix is summed over runs of rows that take at most so much memory.
  Index gram_bytes = Index{1} << 25;
  /// Dosages that fill more blocks than this are read anew for each run, and never held whole.
  Index held_blocks = 8;

  // The mixed model. Each share is of one random effect and the noise together.

  std::array<double, 2> share_bounds{0.002, 0.98};
  double first_genetic_share = 0.25;
  /// In log odds, for each round. The tests hardly move within the last.
  std::array<double, 3> share_steps{1, 0.5, 0.25};

  // Relatives.

  /// KING's bound for the second degree.
  double least_kinship = 0.125 * M_SQRT1_2;
  /// With few variants the bound rises, until so many pairs for each sample pass it by chance.
  double chance_pairs = 0.01;
  /// A pair is dropped if its first variants, and then some more, are not so many standard errors above
  /// strangers'. That spares 97% and then 99.9% of the pairs, and loses hardly any of the first degree.
  double first_look_errors = 2, second_look_errors = 2.75;
  /// A family may grow to this size, or to that which leaves so many of them; with fewer, no variance is
  /// known well.
  Index family_size = 10, least_families = 100;
  /// If each sample seems to have more first-degree relatives, the pairs are too many to hold.
  double first_degree_relatives = 200;
};

}  // namespace tpcm::detail
