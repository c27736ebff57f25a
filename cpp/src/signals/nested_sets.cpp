#include "signals/nested_sets.hpp"

#include "stats/dense.hpp"

namespace tpcm::detail {

Indices clump(const Indices& queue, Index n_kept, const SignalPolicy& policy,
              const std::function<std::vector<double>(Index, const Indices&)>& linkage) {
  Indices leads(queue.begin(), queue.begin() + n_kept), waiting(queue.begin() + n_kept, queue.end());
  for (Index k = 0; !waiting.empty(); ++k) {
    if (k == length(leads)) {
      leads.push_back(waiting.front());
      waiting.erase(waiting.begin());
    }
    const std::vector<double> r2 = linkage(leads[k], waiting);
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

NestedSets nest(Index lead, const std::vector<Neighbour>& neighbours, const std::vector<SetReach>& reaches,
                double least_linkage, Others others, const SignalPolicy& policy) {
  std::vector<double> linkage;
  // Rounded, so that copies tie.
  for (const Neighbour& each : neighbours) linkage.push_back(std::nearbyint(each.linkage * 1e7) / 1e7);
  Indices free, claimed;
  for (const Index k : largest(linkage, length(linkage))) {
    const Neighbour& each = neighbours[k];
    if (each.variable == lead) continue;
    if (others == Others::included || each.other_linkage <= std::max(each.linkage, policy.claimed)) {
      free.push_back(k);
    } else if (others == Others::proxies_last && std::isfinite(each.other_linkage)) {
      claimed.push_back(k);
    }
  }
  free.insert(free.end(), claimed.begin(), claimed.end());
  const Index n_free = length(free) - length(claimed);

  std::vector<char> has_joined(free.size());
  NestedSets sets{{lead}, {}};
  const auto close_set = [&] {
    if (sets.sizes.empty() || length(sets.members) > sets.sizes.back())
      sets.sizes.push_back(length(sets.members));
  };
  for (const SetReach& reach : reaches) {
    const Index proxies = std::min(reach.proxies - 1, n_free);
    const double bound = std::max(proxies > 0 ? linkage[free[proxies - 1]] : 1, least_linkage);
    for (Index k = 0; k < length(free); ++k) {
      const Neighbour& each = neighbours[free[k]];
      const bool joins =
          k < n_free ? linkage[free[k]] >= bound || each.distance <= reach.distance : k < reach.proxies - 1;
      if (has_joined[k] || !joins) continue;
      if (k == n_free) close_set();
      has_joined[k] = true;
      sets.members.push_back(each.variable);
    }
    close_set();
  }
  return sets;
}

Indices NestedSets::keep_gains(const std::vector<double>& leftover, double least_leftover,
                               const SignalPolicy& policy) {
  Indices kept, kept_sizes;
  for (Index k = 0; k < length(sizes); ++k) {
    if (!(leftover[k] > (kept.empty() ? least_leftover : policy.gain * leftover[kept.back()]))) continue;
    kept.push_back(k);
    kept_sizes.push_back(sizes[k]);
  }
  sizes = std::move(kept_sizes);
  members.resize(sizes.empty() ? 0 : sizes.back());
  return kept;
}

Index selection_factor(const std::vector<double>& linkage, double with_lead) {
  const auto is_as_close = [&](double r2) { return r2 >= with_lead - 1e-7; };
  return std::max<Index>(std::count_if(linkage.begin(), linkage.end(), is_as_close) - 1, 1);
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
    // A slope or a bend must keep its sign, which halves its p-value. A learned direction has only one sign.
    const double sides =
        narrowing.driver == Driver::learned || narrowing.driver == Driver::variance_component ? 2 : 1;
    const double level =
        sides * static_cast<double>(directions[k].selection_factor) * std::pow(10, -narrowing.neg_log10_p);
    nested.sets.push_back({sets.sizes[k], evidence.neg_log10_p, evidence.driver, agrees ? level : INFINITY});
  }
  double& finding = nested.sets.back().neg_log10_p;
  if (is_fallback) finding = std::max(finding + std::log10(policy.fallback_share), 0.0);
  return nested;
}

}  // namespace tpcm::detail
