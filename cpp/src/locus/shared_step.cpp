#include "locus/adjustment.hpp"
#include "stats/proxies.hpp"
#include "stats/statistic.hpp"

namespace tpcm::detail {
namespace {

/// With less than this share of the squares that it was computed from, a residual may owe much to rounding.
constexpr double kSingleRounding = 1e-10;
/// With less of its sum of squares left, the terms determine xi up to their ridge.
constexpr double kSpannedByTerms = 1e-4;

void check(const LocusRun& run, const Matrix<const double>& weights) {
  const Index n = run.step.shared.response.n, m = run.x.cols();
  require(run.x.rows() == n, "the locus has ", run.x.rows(), " rows, and y ", n);
  require_shape(run.sums.gram, m, m, "the Gram matrix");
  require_shape(run.sums.on_covariates, run.step.basis.cols(), m, "the products with the covariates");
  require_size(run.sums.with_y, m, "the products with y");
  require_size(run.sums.residual, n, "the residual");
  require_size(run.sums.left, n, "what is left");
  require_shape(weights, m, length(run.hypotheses), "the weights");
  const Indices offered = run.offered();
  require_indices(offered, m, "the factors");
  for (const LocusHypothesis& hypothesis : run.hypotheses) {
    require_indices(hypothesis.group, m, "a group");
    require_indices(hypothesis.given, m, "the given columns");
    for (const Index j : hypothesis.own)
      require(holds(offered, j), "column ", j, " is not among the factors");
  }
}

Singles directions(const LocusRun& run, const Matrix<const double>& weights, const Kernels& simd) {
  Eigen::MatrixXf on_basis(run.step.basis.cols(), weights.cols);
  for (Index c = 0; c < on_basis.rows(); ++c) {
    for (Index k = 0; k < weights.cols; ++k) {
      double sum = 0;
      for (Index j = 0; j < weights.rows; ++j) sum += run.sums.on_covariates(c, j) * weights(j, k);
      on_basis(c, k) = static_cast<float>(-sum);
    }
  }
  Singles xi = run.x.combine(weights, simd);
  each_strip(run.x.rows(), [&](Index first, Index count) {
    add_combined(run.step.basis.from(first), on_basis.data(), count, xi.from(first), simd);
  });
  return xi;
}

}  // namespace

Vector LocusRun::on_covariates(Index j) const {
  Vector products(sums.on_covariates.rows);
  for (Index c = 0; c < products.size(); ++c) products[c] = sums.on_covariates(c, j);
  return products;
}

Indices LocusRun::offered() const {
  Indices both = factors.paired;
  both.insert(both.end(), factors.bent.begin(), factors.bent.end());
  return both;
}

SharedStep::SharedStep(const Response& response, Matrix<const double> covariates, Matrix<const double> basis,
                       const TestOptions& options, Index screening_rows, const Context& context) {
  const Index n = response.y.size;
  require_rows(response.y);
  require_shape(covariates, n, covariates.cols, "the covariates");
  require_shape(basis, n, basis.cols, "the basis");
  require(screening_rows >= 1, "terms must be screened on some rows");
  Dense standard = standardised(covariates, "the covariates", context);
  SharedRegression shared(response, standard, covariates.cols, context);
  standard *= std::sqrt(static_cast<double>(n));
  Vector basis_means = Vector::Zero(basis.cols), y = without_copies(shared.response);
  for (Index c = 0; c < basis.cols; ++c) {
    for (Index i = 0; i < n; ++i) basis_means[c] += basis(i, c) / static_cast<double>(n);
  }
  Singles scaled(Matrix<const double>{standard.data(), n, standard.cols(), 1, standard.rows()});
  impl_ = std::make_shared<Impl>(Impl{options, screening_rows, std::move(shared), std::move(scaled),
                                      Singles(basis), std::move(basis_means), std::move(y)});
}

std::vector<TestResult> SharedStep::run(const Columns& x, const LocusSums& sums, const Factors& factors,
                                        const std::vector<LocusHypothesis>& hypotheses,
                                        Matrix<const double> weights, const Context& context) const {
  const LocusRun run{*impl_, x, sums, factors, hypotheses, context};
  check(run, weights);
  const Kernels& simd = kernels(context);
  const Index n = x.rows(), count = length(hypotheses);
  const auto column = [&](const Singles& of, Index k) {
    return Eigen::Map<Eigen::VectorXf>(of.col(k), padded(n));
  };

  const Singles xi = directions(run, weights, simd);
  const std::vector<Verdict> verdicts = guard_locus(run);
  bool has_skipped_rows = false;
  std::vector<double> floors(count);
  for (Index k = 0; k < count; ++k) {
    for (const Index row : verdicts[k].skipped_rows) xi.col(k)[row] = 0;
    has_skipped_rows = has_skipped_rows || !verdicts[k].skipped_rows.empty();
    floors[k] = kSpannedByTerms * column(xi, k).squaredNorm();
  }
  for (Index j = 0; j < x.cols(); ++j) {
    const double rounding = kSingleRounding * run.raw_squares(j);
    for (Index k = 0; k < count; ++k) floors[k] += weights(j, k) * weights(j, k) * rounding;
  }
  const Singles of_y = take_out(run, choose_terms(run, xi), has_skipped_rows, xi);

  const double y_floor = kSingleRounding * Eigen::Map<const Vector>(sums.residual.data, n).squaredNorm();
  std::vector<TestResult> results;
  for (Index k = 0; k < count; ++k) {
    poll(context);
    Status status = verdicts[k].status;
    if (!(column(xi, k).squaredNorm() > floors[k])) status = Status::collinear;
    if (status == Status::tested && !(column(of_y, k).squaredNorm() > y_floor)) status = Status::no_residual;
    results.push_back(status == Status::tested
                          ? test_residuals(impl_->shared, column(of_y, k).cast<double>(),
                                           column(xi, k).cast<double>(), impl_->options, simd)
                          : untested(status));
    if (results[k].status == Status::tested) results[k].rows = n - length(verdicts[k].skipped_rows);
  }
  return results;
}

}  // namespace tpcm::detail
