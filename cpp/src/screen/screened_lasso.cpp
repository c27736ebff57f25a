#include "screen/screened_lasso.hpp"

#include "screen/subsets.hpp"
#include "stats/cholesky.hpp"
#include "stats/distributions.hpp"

namespace tpcm::detail {
namespace {

/// A score counts as at the penalty, and the penalty as at its target, within these factors.
constexpr double kScoreAtPenalty = 1.001, kPenaltyAtTarget = 1.01;
/// The scores of copies, which are correlations summed in single precision, differ by less.
constexpr double kScoresOfCopies = 1e-6;

/// For values whose mean is zero.
double scale_of_residual(const std::vector<double>& values) {
  double squares = 0;
  for (const double value : values) squares += value * value;
  return std::sqrt(squares / static_cast<double>(values.size()));
}

}  // namespace

ScreenedLasso::ScreenedLasso(const Panel& panel, Span<const Index> samples, Span<const double> y,
                             Matrix<const double> basis, const ScreenPolicy& policy, const Context& context)
    : panel_(panel),
      samples_(samples.begin(), samples.end()),
      basis_(basis),
      policy_(policy),
      y_(y.begin(), y.end()) {
  const Index n = samples.size;
  require(n > 0 && panel.size() > 0, "a lasso needs samples and variants");
  require(policy.added_per_scan > 0 && policy.rows_per_active > 0, "the lasso's limits must be positive");
  require_indices(samples, panel.n_samples, "samples");
  require_size(y, n, "y");
  require_shape(basis, n, basis.cols, "the covariates");
  Dense along = Dense::Zero(basis.cols, 1);
  add_product(transposed(basis), column_major(y.data, n, 1), 1, view_of(along), context);
  add_product(basis, view_of(along), -1, column_major(y_.data(), n, 1), context);
  unit_ = scale_of_residual(y_);
  if (unit_ == 0) unit_ = 1;
  for (double& value : y_) value /= unit_;
  target_ = std::max(chance_score(policy.chance_entries, panel.size()), policy.least_score) /
            std::sqrt(static_cast<double>(n));
  fit_ = {target_, {}, y_, true};
}

std::vector<double> ScreenedLasso::weights() const {
  std::vector<double> out(panel_.n_samples);
  for (Index i = 0; i < length(samples_); ++i)
    out[samples_[i]] = fit_.residual[i] / static_cast<double>(y_.size());
  return out;
}

bool ScreenedLasso::refit(Span<const double> scores, const Context& context) {
  require_size(scores, panel_.size(), "the scores");
  std::vector<double> sizes(scores.size);
  for (Index j = 0; j < scores.size; ++j) {
    sizes[j] = std::abs(scores[j]);
    require(std::isfinite(sizes[j]), "the scores must be finite");
  }
  if (++scans_ == 1) marginal_ = sizes;
  for (const Index place : working_) sizes[place] = 0;
  Indices added = largest(sizes, policy_.added_per_scan);
  const double highest = sizes[added.front()];
  if (highest <= kScoreAtPenalty * fit_.penalty) return false;
  while (sizes[added.back()] <= policy_.added_share * fit_.penalty) added.pop_back();
  add_to_working_set(added);

  const Stored working = read_subset(panel_, working_, samples_, context);
  Fit fit{};
  if (!was_too_large_) {
    fit = descend(working, fit_.penalty, 0, context);
    was_too_large_ = is_too_large(fit);
  }
  // The small steps serve only to stop where the model grows too large.
  if (was_too_large_) fit = descend(working, highest, policy_.path_step, context);
  fit_ = std::move(fit);
  return true;
}

void ScreenedLasso::add_to_working_set(const Indices& places) {
  Indices joined = working_;
  joined.insert(joined.end(), places.begin(), places.end());
  std::sort(joined.begin(), joined.end());
  std::vector<double> beta(joined.size());
  for (Index j = 0, k = 0; k < length(working_); ++j) {
    if (joined[j] == working_[k]) beta[j] = fit_.beta[k++];
  }
  working_ = std::move(joined);
  fit_.beta = std::move(beta);
}

bool ScreenedLasso::is_too_large(const Fit& fit) const {
  const Index active = length(fit.beta) - std::count(fit.beta.begin(), fit.beta.end(), 0.0);
  return active > std::min(policy_.max_active, length(samples_) / policy_.rows_per_active);
}

ScreenedLasso::Fit ScreenedLasso::descend(const Stored& working, double penalty, double step,
                                          const Context& context) const {
  std::vector<double> centre, scale;
  for (const Index place : working_) {
    centre.push_back(panel_.mean[place]);
    scale.push_back(standardising_scale(panel_, place));
  }
  const auto solve_on = [&](const auto& x, Fit& fit) {
    return lasso(x, basis_, fit.penalty, fit.beta, fit.residual, context);
  };
  for (Fit fit{penalty, fit_.beta, {}, false};;) {
    fit.residual = y_;
    fit.converged = panel_.has_dosages ? solve_on(StandardisedDosages{working.dosages, centre, scale}, fit)
                                       : solve_on(Standardised{working.calls, centre, scale}, fit);
    const double target = target_ * std::max(scale_of_residual(fit.residual), policy_.least_noise);
    if (fit.penalty < kPenaltyAtTarget * target || is_too_large(fit)) return fit;
    fit.penalty = std::max(step * fit.penalty, target);
  }
}

Index ScreenedLasso::first_copy(Index k, const Context& context) const {
  const Index n = length(samples_);
  for (Index earlier = 0; earlier < k; ++earlier) {
    if (std::abs(marginal_[working_[earlier]] - marginal_[working_[k]]) > kScoresOfCopies) continue;
    const Indices pair{working_[earlier], working_[k]};
    std::vector<double> counts(2 * n);
    panel_.columns(panel_.read(pair), pair, samples_, context)
        ->columns(consecutive(0, 2), false, column_major(counts.data(), n, 2), context);
    const auto is_same = [](double a, double b) { return a == b || (std::isnan(a) && std::isnan(b)); };
    if (std::equal(counts.begin(), counts.begin() + n, counts.begin() + n, is_same)) return earlier;
  }
  return k;
}

GenomeLasso ScreenedLasso::result(const Context& context) const {
  // Rounding decides how copies share an effect, and would so pick the lead. The first gets it all.
  std::vector<double> beta(working_.size());
  for (Index k = 0; k < length(beta); ++k) {
    if (fit_.beta[k] != 0) beta[first_copy(k, context)] += fit_.beta[k];
  }
  GenomeLasso out{{}, {}, marginal_, scans_, fit_.converged};
  for (Index k = 0; k < length(beta); ++k) {
    if (beta[k] == 0) continue;
    out.places.push_back(working_[k]);
    out.beta.push_back(beta[k] * unit_);
  }
  return out;
}

}  // namespace tpcm::detail
