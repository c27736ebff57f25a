// The one rule that joins the tests of a hypothesis in several directions: the weighted Simes rule.
#pragma once

#include <cmath>

#include "tpcm/signals.hpp"
#include "tpcm/test_step.hpp"

namespace tpcm::detail {

inline double z_or_nan(const GroupTest& test) { return test.status == Status::tested ? test.statistic : NAN; }

/// A one-sided test. One that was not made, for a reason that may hang on y, spends its weight all the same.
struct DirectionTest {
  Driver driver;
  double z;  // NaN if it was not made
  double weight;
};

struct Evidence {
  double neg_log10_p = 0;
  Driver driver = Driver::none;  // that of the least p over weight; `none` if no test was made
  Index test = -1;               // which that is
};

/// The tests of one hypothesis, whose weights sum to at most 1.
struct DirectionTests : std::vector<DirectionTest> {
  void add_two_sided(Driver driver, double z, double weight) {
    push_back({driver, z, weight / 2});
    push_back({driver, -z, weight / 2});
  }
  /// With the p-values in ascending order, the least p_k / (w_1 + ... + w_k).
  Evidence combine() const;
};

}  // namespace tpcm::detail
