// The whole test step: from towers on held-out rows to guarded, adjusted statistics with safe tails.
//
// One TestStep serves one response on fixed rows. Its tests come in blocks, which may be a whole table or a
// window of a genome. docs/mathematics.md has the formulas.
#pragma once

#include <memory>
#include <vector>

#include "tpcm/policy.hpp"
#include "tpcm/statistics.hpp"

namespace tpcm {

/// The kind of y, which decides the null law of its residuals.
enum class OutcomeKind { quantitative, two_classes };

struct Response {
  Span<const double> y;  // two classes are 0 and 1
  OutcomeKind kind;
  /// Rows with one number, from 0 up to n - 1, are dependent. Empty if all rows are independent.
  Span<const Index> row_groups = {};
  /// Positive sampling weights, of any scale; empty if all are equal. The adjustment is then weighted least
  /// squares, and the variance that of a survey.
  Span<const double> weights = {};
};

/// Variables of X on the test rows. A categorical one has a run of columns, one indicator for each level.
struct Variables {
  /// (n, columns), with NaN for missing.
  Matrix<const double> values;
  /// The variable of each column: any number from 0 up, which means the same in every block.
  Span<const Index> ids;
  /// The mean of each missing entry given the rest of its row, column by column. If this is empty, each
  /// takes its column's mean.
  Span<const double> imputed;
};

/// What all tests condition on.
struct Conditioning {
  /// (n, c), with nothing missing.
  Matrix<const double> covariates;
  /// The variables that m uses, and perhaps others. Of those, factors are adjusted for too.
  Variables inputs;
  /// For each column of `inputs`, how much m rests on its variable: 0 if not at all.
  Span<const double> strength;
  /// Factors with too many levels for indicators, as a code in 0..n - 1 for each row. They are adjusted for
  /// as fixed effects.
  std::vector<Span<const Index>> absorbed = {};
};

/// Where the rows' regressors were fitted.
enum class Pooling {
  none,     // one regressor, on other rows
  crossed,  // each fold's on all other folds, so that m_G holds the y of the rows that it would be fitted to
  cyclic    // each fold's on some others, and no two folds' on each other
};

struct TestOptions {
  /// False regresses the residuals on the covariates alone, and with none gives the published statistic.
  bool adjust = true;
  Pooling pooling = Pooling::none;
  Tail tail = Tail::automatic;
  Policy policy;
};

/// "y does not depend on `group`, given all else". Both lists hold ids of variables in the block.
struct Hypothesis {
  Indices group;
  Indices used;  // those that xi depends on; with none, the status is `unused`
  /// True for a slope or a bend; false if xi is a difference of predictions, which is rounding where it is
  /// tiny beside them.
  bool xi_has_units_of_x = false;
};

/// (n, hypotheses) each. If they come from draws, the two must come from separate ones.
struct Scores {
  Matrix<const double> means;  // m_G, which predicts y from outside the group
  Matrix<const double> xi;     // the direction tested, with mean zero given all outside the group: m - m_G
};

struct TestResult : GroupTest {
  /// The rows that count: all but those where the group or a close proxy is missing.
  Index rows = 0;
  /// The id of the proxy whose gaps cost most rows, or -1.
  Index gappiest_proxy = -1;
  /// The standard error of the slope, estimate / xi_variance, with no null assumed.
  double slope_error = 0;
  /// What least squares on the other columns leaves of the variance of the used ones, if that is next to
  /// nothing; else NaN.
  double linear_leftover = NAN;
};

class TestStep {
 public:
  /// Chooses and factorises the shared regression. It keeps no view of its arguments.
  TestStep(const Response& response, const Conditioning& given, const TestOptions& options = {},
           const Context& context = {});
  /// Copies share the factorisation, and moving copies.
  TestStep(const TestStep&) = default;
  TestStep& operator=(const TestStep&) = default;

  /// One result for each hypothesis. `block` holds their groups, and the variables that may stand in for
  /// them.
  std::vector<TestResult> run(const Variables& block, const std::vector<Hypothesis>& hypotheses,
                              const Scores& scores, const Context& context = {}) const;

  /// The factors that m uses and that have too many levels to adjust for. Their proxies may be found falsely.
  const Indices& unadjusted_factors() const;

  struct Impl;  // opaque

 private:
  std::shared_ptr<const Impl> impl_;
};

/// The two guards that need no y, for tests of other kinds.
struct Guarded {
  /// Whether each used column is constant, a monotone function of a column outside the group, or a linear
  /// function of several.
  bool determined;
  /// Ascending: the rows in which a close proxy is missing, and which must not count.
  Indices skipped_rows;
};

std::vector<Guarded> guard(const Variables& block, Matrix<const double> covariates,
                           const std::vector<Hypothesis>& hypotheses, const Policy& policy = {},
                           const Context& context = {});

}  // namespace tpcm
