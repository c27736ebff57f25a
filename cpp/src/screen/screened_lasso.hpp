// A lasso on all variants, which holds only those that come near its penalty.
#pragma once

#include "columns/panel.hpp"
#include "screen/policy.hpp"

namespace tpcm::detail {

struct GenomeLasso {
  Indices places;                // of the variants in the fit, ascending
  std::vector<double> beta;      // their effects, for one standard deviation
  std::vector<double> marginal;  // every variant's absolute score before the fit
  Index scans;
  bool converged;
};

/// The caller scans the files with `weights` and passes the scores to `refit`, until no variant outside the
/// fit breaks the optimality conditions. So one pass can serve many traits or folds.
///
/// The penalty is a multiple of the residual's scale, as in the scaled lasso, so nothing is cross-validated.
class ScreenedLasso {
 public:
  /// `basis` has orthonormal columns that span the covariates and the intercept. It and what `panel` points
  /// to must outlive this.
  ScreenedLasso(const Panel& panel, Span<const Index> samples, Span<const double> y,
                Matrix<const double> basis, const ScreenPolicy& policy, const Context& context);

  /// For all samples of the files.
  std::vector<double> weights() const;
  /// From each standardised variant times those weights. False if the fit stands.
  bool refit(Span<const double> scores, const Context& context);
  GenomeLasso result(const Context& context) const;

 private:
  struct Fit {
    double penalty;
    std::vector<double> beta, residual;  // of the working variants, and of y at variance one
    bool converged;
  };

  void add_to_working_set(const Indices& places);
  bool is_too_large(const Fit& fit) const;
  /// The first fit that is too large or whose penalty is at its target, from the present beta and `penalty`
  /// on. The penalty falls by at most the factor `step` at a time.
  Fit descend(const Stored& working, double penalty, double step, const Context& context) const;
  /// The first of the working variants that equals the k-th in every sample.
  Index first_copy(Index k, const Context& context) const;

  Panel panel_;
  Indices samples_;
  Matrix<const double> basis_;
  ScreenPolicy policy_;
  std::vector<double> y_;  // less its fit on the covariates, over `unit_`
  double unit_;
  double target_;    // the penalty for a residual of variance one
  Indices working_;  // in genome order, since coordinate descent moves neighbours together
  Fit fit_;
  std::vector<double> marginal_;
  Index scans_ = 0;
  bool was_too_large_ = false;
};

}  // namespace tpcm::detail
