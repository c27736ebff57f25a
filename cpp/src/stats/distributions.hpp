// Tails and quantiles on the scale of -log10 p, which stays finite where p underflows.
#pragma once

#include "tpcm/statistics.hpp"

namespace tpcm::detail {

/// The z whose upper normal tail that is, and 0 for any p from one half up.
double normal_score(double neg_log10_p);
/// The |z| of a two-sided p-value.
double two_sided_score(double neg_log10_p);
/// The |z| that chance gives to about so many of so many variables.
double chance_score(double count, Index variables);
/// The upper tail of a chi-square.
double neg_log10_chi_square(double square, Index freedom);
/// Both tails of Student's t.
double neg_log10_student(double t, double freedom);

}  // namespace tpcm::detail
