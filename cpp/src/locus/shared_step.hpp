// The test step for the loci of a large cohort, where a TestStep for each would cost most of the run.
//
// All tests of a locus share three passes over the rows, in single precision: to choose terms, to multiply
// them, and to take them out. Only the covariates' leverage is counted. docs/mathematics.md has the formulas.
#pragma once

#include "columns/columns.hpp"
#include "tpcm/test_step.hpp"

namespace tpcm::detail {

/// What the covariates leave of a locus's columns and of y.
struct LocusSums {
  Matrix<const double> gram;           // (columns, columns)
  Matrix<const double> on_covariates;  // (basis, columns): what they take
  Span<const double> with_y;           // each column's product with `residual`
  Span<const double> residual;         // y less its fit to the covariates and the rest of the genome
  Span<const double> left;             // and less the slopes that matter here
};

/// "y does not depend on `group`, given all else". Each list holds columns.
struct LocusHypothesis {
  Indices group;
  Indices own;    // those that xi is about: a row that lacks one does not count
  Indices given;  // those that m_G is fitted to, and that xi is orthogonal to
};

/// The columns whose functions may join a regression. They hold every hypothesis's `own`.
struct Factors {
  Indices paired;  // are squared, and multiplied with each other and with the covariates
  Indices bent;    // are only squared
};

class SharedStep {
 public:
  /// `basis` is orthonormal, and spans the covariates and the intercept. Terms are scored against xi on
  /// about `screening_rows` rows.
  SharedStep(const Response& response, Matrix<const double> covariates, Matrix<const double> basis,
             const TestOptions& options, Index screening_rows, const Context& context);

  /// Each hypothesis's xi is what the covariates leave of x times its column of `weights`.
  std::vector<TestResult> run(const Columns& x, const LocusSums& sums, const Factors& factors,
                              const std::vector<LocusHypothesis>& hypotheses, Matrix<const double> weights,
                              const Context& context) const;

  struct Impl;

 private:
  std::shared_ptr<const Impl> impl_;
};

}  // namespace tpcm::detail
