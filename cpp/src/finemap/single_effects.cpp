#include "finemap/single_effects.hpp"

namespace tpcm::detail {
namespace {

/// Below this posterior a feature adds nothing to the fit, and its column of the Gram matrix is not read.
constexpr double kNegligiblePosterior = 1e-7;
/// An exact fit still leaves this share of y's sum of squares as noise, so that copies tie.
constexpr double kLeastNoiseShare = 1e-6;

class VariationalFit {
 public:
  VariationalFit(const FeatureProducts& sums, Index count, const FineMappingPolicy& policy)
      : sums_(&sums),
        policy_(&policy),
        log_priors_(sums.priors.array().log()),
        fitted_(Vector::Zero(sums.with_y.size())),
        noise_(sums.inflation * sums.y_squares / sums.freedom),
        parts_(count, {{fitted_, fitted_}, fitted_, fitted_}) {}

  void converge(bool fits_noise) {
    bound_ = -INFINITY;
    for (Index sweep = 0; sweep < policy_->max_sweeps; ++sweep) {
      for (Part& part : parts_) update(part);
      const double squares = expected_squares(), last = bound_;
      bound_ = -squares / (2 * noise_) - sums_->freedom / sums_->inflation * std::log(noise_) / 2;
      for (const Part& part : parts_) bound_ -= part.divergence;
      if (std::abs(bound_ - last) < policy_->tolerance) return;
      if (fits_noise) noise_ = sums_->inflation * squares / sums_->freedom;
    }
  }

  /// The fit that is reached from this one, if that effect's features are barred at first.
  VariationalFit without(Index effect) const {
    VariationalFit other = *this;
    const Vector& posterior = parts_[effect].effect.posterior;
    const double least = (1 - policy_->coverage) * posterior.maxCoeff();
    other.log_priors_ = (posterior.array() > least).select(-INFINITY, log_priors_);
    other.converge(false);
    other.log_priors_ = log_priors_;
    other.converge(false);
    return other;
  }

  bool may_tag_two_causes(Index effect) const {
    const Vector& posterior = parts_[effect].effect.posterior;
    if (posterior.sum() < policy_->coverage) return false;
    Index best;
    const double least = (1 - policy_->coverage) * posterior.maxCoeff(&best);
    const auto is_linked = sums_->gram.col(best).array().square() > policy_->tagging_r_squared;
    return (is_linked && posterior.array() <= least).any();
  }

  double bound() const { return bound_; }

  std::vector<SingleEffect> effects() const {
    std::vector<SingleEffect> found;
    for (const Part& part : parts_) found.push_back(part.effect);
    return found;
  }

 private:
  struct Part {
    SingleEffect effect;
    Vector mean, fitted;  // of its coefficients, and the Gram matrix times those
    double second_moment = 0, divergence = 0;
  };

  void update(Part& part) {
    fitted_ -= part.fitted;
    const Vector left = sums_->with_y - fitted_;
    const Eigen::ArrayXd squares = left.array().square() / noise_;
    const double strongest = log_priors_.array().isFinite().select(squares, 0.0).maxCoeff();
    const double variance = std::max(strongest - 1, policy_->least_effect_variance);
    const double shrinkage = variance / (1 + variance);
    part.effect.log_bayes_factors = shrinkage * squares / 2 - std::log1p(variance) / 2;

    const Eigen::ArrayXd log_weights = (log_priors_ + part.effect.log_bayes_factors).array();
    const double top = std::max(log_weights.maxCoeff(), 0.0);
    const Eigen::ArrayXd weights = (log_weights - top).max(-600.0).exp();
    // One more stands for no effect at all, which a table of few variables needs.
    const double total = weights.sum() + (sums_->other_variables + 1) * std::exp(-top);
    part.effect.posterior = weights / total;
    const auto posterior = part.effect.posterior.array();
    part.mean = (posterior > kNegligiblePosterior).select(shrinkage * posterior * left.array(), 0.0);
    part.second_moment = shrinkage * noise_ * (posterior * (shrinkage * squares + 1)).sum();
    part.divergence = (part.mean.dot(left) - part.second_moment / 2) / noise_ - top - std::log(total);

    part.fitted.setZero();
    for (Index f = 0; f < left.size(); ++f) {
      if (part.mean[f] != 0) part.fitted += part.mean[f] * sums_->gram.col(f);
    }
    fitted_ += part.fitted;
  }

  /// Of the residuals, under the posterior.
  double expected_squares() const {
    double squares = sums_->y_squares;
    for (const Part& part : parts_)
      squares += part.mean.dot(fitted_ - part.fitted - 2 * sums_->with_y) + part.second_moment;
    return std::max(squares, kLeastNoiseShare * sums_->y_squares);
  }

  const FeatureProducts* sums_;
  const FineMappingPolicy* policy_;
  Vector log_priors_, fitted_;
  double noise_, bound_ = -INFINITY;
  std::vector<Part> parts_;
};

}  // namespace

std::vector<SingleEffect> fit_single_effects(const FeatureProducts& sums, Index count,
                                             const FineMappingPolicy& policy, const Context& context) {
  require_size(Span<const double>(sums.priors.data(), sums.priors.size()), sums.with_y.size(), "the priors");
  if (sums.with_y.size() == 0 || !(sums.y_squares > 0)) return {};
  VariationalFit fit(sums, count, policy);
  fit.converge(true);
  for (Index effect = 0; effect < count; ++effect) {
    poll(context);
    if (!fit.may_tag_two_causes(effect)) continue;
    VariationalFit other = fit.without(effect);
    if (other.bound() <= fit.bound() + policy.tolerance) continue;
    fit = std::move(other);
    fit.converge(true);
  }
  return fit.effects();
}

}  // namespace tpcm::detail
