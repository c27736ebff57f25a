#include "stats/double_selection.hpp"

namespace tpcm::detail {

DoubleSelection::DoubleSelection(Residuals& left, Indices terms, const Dense& products, double floor,
                                 const Policy& policy)
    : left_(left),
      policy_(policy),
      floor_(floor),
      xi_score_(std::max(policy.xi_score,
                         policy.xi_correlation * std::sqrt(static_cast<double>(left.shared.response.n)))),
      candidates_(std::move(terms)),
      y_chooses_(!policy.y_waits) {
  if (begin_round()) choose(products);
}

bool DoubleSelection::begin_round() {
  const Index rounds = std::min(policy_.max_candidates, left_.shared.response.n / policy_.rows_per_candidate);
  if (length(joined_) >= rounds || candidates_.empty()) return false;
  const double b_squares = left_.b.squaredNorm();
  if (b_squares <= floor_ || left_.a.isZero(0)) return false;
  const bool may_narrow = xi_score_ > policy_.xi_score && !y_chooses_;
  if (joined_.empty() || !may_narrow || b_squares < policy_.contender_share * squares_when_all_were_scored_) {
    contenders_ = candidates_;
    squares_when_all_were_scored_ = b_squares;
  }
  return !contenders_.empty();
}

Dense DoubleSelection::in_standard_errors(const Dense& products) {
  // A residual that groups of rows share correlates with a candidate by chance the more.
  const Observed& response = left_.shared.response;
  const auto standard_error = [&](const Vector& v) {
    const double between_rows = response.row_groups.products_between_rows(v);
    return std::sqrt((v.squaredNorm() + std::max(between_rows, 0.0)) / static_cast<double>(response.n));
  };
  const Pool::Request scored = left_.for_scores(contenders_);
  Dense scores = products.cwiseAbs();
  scores.row(0) /= standard_error(scored.a);
  scores.row(1) /= standard_error(scored.b);
  return scores;
}

void DoubleSelection::choose(const Dense& products) {
  Dense scores = in_standard_errors(products);
  const double chance = std::sqrt(2 * std::log(2.0 * static_cast<double>(candidates_.size())));
  y_chooses_ = y_chooses_ || scores.row(0).maxCoeff() > chance + policy_.chance_margin;
  xi_chooses_ = xi_chooses_ || scores.row(1).maxCoeff() > chance + policy_.chance_margin;
  for (Index c = 0; c < scores.cols(); ++c) {
    const bool moves_statistic = scores(0, c) * scores(1, c) > policy_.y_score * xi_score_;
    if (!moves_statistic && scores(0, c) <= xi_score_) scores(0, c) = 0;
  }
  // As multiples of their thresholds.
  scores.row(0) *= y_chooses_ ? 1 / policy_.y_score : 0;
  scores.row(1) *= xi_chooses_ ? 1 / xi_score_ : 0;
  std::vector<double> excess(contenders_.size());
  for (Index c = 0; c < scores.cols(); ++c) excess[c] = std::max(scores(0, c), scores(1, c));
  // On many shared columns, projecting a few candidates takes little longer than one, and the runners-up
  // often come next.
  const Index projected_at_once = std::clamp<Index>(left_.shared.q.cols() / 12, 1, 6);
  for (const Index c : largest(excess, projected_at_once)) {
    if (excess[c] > 1) next_.push_back(contenders_[c]);
  }
  if (next_.empty()) return;
  Indices close;
  for (Index c = 0; c < length(contenders_); ++c) {
    if (contenders_[c] != next_.front() && excess[c] > policy_.contender_share)
      close.push_back(contenders_[c]);
  }
  contenders_ = std::move(close);
}

Indices DoubleSelection::run(ProjectedTerms& projected, const Kernels& simd) {
  while (!next_.empty()) {
    left_.add(projected.first_of(next_));
    joined_.push_back(next_.front());
    candidates_ = without(std::move(candidates_), next_.front());
    next_.clear();
    if (begin_round()) choose(projected.pool.scores({left_.for_scores(contenders_)}, simd)[0]);
  }
  return joined_;
}

}  // namespace tpcm::detail
