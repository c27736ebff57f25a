// The studentised sum of residual products, for each group of a block.
#pragma once

#include <functional>

#include "stats/regression.hpp"

namespace tpcm::detail {

/// One hypothesis's columns of the scores, (n, 1) each. Neighbours that view the same means share work.
struct ScoreColumns {
  Matrix<const double> means, xi;
};

std::vector<ScoreColumns> columns_of_scores(const Scores& scores);

/// One test to make.
struct Design {
  Index column;                    // of the scores
  Indices left_out;                // the group's places in the shared regression
  Indices candidates;              // its terms in the pool
  bool xi_has_units_of_x = false;  // as a Hypothesis's
};

/// Is given what the adjustment leaves of y and of xi, for a column of the scores. It is called from any
/// thread.
using KeepResiduals = std::function<void(Index column, const Vector& of_y, const Vector& of_xi)>;

struct Rules {
  Adjust adjust;
  Pooling pooling;  // of adjusted rows; see Residuals::refit_tower
  Tail tail;
  const Policy& policy;
  /// Zeroes the rows of a column of xi that must not count. It is called from any thread.
  std::function<void(Index column, Eigen::Ref<Vector> xi)> skip_rows;
  KeepResiduals keep_residuals = {};
  bool doubts_even_noise = false;  // as the test step's
};

inline TestResult untested(Status status) { return {{NAN, 0, 0, 0, status, false}}; }

std::vector<TestResult> test_groups(const SharedRegression& shared, const std::vector<ScoreColumns>& scores,
                                    const std::vector<Design>& designs, const Pool& pool, const Rules& rules,
                                    const Context& context);

}  // namespace tpcm::detail
