#include "signals/nested_sets.hpp"

#include "stats/dense.hpp"

namespace tpcm::detail {

Indices clump(const Indices& queue, Index n_kept, const SignalPolicy& policy,
              const std::function<std::vector<double>(Index, const Indices&)>& r_squared) {
  Indices leads(queue.begin(), queue.begin() + n_kept), waiting(queue.begin() + n_kept, queue.end());
  for (Index k = 0; !waiting.empty(); ++k) {
    if (k == length(leads)) {
      leads.push_back(waiting.front());
      waiting.erase(waiting.begin());
    }
    const std::vector<double> r2 = r_squared(leads[k], waiting);
    Indices apart;
    for (Index j = 0; j < length(waiting); ++j) {
      if (!(r2[j] > policy.clump)) apart.push_back(waiting[j]);
    }
    waiting = std::move(apart);
  }
  return leads;
}

std::vector<SetReach> growing_proxies(Index most, const SignalPolicy& policy) {
  std::vector<SetReach> reaches{{1, 0}};
  for (Index size = 1; size < most;) {
    const auto grown = static_cast<Index>(policy.growth * static_cast<double>(size));
    size = std::min(size < kFewVariables ? size + 1 : std::max(grown, size + 1), most);
    reaches.push_back({size, 0});
  }
  return reaches;
}

// The proxies queue by falling r^2 with the lead. Those that lie closer to another lead are left out, or
// queue last. Each reach then admits more of the queue, and closes a set.
NestedSets build_nested_sets(Index lead, const std::vector<Neighbour>& neighbours,
                             const std::vector<SetReach>& reaches, double least_r_squared, OtherLeads others,
                             const SignalPolicy& policy) {
  std::vector<double> r_squared;
  // Rounded, so that copies tie.
  for (const Neighbour& each : neighbours) r_squared.push_back(std::nearbyint(each.r_squared * 1e7) / 1e7);
  Indices proxy_order, of_other_leads;
  for (const Index k : largest(r_squared, length(r_squared))) {
    const Neighbour& each = neighbours[k];
    if (each.variable == lead) continue;
    if (others == OtherLeads::included ||
        each.other_r_squared <= std::max(each.r_squared, policy.claimed_r_squared)) {
      proxy_order.push_back(k);
    } else if (others == OtherLeads::proxies_last && std::isfinite(each.other_r_squared)) {
      of_other_leads.push_back(k);
    }
  }
  proxy_order.insert(proxy_order.end(), of_other_leads.begin(), of_other_leads.end());
  const Index n_unclaimed = length(proxy_order) - length(of_other_leads);

  std::vector<char> has_joined(proxy_order.size());
  NestedSets sets{{lead}, {}};
  const auto close_set = [&] {
    if (sets.sizes.empty() || length(sets.members) > sets.sizes.back())
      sets.sizes.push_back(length(sets.members));
  };
  for (const SetReach& reach : reaches) {
    const Index proxies = std::min(reach.proxies - 1, n_unclaimed);
    const double bound = std::max(proxies > 0 ? r_squared[proxy_order[proxies - 1]] : 1, least_r_squared);
    for (Index k = 0; k < length(proxy_order); ++k) {
      const Neighbour& each = neighbours[proxy_order[k]];
      const bool joins = k < n_unclaimed
                             ? r_squared[proxy_order[k]] >= bound || each.distance <= reach.distance
                             : k < reach.proxies - 1;
      if (has_joined[k] || !joins) continue;
      if (k == n_unclaimed) close_set();
      has_joined[k] = true;
      sets.members.push_back(each.variable);
    }
    close_set();
  }
  return sets;
}

Indices NestedSets::drop_redundant(const std::vector<double>& leftover, double least_leftover,
                                   const SignalPolicy& policy) {
  Indices kept, kept_sizes;
  for (Index k = 0; k < length(sizes); ++k) {
    if (!(leftover[k] >
          (kept.empty() ? least_leftover : policy.least_leftover_ratio * leftover[kept.back()])))
      continue;
    kept.push_back(k);
    kept_sizes.push_back(sizes[k]);
  }
  sizes = std::move(kept_sizes);
  members.resize(sizes.empty() ? 0 : sizes.back());
  return kept;
}

Index selection_factor(const std::vector<double>& r_squared, double with_lead) {
  const auto is_as_close = [&](double r2) { return r2 >= with_lead - 1e-7; };
  return std::max<Index>(std::count_if(r_squared.begin(), r_squared.end(), is_as_close) - 1, 1);
}

Index selection_factor_from_scores(const std::vector<double>& scores, double predicted_score) {
  const auto is_as_strong = [&](double z) { return z >= predicted_score; };
  return std::max<Index>(std::count_if(scores.begin(), scores.end(), is_as_strong) - 1, 1);
}

namespace {

/// The same tests, with most of the level on one kind of effect.
DirectionTests favouring(DirectionTests tests, Driver driver, double share) {
  double favoured = 0, others = 0;
  for (const DirectionTest& test : tests) (test.driver == driver ? favoured : others) += test.weight;
  if (favoured >= share || !(favoured > 0)) return tests;
  if (others == 0) share = 1;
  for (DirectionTest& test : tests)
    test.weight *= test.driver == driver ? share / favoured : (1 - share) / others;
  return tests;
}

}  // namespace

NestedTests nested_tests(Index lead, const NestedSets& sets, const std::vector<SetDirections>& directions,
                         bool is_clear, bool is_fallback, const SignalPolicy& policy) {
  NestedTests nested{lead, sets.members, {}, is_clear, is_fallback};
  const DirectionTests& widest = directions.back().tests;
  const Driver shown = widest.combine().driver;
  for (Index k = 0; k < length(directions); ++k) {
    const Evidence evidence = directions[k].tests.combine();
    const Evidence narrowing = favouring(directions[k].tests, shown, policy.driver_share).combine();
    const bool agrees =
        narrowing.test >= 0 && widest[narrowing.test].z > 0 && directions[k].tests[narrowing.test].z > 0;
    // Narrowing has half of alpha. A slope or a bend must keep its sign, which halves its p-value.
    const bool has_sign =
        narrowing.driver != Driver::learned && narrowing.driver != Driver::variance_component;
    const double pvalue = (has_sign ? 0.5 : 1) * std::pow(10, -narrowing.neg_log10_p);
    const double level = 2 * static_cast<double>(directions[k].selection_factor) * pvalue;
    nested.sets.push_back({sets.sizes[k], evidence.neg_log10_p, evidence.driver, agrees ? level : INFINITY});
  }
  double& of_widest = nested.sets.back().neg_log10_p;
  if (is_fallback) of_widest = std::max(of_widest + std::log10(policy.fallback_share), 0.0);
  return nested;
}

}  // namespace tpcm::detail
