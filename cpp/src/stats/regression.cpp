#include "stats/regression.hpp"

#include "stats/cholesky.hpp"

namespace tpcm::detail {

namespace {

/// `columns` becomes columns times the transpose of a lower triangle, in place.
void multiply_by_triangle(Dense& columns, const Dense& lower, const Context& context) {
  constexpr Index kRows = 512, kColumns = 24;
  const Kernels& simd = kernels(context);
  std::vector<Dense> weights;
  for (Index first = 0; first < columns.cols(); first += kColumns) {
    const Index count = std::min(kColumns, columns.cols() - first);
    weights.push_back(lower.block(first, 0, count, first + count).transpose());
  }
  const Index panel = std::min(kRows, padded(ceil_div(columns.rows(), 8)));
  parallel_blocks(context, columns.rows(), panel, [&](Index row, Index rows, int) {
    const Dense before = columns.middleRows(row, rows);
    for (Index k = 0; k < length(weights); ++k)
      columns.block(row, k * kColumns, rows, weights[k].cols()) = combine(before, weights[k], simd);
  });
}

}  // namespace

SharedRegression::SharedRegression(const Response& y, Dense columns, Index covariates, const Context& context,
                                   const std::vector<Span<const Index>>& absorbed)
    : response(y), fixed_effects(absorbed, response.n, response.weights), q(std::move(columns)) {
  const Kernels& simd = kernels(context);
  const Index n = response.n;
  const bool has_classes = response.kind == OutcomeKind::two_classes;
  if (covariates > 0 && has_classes) response.risk = logistic_fit(response, q.leftCols(covariates), simd);
  leverage = Vector::Zero(q.rows());
  leverage.head(n).setConstant(1.0 / static_cast<double>(n));
  leverage = response.weights.scaled(response.weights.scaled(leverage));
  response.weights.recentre(q);
  if (!fixed_effects.empty()) {
    leverage.head(n) = fixed_effects.leverage();
    parallel_for(context, q.cols(), [&](Index c, int) { fixed_effects.add_fit(&q(0, c), -1, &q(0, c)); });
  }
  inverse_factor = inverse_gram_factor(q, context);
  multiply_by_triangle(q, inverse_factor, context);
  for (Index c = 0; c < q.cols(); ++c) leverage += q.col(c).cwiseAbs2();
  y_centred = response.y;
  response.weights.centre(y_centred);
  y_squares = y_centred.squaredNorm();
  fit_y(simd);
  if (covariates == 0 || has_classes) return;
  const Dense basis = q.leftCols(covariates);
  response.risk = combine(basis, inner(basis, y_residual.cwiseAbs(), simd), simd);
}

void SharedRegression::fit_y(const Kernels& simd) {
  y_fitted = project(y_centred, simd);
  y_residual = y_centred - y_fitted;
  y_scores = response.weights.scaled(y_residual);
}

Dense SharedRegression::project(const Dense& columns, const Kernels& simd) const {
  Dense fitted = combine(q, inner(q, columns, simd), simd);
  for (Index c = 0; c < columns.cols(); ++c) fixed_effects.add_fit(&columns(0, c), 1, &fitted(0, c));
  return fitted;
}

// With C = Q'T for the new columns T, L gains the rows (C', M), where M M' = T'T + ridge - C'C.
void SharedRegression::extend(Dense columns, const Context& context) {
  const Kernels& simd = kernels(context);
  const Index old = q.cols(), added = columns.cols();
  response.weights.recentre(columns);
  for (Index c = 0; c < added; ++c) fixed_effects.add_fit(&columns(0, c), -1, &columns(0, c));
  const Dense on_old = inner(q, columns, simd);
  Dense left = inner(columns, columns, simd) - cross_product(on_old, on_old, context);
  left.diagonal().array() += kRidge;
  const Dense corner = Cholesky(std::move(left), context).inverse_lower();
  columns -= combine(q, on_old, simd);
  multiply_by_triangle(columns, corner, context);

  Dense grown = Dense::Zero(old + added, old + added);
  grown.topLeftCorner(old, old) = inverse_factor;
  grown.bottomLeftCorner(added, old) =
      -product(corner, cross_product(on_old, inverse_factor, context), context);
  grown.bottomRightCorner(added, added) = corner;
  inverse_factor = std::move(grown);
  Dense both = large_matrix(q.rows(), old + added);
  both.leftCols(old) = q;
  both.rightCols(added) = columns;
  q = std::move(both);
  for (Index c = 0; c < added; ++c) leverage += columns.col(c).cwiseAbs2();
  fit_y(simd);
}

Dense SharedRegression::left_out_basis(const Indices& columns) const {
  Dense basis = gather(inverse_factor, columns);
  for (Index c = 0; c < basis.cols(); ++c) {
    // Gram-Schmidt, whose second pass removes the rounding of the first.
    for (int pass = 0; pass < 2; ++pass) {
      for (Index k = 0; k < c; ++k) basis.col(c) -= basis.col(k).dot(basis.col(c)) * basis.col(k);
      basis.col(c).normalize();
    }
  }
  return basis;
}

Vector SharedRegression::group_leverage(const Vector& b, const Eigen::Ref<const Dense>& left_out,
                                        const std::vector<Vector>& added) const {
  const RowGroups& groups = response.row_groups;
  if (groups.empty()) return {};
  // Several columns share each pass, whose scattered sums are slow.
  constexpr int kAtOnce = 4;
  std::vector<std::pair<const double*, double>> weighted;
  for (Index c = 0; c < q.cols(); ++c) weighted.emplace_back(&q(0, c), 1);
  for (Index c = 0; c < left_out.cols(); ++c) weighted.emplace_back(left_out.col(c).data(), -1);
  for (const Vector& direction : added) weighted.emplace_back(direction.data(), 1);
  while (weighted.size() % kAtOnce != 0) weighted.emplace_back(b.data(), 0);
  Vector total = groups.sums(b).cwiseAbs2() / static_cast<double>(response.n);
  Eigen::Array<double, kAtOnce, Eigen::Dynamic> sums(kAtOnce, groups.count);
  for (auto next = weighted.begin(); next != weighted.end(); next += kAtOnce) {
    const double *first = next[0].first, *second = next[1].first, *third = next[2].first,
                 *fourth = next[3].first;
    sums.setZero();
    for (Index k = 0; k < length(groups.rows); ++k) {
      const Index i = groups.rows[k];
      sums.col(groups.group[k]) += b[i] * Eigen::Array4d(first[i], second[i], third[i], fourth[i]);
    }
    for (int c = 0; c < kAtOnce; ++c) total.array() += next[c].second * sums.row(c).square().transpose();
  }
  const Vector squares = groups.sums(b.cwiseAbs2());
  // A group may lie within one level, or across several: its rows' leverages in the fixed effects are counted
  // alone, as they are in the variance of single rows.
  if (!fixed_effects.empty())
    total += groups.sums(fixed_effects.leverage().cwiseProduct(b.head(response.n).cwiseAbs2()));
  for (Index g = 0; g < groups.count; ++g) total[g] = squares[g] > 0 ? total[g] / squares[g] : 0;
  return total;
}

Projected ProjectedTerms::first_of(const Indices& terms) {
  constexpr std::size_t kKeptBatches = 12;
  const auto holder = [&](Index term) {
    return std::find_if(batches_.begin(), batches_.end(), [&](const Batch& batch) {
      return std::count(batch.terms.begin(), batch.terms.end(), term) > 0;
    });
  };
  if (holder(terms.front()) == batches_.end()) {
    Batch batch;
    for (const Index term : terms) {
      if (holder(term) == batches_.end()) batch.terms.push_back(term);
    }
    if (batches_.size() == kKeptBatches) batches_.pop_front();
    batch.columns = pool.columns(batch.terms);
    shared_.response.weights.recentre(batch.columns);
    batch.projections = shared_.project(batch.columns, simd_);
    batches_.push_back(std::move(batch));
  }
  const Batch& batch = *holder(terms.front());
  const Index place = std::find(batch.terms.begin(), batch.terms.end(), terms.front()) - batch.terms.begin();
  return {batch.columns.col(place), batch.projections.col(place)};
}

Residuals::Residuals(const SharedRegression& shared, const Eigen::Ref<const Dense>& left_out,
                     const Projected& means, const Projected& xi, const Kernels& simd)
    : leverage(shared.leverage), shared_(shared), left_out_(left_out), simd_(simd) {
  a = shared.y_residual - means.column + means.projection;
  if (left_out_.cols() > 0) restore_left_out_fit(shared.y_centred - means.column, a);
  b = residual(xi);
  for (Index c = 0; c < left_out_.cols(); ++c) leverage -= left_out_.col(c).cwiseAbs2();
}

void Residuals::restore_left_out_fit(const Eigen::Ref<const Vector>& v, Vector& left) const {
  Vector slopes(left_out_.cols()), fit(v.size());
  simd_.inner_products(left_out_.data(), left_out_.cols(), v.data(), 1, v.size(), slopes.data());
  simd_.combine_columns(left_out_.data(), left_out_.cols(), slopes.data(), 1, v.size(), fit.data());
  left += fit;
}

Vector Residuals::residual(const Projected& v) const {
  Vector left = v.column - v.projection;
  if (left_out_.cols() > 0) restore_left_out_fit(v.column, left);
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

void Residuals::refit_tower(const Projected& means, double noise) {
  const Vector left = residual(means);
  a += left;
  if (a.dot(left) > 0) add(means, noise);
}

Pool::Request Residuals::for_scores(const Indices& terms) {
  const SamplingWeights& weights = shared_.response.weights;
  if (weights.empty()) return {terms, a, b};
  return {terms, weighted_a_ = weights.scaled(a), weighted_b_ = weights.scaled(b)};
}

Dense Residuals::in_standard_errors(const Dense& products, const Pool::Request& scored) const {
  // A residual that groups of rows share correlates with a candidate by chance the more.
  const RowGroups& groups = shared_.response.row_groups;
  const auto standard_error = [&](const Vector& v) {
    const double between_rows = groups.sums(v).squaredNorm() - groups.take(v).squaredNorm();
    return std::sqrt((v.squaredNorm() + std::max(between_rows, 0.0)) /
                     static_cast<double>(shared_.response.n));
  };
  Dense scores = products.cwiseAbs();
  scores.row(0) /= standard_error(scored.a);
  scores.row(1) /= standard_error(scored.b);
  return scores;
}

Indices Residuals::add_candidates(ProjectedTerms& projected, Candidates offered, double floor,
                                  const Policy& policy, const Kernels& simd) {
  // On many shared columns, projecting a few candidates takes little longer than one, and the runners-up
  // often come next.
  const Index projected_at_once = std::clamp<Index>(shared_.q.cols() / 12, 1, 6);
  const Index n = shared_.response.n, rounds = std::min(policy.max_candidates, n / policy.rows_per_candidate);
  const double xi_score =
      std::max(policy.xi_score, policy.xi_correlation * std::sqrt(static_cast<double>(n)));
  Indices &candidates = offered.terms, contenders, joined;
  bool y_chooses = !policy.y_waits, xi_chooses = false;
  double squares_when_all_were_scored = 0;
  for (Index round = 0; round < rounds; ++round) {
    const double b_squares = b.squaredNorm();
    if (candidates.empty() || b_squares <= floor || a.squaredNorm() == 0) break;
    const bool may_narrow = xi_score > policy.xi_score && !y_chooses;
    if (round == 0 || !may_narrow || b_squares < policy.contender_share * squares_when_all_were_scored) {
      contenders = candidates;
      squares_when_all_were_scored = b_squares;
    }
    if (contenders.empty()) break;
    const Pool::Request scored = for_scores(contenders);
    Dense scores =
        in_standard_errors(round == 0 ? offered.products : projected.pool.scores({scored}, simd)[0], scored);
    const double chance = std::sqrt(2 * std::log(2.0 * static_cast<double>(candidates.size())));
    y_chooses = y_chooses || scores.row(0).maxCoeff() > chance + policy.chance_margin;
    xi_chooses = xi_chooses || scores.row(1).maxCoeff() > chance + policy.chance_margin;
    for (Index c = 0; c < scores.cols(); ++c) {
      const bool moves_statistic = scores(0, c) * scores(1, c) > policy.y_score * xi_score;
      if (!moves_statistic && scores(0, c) <= xi_score) scores(0, c) = 0;
    }
    // As multiples of their thresholds.
    scores.row(0) *= y_chooses ? 1 / policy.y_score : 0;
    scores.row(1) *= xi_chooses ? 1 / xi_score : 0;
    std::vector<double> excess(contenders.size());
    for (Index c = 0; c < scores.cols(); ++c) excess[c] = std::max(scores(0, c), scores(1, c));
    const Indices order = largest(excess, projected_at_once);
    if (!(excess[order.front()] > 1)) break;

    const Index best = contenders[order.front()];
    Indices joining;
    for (const Index c : order) {
      if (excess[c] > 1) joining.push_back(contenders[c]);
    }
    add(projected.first_of(joining));
    joined.push_back(best);
    candidates.erase(std::find(candidates.begin(), candidates.end(), best));
    Indices close;
    for (Index c = 0; c < length(contenders); ++c) {
      if (contenders[c] != best && excess[c] > policy.contender_share) close.push_back(contenders[c]);
    }
    contenders = std::move(close);
  }
  return joined;
}

}  // namespace tpcm::detail
