// Each variant's association with a trait, given the covariates alone.
//
// A scan is prepared once, and then tests block after block. It is plain data, so that it can be sent to
// other processes. In a test, `stored` holds all variants of `block`.
#pragma once

#include "columns/cohort.hpp"
#include "columns/panel.hpp"
#include "screen/policy.hpp"

namespace tpcm::detail {

/// With less of its sum of squares left, the covariates determine a variant up to the scores' single
/// precision.
constexpr double kDeterminedByCovariates = 1e-5;

/// The first three are NaN where the covariates determine the variant.
struct MarginalTest {
  double beta = NAN;  // for one copy of the allele that the files count
  double standard_error = NAN;
  double neg_log10_p = NAN;
  double n_cases = NAN;  // with a call; NaN for a quantitative trait
};

/// Each of several y on a variant and the covariates, over the samples that have its call.
struct LeastSquaresScan {
  Index rows, n_covariates;  // the intercept is one of them
  /// (samples of the files, covariates + traits) by rows, and zero outside the cohort: the covariates' basis,
  /// and each y's residual at length one.
  std::vector<double> columns;
  std::vector<float> weights;  // the transpose of those
  std::vector<double> units;   // the lengths of the residuals
};

/// `y` is (rows, traits), and stands in for the cohort's.
LeastSquaresScan prepare_least_squares(const Cohort& cohort, Matrix<const double> y, Index n_samples);

/// (variants, traits), by rows. `seen` is how many of the cohort have each variant's call.
std::vector<MarginalTest> test_marginally(const LeastSquaresScan& scan, const Panel& block,
                                          const Stored& stored, Span<const Index> seen,
                                          const Context& context);

/// Each row's chance of being a case, by a logistic regression on the covariates.
Vector fit_risks(const Cohort& cohort, const ScreenPolicy& policy, const Context& context);

/// The logistic score test, with the saddlepoint tail (Dey et al. 2017). A missing call takes the variant's
/// mean.
struct LogisticScan {
  /// The cohort, stratum by stratum. A stratum has rows of like risk, and an equal part of the variance, so
  /// high risks are parted finely.
  Indices samples, stratum_sizes;
  std::vector<double> stratum_risks;
  Indices cases;
  /// For each sample of the files, risk (1 - risk); zero outside the cohort.
  std::vector<float> variances;
  /// (1 + covariates, samples of the files) by rows: y's residual, and then the covariates, orthonormal in
  /// the metric of the variances and multiplied by them.
  std::vector<float> weights;
};

LogisticScan prepare_logistic(const Cohort& cohort, Index n_samples, const ScreenPolicy& policy,
                              const Context& context);

std::vector<MarginalTest> test_marginally(const LogisticScan& scan, const Panel& block, const Stored& stored,
                                          const ScreenPolicy& policy, const Context& context);

}  // namespace tpcm::detail
