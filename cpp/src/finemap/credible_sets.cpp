#include "finemap/credible_sets.hpp"

#include <optional>

#include "stats/row_groups.hpp"

namespace tpcm::detail {
namespace {

/// One effect's posterior, summed over each variable's features.
struct EffectOnVariable {
  Index variable;
  double posterior = 0, log_bayes_factor = -INFINITY;
  Index feature = -1;  // its most probable
};

/// The most probable first.
std::vector<EffectOnVariable> by_variable(const SingleEffect& effect, const CandidateFeatures& candidates) {
  std::map<Index, EffectOnVariable> summed;
  for (Index f = 0; f < effect.posterior.size(); ++f) {
    if (!(candidates.sums.priors[f] > 0)) continue;
    const Index variable = candidates.variable[f];
    EffectOnVariable& entry = summed.try_emplace(variable, EffectOnVariable{variable}).first->second;
    const double term = std::log(candidates.sums.priors[f]) + effect.log_bayes_factors[f];
    const double total = entry.log_bayes_factor;
    entry.log_bayes_factor = std::max(total, term) + std::log1p(std::exp(-std::abs(total - term)));
    entry.posterior += effect.posterior[f];
    if (entry.feature < 0 || effect.posterior[f] > effect.posterior[entry.feature]) entry.feature = f;
  }
  std::vector<EffectOnVariable> ranked;
  for (const auto& each : summed) ranked.push_back(each.second);
  // Rounded, so that copies tie and keep their order.
  std::stable_sort(ranked.begin(), ranked.end(), [](const EffectOnVariable& a, const EffectOnVariable& b) {
    return std::nearbyint(1e3 * a.log_bayes_factor) > std::nearbyint(1e3 * b.log_bayes_factor);
  });
  return ranked;
}

/// How many of the first variables make a set: all that tie with the last one too. 0 if there is none.
Index set_size(const std::vector<EffectOnVariable>& ranked, const Dense& gram,
               const FineMappingPolicy& policy) {
  constexpr double kTie = 1e-3;
  double held = 0;
  Index size = 0;
  for (; size < length(ranked); held += ranked[size++].posterior) {
    if (held >= policy.coverage && ranked[size].posterior < (1 - kTie) * ranked[size - 1].posterior) break;
    for (Index k = 0; k < size; ++k) {
      if (std::abs(gram(ranked[k].feature, ranked[size].feature)) < policy.least_purity) return 0;
    }
  }
  return held >= policy.coverage ? size : 0;
}

std::optional<Index> signal_of(const std::vector<EffectOnVariable>& ranked,
                               const std::vector<Signal>& signals, const FineMappingPolicy& policy) {
  std::vector<double> shares(signals.size());
  for (const EffectOnVariable& each : ranked) {
    for (Index s = 0; s < length(signals); ++s) {
      const Indices& members = signals[s].members;
      shares[s] += each.posterior * std::binary_search(members.begin(), members.end(), each.variable);
    }
  }
  const Index best = largest(shares, 1).at(0);
  return shares[best] >= policy.least_share_in_signal ? std::optional(best) : std::nullopt;
}

bool holds(const std::vector<CredibleSet>& sets, Index variable) {
  return std::any_of(sets.begin(), sets.end(), [&](const CredibleSet& set) {
    return std::count(set.members.begin(), set.members.end(), variable) > 0;
  });
}

}  // namespace

std::vector<SignalEffects> map_signals(const CandidateFeatures& candidates, Index known_effects,
                                       const std::vector<Signal>& signals, const FineMappingPolicy& policy,
                                       const Context& context) {
  std::vector<SignalEffects> found(signals.size());
  if (signals.empty()) return found;
  for (const SingleEffect& effect :
       fit_single_effects(candidates.sums, known_effects + policy.spare_effects, policy, context)) {
    // A spare effect is spread by the noise alone, and would add to the probability of each candidate.
    if (effect.posterior.sum() < policy.coverage) continue;
    const std::vector<EffectOnVariable> ranked = by_variable(effect, candidates);
    const std::optional<Index> signal = signal_of(ranked, signals, policy);
    if (!signal) continue;
    SignalEffects& of_signal = found[*signal];
    const Index size = set_size(ranked, candidates.sums.gram, policy);
    double curved = 0;
    for (Index f = 0; f < effect.posterior.size(); ++f)
      curved += candidates.is_curved[f] * effect.posterior[f];
    of_signal.is_curved |= curved > 0.5;
    // One cause may have several effects, as a category has by its levels.
    if (holds(of_signal.sets, ranked[0].variable)) continue;
    for (const EffectOnVariable& each : ranked) {
      double& pip = of_signal.pips[each.variable];
      pip = std::min(1 - (1 - pip) * (1 - each.posterior), 1.0);
    }
    if (size == 0) continue;
    CredibleSet& set = of_signal.sets.emplace_back(CredibleSet{*signal, {}, {}, {}});
    for (Index k = 0; k < size; ++k) {
      set.members.push_back(ranked[k].variable);
      set.log_bayes_factors.push_back(ranked[k].log_bayes_factor);
    }
  }
  for (SignalEffects& of_signal : found) {
    for (CredibleSet& set : of_signal.sets) {
      for (const Index member : set.members) set.pips.push_back(of_signal.pips.at(member));
    }
  }
  return found;
}

double score_inflation(const Vector& x, const Vector& residual, const Response& response) {
  const Index n = response.y.size;
  const Vector terms = x.head(n).cwiseProduct(residual.head(n));
  const double squares = terms.squaredNorm();
  if (!(squares > 0)) return 1;
  double uneven = squares * static_cast<double>(n) / (x.squaredNorm() * residual.squaredNorm());
  // With O cases among the carriers for E expected, the likelihood ratio is close to the squared score over
  // E^(2/3) O^(1/3). The sandwich has O there.
  if (response.kind == OutcomeKind::two_classes) uneven = std::cbrt(uneven);
  const RowGroups groups(response.row_groups, n);
  const double between_rows = groups.products_between_rows(terms);
  return std::max(uneven * (1 + between_rows / squares), 1.0);
}

}  // namespace tpcm::detail
