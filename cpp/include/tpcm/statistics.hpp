// The parts of a test, for callers who choose each regressor themselves. test_step.hpp has the whole.
#pragma once

#include <cstdint>
#include <memory>
#include <vector>

#include "tpcm/array.hpp"
#include "tpcm/context.hpp"

namespace tpcm {

enum class Tail { automatic, normal, saddlepoint };

enum class Status {
  tested,
  unused,      // the regressor does not depend on the group
  collinear,   // the other variables determine all that it takes from the group
  no_residual  // the other variables determine y
};

/// What both residuals are regressed on before they are multiplied.
enum class Adjust {
  none,    // nothing, not even the covariates: the published test
  shared,  // an intercept, and the shared columns that are not the group's own
  // Those, and the candidates that either residual still correlates with. This is the most for rows that are
  // pooled over folds: each fold's tower means were fitted to the others' y, and must not be regressed on.
  cross_fitted,
  full  // those, and the group's tower mean
};

struct GroupTest {
  /// Standard normal under the null, so the p-value is its upper tail. NaN unless tested.
  double statistic;
  /// The mean residual product and its standard error.
  double estimate, standard_error;
  /// The mean square of what is left of xi; estimate / xi_variance is the slope of y on it.
  double xi_variance;
  Status status;
  bool saddlepoint;
};

struct GroupDesign {
  Indices own;         // shared columns that belong to the group
  Indices candidates;  // columns of the pool; each must be a function of the variables outside the group
};

/// The residual-product tests of one response. The shared columns are factorised once, for all groups.
class ResidualTest {
 public:
  /// `shared` is (n, q), with `covariates` covariates first; its columns may be collinear, and
  /// number at most 4,000. A y of zeros and
  /// ones is taken as two classes.
  ResidualTest(Span<const double> y, Matrix<const double> shared, Index covariates,
               const Context& context = {});
  /// Copies share the factorisation, and moving copies.
  ResidualTest(const ResidualTest&) = default;
  ResidualTest& operator=(const ResidualTest&) = default;

  /// One test for each column of `means` (m_G) and `xi` (m - m_G). If the tower is a Monte Carlo one, the
  /// two must come from separate draws. `designs` has one entry a group, or none.
  std::vector<GroupTest> run(Matrix<const double> means, Matrix<const double> xi,
                             const std::vector<GroupDesign>& designs, Matrix<const double> pool,
                             Adjust adjust, Tail tail, const Context& context = {}) const;

  struct Impl;  // opaque

 private:
  std::shared_ptr<const Impl> impl_;
};

/// out(j, c) = the correlation of columns j and columns[c] of x; 0 if either is constant.
void correlations(Matrix<const double> x, Span<const Index> columns, Matrix<double> out,
                  const Context& context = {});

/// -log10 of the upper normal tail; finite for any finite z.
double neg_log10_pvalue(double z);

/// The holdout randomisation test's view of one variable: each row's loss is `changes(i, l)` above the
/// observed one with probability `masses(i, l)`.
struct LossTable {
  Matrix<const double> changes, masses;
};

struct Exceedances {
  Index count, draws;  // draws whose total loss was at most the observed one, and draws made
};

/// Makes `draws` draws, or stops at the one that brings the count to `stop_at` (0 never stops).
Exceedances resample_losses(const LossTable& table, Index draws, Index stop_at, std::uint64_t seed,
                            const Context& context = {});

/// The z whose upper normal tail approximates the share of such draws; NaN if no row's loss varies.
/// Draws that tie with the observed total count about half.
double loss_statistic(const LossTable& table, Tail tail, const Context& context = {});

}  // namespace tpcm
