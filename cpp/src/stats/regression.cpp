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

/// Calls work(first, count) for runs of rows, of which a few columns stay in the first cache.
template <class Work>
void each_run(Index rows, const Work& work) {
  constexpr Index kRun = 512;
  for (Index first = 0; first < rows; first += kRun) work(first, std::min(kRun, rows - first));
}

void add_squares(const Eigen::Ref<const Dense>& columns, double sign, Vector& to) {
  each_run(to.size(), [&](Index first, Index count) {
    for (Index c = 0; c < columns.cols(); ++c)
      to.segment(first, count) += sign * columns.col(c).segment(first, count).cwiseAbs2();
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
  add_squares(q, 1, leverage);
  y_centred = response.y;
  response.weights.centre(y_centred);
  y_squares = y_centred.squaredNorm();
  fit_y(simd);
  if (covariates == 0 || has_classes) return;
  const Vector sizes = y_residual.cwiseAbs();
  Vector slopes(covariates);
  simd.inner_products(q.data(), covariates, sizes.data(), 1, q.rows(), slopes.data());
  response.risk = combine(q, slopes, simd);
}

void SharedRegression::fit_y(const Kernels& simd) {
  Dense left = y_centred;
  y_on_q = residualise(left, simd);
  y_residual = left;
  y_scores = response.weights.scaled(y_residual);
}

Dense SharedRegression::residualise(Dense& columns, const Kernels& simd, const Dense& basis) const {
  const Index count = columns.cols() - basis.cols();
  Dense on_q(q.cols(), count), weights(q.cols(), columns.cols());
  simd.inner_products(q.data(), q.cols(), columns.data(), count, q.rows(), on_q.data());
  for (Index c = 0; c < count; ++c) fixed_effects.add_fit(&columns(0, c), -1, &columns(0, c));
  weights.leftCols(count) = -on_q;
  if (basis.cols() > 0) weights.rightCols(basis.cols()) = basis;
  simd.combine_columns(q.data(), q.cols(), weights.data(), weights.cols(), q.rows(), count, columns.data());
  return on_q;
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
  q.conservativeResize(Eigen::NoChange, old + added);
  q.rightCols(added) = columns;
  add_squares(columns, 1, leverage);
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

const ProjectedTerms::Batch* ProjectedTerms::holder(Index term) const {
  for (const Batch& batch : batches_) {
    if (std::count(batch.terms.begin(), batch.terms.end(), term) > 0) return &batch;
  }
  return nullptr;
}

void ProjectedTerms::prepare(const Indices& terms) {
  constexpr std::size_t kKeptBatches = 12;
  Batch batch;
  for (const Index term : ascending(terms)) {
    if (!holder(term)) batch.terms.push_back(term);
  }
  if (batch.terms.empty()) return;
  if (batches_.size() == kKeptBatches) batches_.pop_front();
  batch.residuals = pool.columns(batch.terms);
  shared_.response.weights.recentre(batch.residuals);
  batch.squares = batch.residuals.colwise().squaredNorm();
  batch.on_q = shared_.residualise(batch.residuals, simd_);
  batches_.push_back(std::move(batch));
}

Projected ProjectedTerms::first_of(const Indices& terms) {
  if (!holder(terms.front())) prepare(terms);
  const Batch& batch = *holder(terms.front());
  const Index place = std::find(batch.terms.begin(), batch.terms.end(), terms.front()) - batch.terms.begin();
  return {batch.residuals.col(place), batch.on_q.col(place), batch.squares[place]};
}

Residuals::Residuals(const SharedRegression& of, const LeftOut& left_out, const Projected& means,
                     const Projected& xi, const Kernels& simd)
    : shared(of), a(of.y_residual - means.residual), left_out_(left_out), simd_(simd) {
  restore_left_out_fit(shared.y_on_q - means.on_q, a);
  b = residual(xi);
}

Residuals::Residuals(const SharedRegression& of, const LeftOut& left_out, const Projected& xi,
                     const Kernels& simd)
    : Residuals(of, left_out, {Vector::Zero(of.q.rows()), Vector::Zero(of.q.cols()), 0}, xi, simd) {}

void Residuals::restore_left_out_fit(const Vector& v_on_q, Vector& left) const {
  if (left_out_.basis.cols() == 0) return;
  const Vector slopes = left_out_.basis.transpose() * v_on_q;
  simd_.combine_columns(left_out_.columns.data(), slopes.size(), slopes.data(), 1, left.size(), 1,
                        left.data());
}

Vector Residuals::residual(const Projected& v) const {
  Vector left = v.residual;
  restore_left_out_fit(v.on_q, left);
  for (const Vector& direction : added_) left -= direction.dot(left) * direction;
  return left;
}

void Residuals::add(const Projected& v, double noise) {
  Vector left = residual(v);
  double squares = 0, with_a = 0, with_b = 0;
  each_run(left.size(), [&](Index first, Index count) {
    const auto part = left.segment(first, count);
    squares += part.squaredNorm();
    with_a += part.dot(a.segment(first, count));
    with_b += part.dot(b.segment(first, count));
  });
  if (!(squares > kSpanned * v.squares + noise)) return;
  each_run(left.size(), [&](Index first, Index count) {
    auto part = left.segment(first, count);
    a.segment(first, count) -= with_a / squares * part;
    b.segment(first, count) -= with_b / squares * part;
    part *= 1 / std::sqrt(squares);
  });
  added_.push_back(std::move(left));
}

Vector Residuals::leverage() const {
  Vector total = shared.leverage;
  add_squares(left_out_.columns, -1, total);
  for (const Vector& direction : added_) add_squares(direction, 1, total);
  return total;
}

void Residuals::refit_tower(const Projected& means, double noise) {
  const Vector left = residual(means);
  a += left;
  if (a.dot(left) > 0) add(means, noise);
}

Pool::Request Residuals::for_scores(const Indices& terms) {
  const SamplingWeights& weights = shared.response.weights;
  if (weights.empty()) return {terms, a, b};
  return {terms, weighted_a_ = weights.scaled(a), weighted_b_ = weights.scaled(b)};
}

}  // namespace tpcm::detail
