#include "stats/regression.hpp"

namespace tpcm::detail {

Vector group_sums(const Vector& terms, const Indices& row_groups) {
  Vector sums = Vector::Zero(terms.size());
  for (Index i = 0; i < length(row_groups); ++i) sums[row_groups[i]] += terms[i];
  return sums;
}

SharedRegression::SharedRegression(const Response& y, const Dense& columns, Index covariates,
                                   const Context& context)
    : response(y), q(columns.rows(), columns.cols()), inverse_factor(inverse_gram_factor(columns, context)) {
  const Kernels& simd = kernels(context);
  const Index n = response.n;
  parallel_blocks(context, q.cols(), 24, [&](Index first, Index count, int) {
    const Dense weights = inverse_factor.block(first, 0, count, first + count).transpose();
    q.middleCols(first, count) = combine(columns, weights, simd);
  });
  leverage = Vector::Zero(q.rows());
  leverage.head(n).setConstant(1.0 / static_cast<double>(n));
  for (Index c = 0; c < q.cols(); ++c) leverage += q.col(c).cwiseAbs2();
  y_centred = response.y;
  centre(y_centred, n);
  y_residual = y_centred - combine(q, inner(q, y_centred, simd), simd);
  if (covariates == 0) return;
  if (response.kind == OutcomeKind::two_classes) {
    response.risk = logistic_fit(response, columns.leftCols(covariates), simd);
  } else {
    const Dense basis = q.leftCols(covariates);
    response.risk = combine(basis, inner(basis, y_residual.cwiseAbs(), simd), simd);
  }
}

Dense SharedRegression::own_basis(const Indices& own) const {
  Dense basis = gather(inverse_factor, own);
  for (Index c = 0; c < basis.cols(); ++c) {
    // Gram-Schmidt, whose second pass removes the rounding of the first.
    for (int pass = 0; pass < 2; ++pass) {
      for (Index k = 0; k < c; ++k) basis.col(c) -= basis.col(k).dot(basis.col(c)) * basis.col(k);
      basis.col(c).normalize();
    }
  }
  return basis;
}

Residuals::Residuals(const SharedRegression& shared, Dense own, const Projected& means, const Projected& xi)
    : leverage(shared.leverage), shared_(shared), own_(std::move(own)) {
  a = residual({shared.y_centred, shared.y_centred - shared.y_residual}) - residual(means);
  b = residual(xi);
  for (Index c = 0; c < own_.cols(); ++c) leverage -= own_.col(c).cwiseAbs2();
}

Vector Residuals::residual(const Projected& v) const {
  Vector left = v.column - v.projection;
  for (Index c = 0; c < own_.cols(); ++c) left += own_.col(c).dot(v.column) * own_.col(c);
  for (const Vector& direction : added_) left -= direction.dot(left) * direction;
  return left;
}

void Residuals::add(const Projected& v, double noise) {
  Vector left = residual(v);
  if (!(left.squaredNorm() > kSpanned * v.column.squaredNorm() + noise)) return;
  left.normalize();
  a -= left.dot(a) * left;
  b -= left.dot(b) * left;
  leverage += left.cwiseAbs2();
  added_.push_back(std::move(left));
}

Vector Residuals::group_leverage() const {
  const Indices& groups = shared_.response.row_groups;
  if (groups.empty()) return {};
  const Index n = length(groups);
  Vector total = Vector::Zero(b.size()), sums(b.size());
  const auto sum_with = [&](const double* column) {
    sums.setZero();
    for (Index i = 0; i < n; ++i) sums[groups[i]] += b[i] * column[i];
  };
  const auto add_squares = [&](const double* column, double weight) {
    sum_with(column);
    for (Index g = 0; g < n; ++g) total[g] += weight * sums[g] * sums[g];
  };
  add_squares(std::vector<double>(n, 1.0).data(), 1 / static_cast<double>(n));
  for (Index c = 0; c < shared_.q.cols(); ++c) add_squares(&shared_.q(0, c), 1);
  for (Index c = 0; c < own_.cols(); ++c) add_squares(&own_(0, c), -1);
  for (const Vector& direction : added_) add_squares(direction.data(), 1);
  sum_with(b.data());
  for (Index g = 0; g < n; ++g) total[g] = sums[g] > 0 ? total[g] / sums[g] : 0;
  return total;
}

void Residuals::refit_tower(const Projected& means, double noise) {
  const Vector left = residual(means);
  a += left;
  if (a.dot(left) > 0) add(means, noise);
}

void Residuals::add_candidates(const Pool& pool, Indices candidates, double floor, const Policy& policy,
                               const Kernels& simd) {
  // Projecting a few columns takes little longer than one, and the runners-up often come next.
  constexpr Index kProjectedAtOnce = 6;
  const double n = static_cast<double>(shared_.response.n);
  const Index rounds = std::min(policy.max_candidates, shared_.response.n / policy.rows_per_candidate);
  // A residual that groups of rows share correlates with a candidate by chance the more.
  const Indices& groups = shared_.response.row_groups;
  const auto grouped_squares = [&](const Vector& v) {
    return groups.empty() ? 0 : group_sums(v, groups).squaredNorm();
  };
  Indices ready;
  Dense columns, projections;
  bool y_chooses = !policy.y_waits, xi_chooses = false;
  for (Index round = 0; round < rounds; ++round) {
    const double a_squares = a.squaredNorm(), b_squares = b.squaredNorm();
    if (candidates.empty() || b_squares <= floor || a_squares == 0) return;
    // Correlations, in standard errors.
    Dense scores = pool.scores(candidates, a, b, simd).cwiseAbs();
    scores.row(0) *= std::sqrt(n / std::max(a_squares, grouped_squares(a)));
    scores.row(1) *= std::sqrt(n / std::max(b_squares, grouped_squares(b)));
    const double chance = std::sqrt(2 * std::log(2.0 * static_cast<double>(scores.cols())));
    y_chooses = y_chooses || scores.row(0).maxCoeff() > chance + policy.chance_margin;
    xi_chooses = xi_chooses || scores.row(1).maxCoeff() > chance + policy.chance_margin;
    // As multiples of their thresholds.
    scores.row(0) *= y_chooses ? 1 / policy.y_score : 0;
    scores.row(1) *= xi_chooses ? 1 / policy.xi_score : 0;
    std::vector<double> excess(candidates.size());
    for (Index c = 0; c < scores.cols(); ++c) excess[c] = std::max(scores(0, c), scores(1, c));
    const Indices order = largest(excess, kProjectedAtOnce);
    const Index best = order.front();
    if (!(excess[best] > 1)) return;

    if (std::find(ready.begin(), ready.end(), candidates[best]) == ready.end()) {
      ready.clear();
      for (const Index c : order) {
        if (excess[c] > 1) ready.push_back(candidates[c]);
      }
      columns = pool.columns(ready);
      projections = combine(shared_.q, inner(shared_.q, columns, simd), simd);
    }
    const Index place = std::find(ready.begin(), ready.end(), candidates[best]) - ready.begin();
    add({columns.col(place), projections.col(place)});
    candidates.erase(candidates.begin() + best);
  }
}

}  // namespace tpcm::detail
