// The normal quantile and Student's tail.
#pragma once

namespace tpcm::detail {

/// The z that a standard normal variable exceeds with this probability.
double z_of_upper_tail(double probability);

/// -log10 of the two-sided p-value of Student's t, also where that is below the range of doubles.
double neg_log10_student(double t, double freedom);

}  // namespace tpcm::detail
