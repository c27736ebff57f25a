#include "omnibus/weights.hpp"

#include <utility>

namespace tpcm::detail {
namespace {

/// For an effect of half-normal size on one of the tests.
double log_bayes_factor(const std::vector<double>& scores, const OmnibusPolicy& policy) {
  const double shrinkage = policy.effect_variance / (1 + policy.effect_variance);
  double total = -INFINITY;
  for (const double z : scores) {
    const double each = std::log(2 * std::sqrt(1 - shrinkage) / static_cast<double>(scores.size())) +
                        shrinkage * z * z / 2 - M_LN10 * neg_log10_pvalue(-std::sqrt(shrinkage) * z);
    total = std::max(total, each) + std::log1p(std::exp(-std::abs(total - each)));
  }
  return total;
}

/// A unit's likelihoods under each kind of effect and under none, up to a common factor.
struct Likelihoods {
  EffectWeights of_effect;
  double of_null, log_largest;
};

Likelihoods likelihoods_of(const EffectScores& scores, const OmnibusPolicy& policy) {
  Likelihoods found;
  for (int e = 0; e < kEffects; ++e) found.of_effect[e] = log_bayes_factor(scores[e], policy);
  found.log_largest = *std::max_element(found.of_effect.begin(), found.of_effect.end());
  const double top = std::max(found.log_largest, 0.0);
  for (double& likelihood : found.of_effect) likelihood = std::exp(likelihood - top);
  found.of_null = std::exp(-top);
  return found;
}

/// By EM: the prior, plus how many of `informing` have an effect of each kind. All other units count as null.
EffectWeights weights_from(const std::vector<const Likelihoods*>& informing, Index units,
                           const OmnibusPolicy& policy) {
  EffectWeights prior{policy.slope_share / 2, policy.slope_share / 2, policy.bend_share / 2,
                      policy.bend_share / 2, 1 - policy.slope_share - policy.bend_share};
  for (double& share : prior) share *= policy.prior_units;
  EffectWeights counts{}, weights = prior;
  for (Index step = 0; step < policy.em_steps; ++step) {
    double nulls = static_cast<double>(units);
    for (double& count : counts) nulls -= std::exchange(count, 0);
    for (const Likelihoods* unit : informing) {
      double total = std::max(nulls, 1.0) * unit->of_null;
      for (int e = 0; e < kEffects; ++e) total += weights[e] * unit->of_effect[e];
      for (int e = 0; e < kEffects; ++e) counts[e] += weights[e] * unit->of_effect[e] / total;
    }
    for (int e = 0; e < kEffects; ++e) weights[e] = counts[e] + prior[e];
  }
  // Signs are more often mixed than kinds are, so each kind's weight is parted more evenly.
  for (const int e : {kRising, kConvex}) {
    const double both = weights[e] + weights[e + 1];
    weights[e] =
        both * (counts[e] + policy.prior_signs) / (counts[e] + counts[e + 1] + 2 * policy.prior_signs);
    weights[e + 1] = both - weights[e];
  }
  return weights;
}

}  // namespace

EffectScores effect_scores(const SetZ& scores) {
  EffectScores found;
  const auto add = [&](int effect, double z) {
    if (!std::isnan(z)) found[effect].push_back(z);
  };
  for (Index k = 0; k < length(scores.slopes); ++k) {
    add(kRising, z_or_nan(scores.slopes[k].test));
    add(kFalling, -z_or_nan(scores.slopes[k].test));
    add(kConvex, scores.bends[k]);
    add(kConcave, -scores.bends[k]);
  }
  add(kLearned, scores.learned);
  return found;
}

DirectionTests weighted_tests(const SetZ& scores, const EffectWeights& weights, Index candidates,
                              bool has_regressor, const OmnibusPolicy& policy) {
  const EffectScores made = effect_scores(scores);
  double total = has_regressor ? weights[kLearned] : 0;
  for (int e = 0; e < kLearned; ++e) total += made[e].empty() ? 0 : weights[e];
  DirectionTests tests;
  const auto add = [&](Driver driver, int effect, double z) {
    const Index count = length(made[effect]) + candidates - length(scores.slopes);
    tests.push_back({driver, z, std::isnan(z) ? 0 : weights[effect] / total / static_cast<double>(count)});
  };
  for (Index k = 0; k < length(scores.slopes); ++k) {
    add(Driver::slope, kRising, z_or_nan(scores.slopes[k].test));
    add(Driver::slope, kFalling, -z_or_nan(scores.slopes[k].test));
    add(Driver::bend, kConvex, scores.bends[k]);
    add(Driver::bend, kConcave, -scores.bends[k]);
  }
  if (has_regressor) tests.push_back({Driver::learned, scores.learned, weights[kLearned] / total});
  const double joint = scores.joint ? policy.joint_share : 0;
  const double interaction = scores.interaction ? policy.interaction_share : 0;
  for (DirectionTest& test : tests) test.weight *= 1 - joint - interaction;
  tests.push_back({Driver::variance_component, scores.joint.value_or(NAN), joint});
  tests.add_two_sided(Driver::interaction, scores.interaction.value_or(NAN), interaction);
  return tests;
}

std::vector<EffectWeights> learn_weights(const std::vector<EffectScores>& scores,
                                         const std::function<Dense(const Indices&)>& are_related,
                                         const OmnibusPolicy& policy) {
  std::vector<Likelihoods> likelihoods;
  std::vector<double> strengths;
  for (const EffectScores& unit : scores) {
    likelihoods.push_back(likelihoods_of(unit, policy));
    strengths.push_back(likelihoods.back().log_largest);
  }
  const Indices top = largest(strengths, policy.informing_units);
  const Dense related = are_related(top);
  // A target past the last stands for all units that are too weak to inform others.
  const auto weights_for = [&](Index target) {
    std::vector<const Likelihoods*> informing;
    for (Index k = 0; k < length(top); ++k) {
      if (target == length(top) || (k != target && related(k, target) == 0))
        informing.push_back(&likelihoods[top[k]]);
    }
    return weights_from(informing, length(scores), policy);
  };
  std::vector<EffectWeights> weights(scores.size(), weights_for(length(top)));
  for (Index k = 0; k < length(top); ++k) weights[top[k]] = weights_for(k);
  return weights;
}

}  // namespace tpcm::detail
