#include "omnibus/fine_mapping.hpp"

#include <utility>

#include "finemap/credible_sets.hpp"
#include "stats/cholesky.hpp"
#include "stats/proxies.hpp"

namespace tpcm::detail {
namespace {

/// Ascending: all features, or those of the units that are closest to a lead.
Indices candidate_features(Features& features, const Indices& leads, const FineMappingPolicy& policy) {
  const Indices& units = features.unit_of();
  if (length(units) <= policy.max_candidates) return consecutive(0, length(units));
  std::vector<double> closeness(units.size());
  for (const Index lead : leads) {
    const std::vector<double>& r_squared = features.r_squared(lead);
    for (Index f = 0; f < length(units); ++f) closeness[f] = std::max(closeness[f], r_squared[units[f]]);
  }
  Indices chosen = largest(closeness, policy.max_candidates);
  std::sort(chosen.begin(), chosen.end());
  return chosen;
}

/// The mean over the signals, each at its member's feature that goes most with y.
double mean_inflation(const Features& features, const Indices& chosen, const Vector& y,
                      const CandidateFeatures& candidates, const std::vector<Signal>& signals,
                      const Indices& leads, const Response& response, const Context& context) {
  const FeatureProducts& sums = candidates.sums;
  std::map<Index, Index> strongest;
  for (Index f = 0; f < length(chosen); ++f) {
    if (!std::binary_search(leads.begin(), leads.end(), candidates.variable[f])) continue;
    Index& best = strongest.try_emplace(candidates.variable[f], f).first->second;
    if (std::abs(sums.with_y[f]) > std::abs(sums.with_y[best])) best = f;
  }
  Indices fitted, among_all;
  for (auto& each : strongest) {
    among_all.push_back(chosen[each.second]);
    fitted.push_back(std::exchange(each.second, length(fitted)));
  }
  const Dense values = features.values(among_all);
  Dense gram = submatrix(sums.gram, fitted, fitted);
  gram.diagonal().array() += kSpanned;
  const Vector slopes = Cholesky(std::move(gram), context).solve(submatrix(sums.with_y, fitted, {0}));
  const Vector residual = y - values * slopes;
  double total = 0;
  for (const Signal& signal : signals) {
    const auto lead = strongest.find(signal.lead);
    total += lead == strongest.end() ? 1 : score_inflation(values.col(lead->second), residual, response);
  }
  return total / static_cast<double>(signals.size());
}

CandidateFeatures table_candidates(Features& features, const Units& units, const Contrast& contrast,
                                   const std::vector<Signal>& signals, const Indices& leads,
                                   const FineMappingPolicy& policy, const Context& context) {
  const Indices chosen = candidate_features(features, leads, policy);
  const Vector y = features.residual(contrast);
  CandidateFeatures candidates;
  FeatureProducts& sums = candidates.sums;
  sums.gram = features.gram(chosen);
  sums.with_y = features.with_y(0)(chosen);
  sums.y_squares = y.squaredNorm();
  sums.freedom = static_cast<double>(units.rows - features.covariates() - 1);
  sums.priors.resize(length(chosen));
  for (Index k = 0; k < length(chosen); ++k) {
    const Index f = chosen[k], unit = features.unit_of()[f];
    const double bend = features.term(f).bend.exists() ? policy.curved_share : 0;
    candidates.variable.push_back(unit);
    candidates.is_curved.push_back(features.is_bend(f));
    sums.priors[k] =
        (features.is_bend(f) ? bend : 1 - bend) / static_cast<double>(units.terms_of[unit].size());
  }
  sums.other_variables = std::max(static_cast<double>(units.size()) - sums.priors.sum(), 0.0);
  sums.inflation =
      mean_inflation(features, chosen, y, candidates, signals, leads, contrast.response, context);
  return candidates;
}

}  // namespace

void fine_map_table(Features& features, const Units& units, const std::vector<Contrast>& contrasts,
                    const Indices& clear, const FineMappingPolicy& policy, const Context& context,
                    OmnibusResult& result) {
  const std::vector<Signal>& signals = result.signals;
  if (contrasts.size() > 1 || !units.factors.empty()) {
    const Withheld reason = contrasts.size() > 1 ? Withheld::many_classes : Withheld::many_levels;
    for (Index s = 0; s < length(signals); ++s) result.withheld.push_back({s, reason});
    return;
  }
  Indices leads = clear, of_signals;
  for (const Signal& signal : signals) of_signals.push_back(signal.lead);
  std::sort(leads.begin(), leads.end());
  leads = united(leads, of_signals);
  const CandidateFeatures candidates =
      table_candidates(features, units, contrasts[0], signals, leads, policy, context);
  const std::vector<SignalEffects> found = map_signals(candidates, length(leads), signals, policy, context);
  for (Index s = 0; s < length(signals); ++s) {
    const bool is_linear =
        signals[s].driver == Driver::slope || signals[s].driver == Driver::variance_component;
    if (!is_linear || found[s].is_curved) {
      result.withheld.push_back({s, Withheld::not_linear});
    } else if (found[s].sets.empty()) {
      result.withheld.push_back({s, Withheld::diffuse});
    } else {
      result.credible_sets.insert(result.credible_sets.end(), found[s].sets.begin(), found[s].sets.end());
    }
  }
}

}  // namespace tpcm::detail
