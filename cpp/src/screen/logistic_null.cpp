// What the logistic score test takes from the covariates alone.
#include <numeric>

#include "screen/marginal.hpp"
#include "screen/subsets.hpp"
#include "stats/cholesky.hpp"

namespace tpcm::detail {
namespace {

/// A logistic regression on the cohort's basis B, whose log odds are B c.
class NullLogistic {
 public:
  struct Point {
    Dense coefficients;
    Vector risks;
    double loss;  // the negative log-likelihood, plus c' penalty c / 2
  };

  NullLogistic(const Cohort& cohort, double ridge, const Context& context)
      : y_(cohort.response.y),
        basis_(column_major(cohort.basis.data(), cohort.rows(), cohort.basis.cols())),
        intercept_(Dense::Zero(basis_.cols, 1)),
        penalty_(basis_.cols, basis_.cols),
        context_(context) {
    const auto n = static_cast<double>(y_.size);
    for (Index a = 0; a < basis_.cols; ++a) {
      for (Index i = 0; i < y_.size; ++i) intercept_(a, 0) += basis_(i, a);
    }
    // The ridge is for columns of variance one, and spares the intercept.
    for (Index b = 0; b < basis_.cols; ++b) {
      for (Index a = 0; a < basis_.cols; ++a) {
        penalty_(a, b) = ridge / n * ((a == b) - intercept_(a, 0) * intercept_(b, 0) / n);
      }
    }
  }

  /// The fit of the intercept alone.
  Point start() const {
    const double cases = std::accumulate(y_.begin(), y_.end(), 0.0);
    const double controls = static_cast<double>(y_.size) - cases;
    require(cases > 0 && controls > 0, "a logistic regression needs cases and controls");
    return at(Dense::Zero(basis_.cols, 1), std::log(cases / controls), intercept_);
  }

  /// The point from + size step.
  Point at(Dense from, double size, const Dense& step) const {
    for (Index a = 0; a < from.rows(); ++a) from(a, 0) += size * step(a, 0);
    Dense log_odds = Dense::Zero(y_.size, 1);
    add_product(basis_, view_of(from), 1, view_of(log_odds), context_);
    const double penalty = cross_product(from, product(penalty_, from, context_), context_)(0, 0);
    Point point{std::move(from), Vector(y_.size), penalty / 2};
    for (Index i = 0; i < y_.size; ++i) {
      const double eta = log_odds(i, 0), lesser_odds = std::exp(-std::abs(eta));
      point.risks[i] = (eta > 0 ? 1 : lesser_odds) / (1 + lesser_odds);
      point.loss += std::max(eta, 0.0) + std::log1p(lesser_odds) - y_[i] * eta;
    }
    return point;
  }

  /// Minus the gradient of the loss.
  Dense score(const Point& point) const {
    Dense residual(y_.size, 1), out = Dense::Zero(basis_.cols, 1);
    for (Index i = 0; i < y_.size; ++i) residual(i, 0) = y_[i] - point.risks[i];
    add_product(transposed(basis_), view_of(residual), 1, view_of(out), context_);
    add_product(view_of(penalty_), view_of(point.coefficients), -1, view_of(out), context_);
    return out;
  }

  const Dense& penalty() const { return penalty_; }

 private:
  Span<const double> y_;
  ConstDenseView basis_;
  Dense intercept_, penalty_;  // the first is the c with B c = 1
  const Context& context_;
};

/// The cohort's basis, with each row times the root of its variance.
Dense basis_weighted_by_risks(const Cohort& cohort, const Vector& risks) {
  std::vector<double> roots(cohort.rows());
  for (Index i = 0; i < cohort.rows(); ++i) roots[i] = std::sqrt(risks[i] * (1 - risks[i]));
  Dense weighted(cohort.rows(), cohort.basis.cols());
  for (Index a = 0; a < weighted.cols(); ++a) {
    for (Index i = 0; i < weighted.rows(); ++i) weighted(i, a) = cohort.basis(i, a) * roots[i];
  }
  return weighted;
}

void stratify_by_risk(const Cohort& cohort, const Vector& risks, Index n_strata, LogisticScan& scan) {
  const Index n = cohort.rows();
  std::vector<double> cumulative(n);
  for (Index i = 0; i < n; ++i) cumulative[i] = -risks[i];
  const Indices order = largest(cumulative, n);
  double total = 0;
  for (Index r = 0; r < n; ++r) cumulative[r] = total += risks[order[r]] * (1 - risks[order[r]]);
  for (Index stratum = 1, r = 0; stratum <= n_strata; ++stratum) {
    const double bound = static_cast<double>(stratum) / static_cast<double>(n_strata);
    const Index first = r;
    double sum = 0;
    for (; r < n && (stratum == n_strata || cumulative[r] / total < bound); ++r) {
      scan.samples.push_back(cohort.samples[order[r]]);
      sum += risks[order[r]];
    }
    if (r == first) continue;
    std::sort(scan.samples.begin() + first, scan.samples.end());
    scan.stratum_sizes.push_back(r - first);
    scan.stratum_risks.push_back(sum / static_cast<double>(r - first));
  }
}

}  // namespace

Vector fit_risks(const Cohort& cohort, const ScreenPolicy& policy, const Context& context) {
  constexpr int kMostNewtonSteps = 100;
  // For each row. A smaller gain is lost in the rounding of the loss, and a whole step then ends the fit.
  constexpr double kSettledGain = 1e-13, kShortestStep = 1e-6;
  const NullLogistic model(cohort, policy.risk_ridge, context);
  NullLogistic::Point point = model.start();
  for (int iteration = 0; iteration < kMostNewtonSteps; ++iteration) {
    Dense information = gram_matrix(basis_weighted_by_risks(cohort, point.risks), context);
    information += model.penalty();
    const Dense score = model.score(point), step = Cholesky(std::move(information), context).solve(score);
    const bool is_settled =
        cross_product(score, step, context)(0, 0) < kSettledGain * static_cast<double>(cohort.rows());
    NullLogistic::Point next = model.at(point.coefficients, 1, step);
    for (double size = 0.5; !is_settled && next.loss > point.loss && size > kShortestStep; size /= 2) {
      next = model.at(point.coefficients, size, step);
    }
    point = std::move(next);
    if (is_settled) break;
  }
  for (double& risk : point.risks) risk = std::clamp(risk, policy.least_risk, 1 - policy.least_risk);
  return point.risks;
}

LogisticScan prepare_logistic(const Cohort& cohort, Index n_samples, const ScreenPolicy& policy,
                              const Context& context) {
  require_indices(cohort.samples, n_samples, "samples");
  const Index n = cohort.rows(), k = cohort.basis.cols();
  const Vector risks = fit_risks(cohort, policy, context);
  Dense orthonormal = Dense::Zero(n, k);
  {
    const Dense weighted = basis_weighted_by_risks(cohort, risks);
    const Dense whitening = Cholesky(gram_matrix(weighted, context), context).inverse_lower();
    add_product(view_of(weighted), transposed(view_of(whitening)), 1, view_of(orthonormal), context);
  }
  Dense pearson(n, 1);
  std::vector<double> roots(n);
  for (Index i = 0; i < n; ++i) {
    roots[i] = std::sqrt(risks[i] * (1 - risks[i]));
    pearson(i, 0) = (cohort.response.y[i] - risks[i]) / roots[i];
  }
  // The ridge leaves a little of the residual along the covariates.
  const Dense along = cross_product(orthonormal, pearson, context);
  add_product(view_of(orthonormal), view_of(along), -1, view_of(pearson), context);

  LogisticScan scan;
  stratify_by_risk(cohort, risks, policy.risk_strata, scan);
  scan.variances.resize(n_samples);
  scan.weights.resize((1 + k) * n_samples);
  for (Index i = 0; i < n; ++i) {
    const Index sample = cohort.samples[i];
    if (cohort.response.y[i] == 1) scan.cases.push_back(sample);
    scan.variances[sample] = static_cast<float>(risks[i] * (1 - risks[i]));
    scan.weights[sample] = static_cast<float>(pearson(i, 0) * roots[i]);
    for (Index a = 0; a < k; ++a) {
      scan.weights[(1 + a) * n_samples + sample] = static_cast<float>(orthonormal(i, a) * roots[i]);
    }
  }
  return scan;
}

}  // namespace tpcm::detail
