// Half of the level goes to finding signals among all variables, and half to narrowing them.

#include <set>
#include <tuple>

#include "signals/nested_sets.hpp"
#include "stats/dense.hpp"
#include "tpcm/signals.hpp"

namespace tpcm {
using namespace detail;

std::vector<double> adjust_pvalues(Span<const double> pvalues, Index tests, Correction correction) {
  require_data(pvalues, "the p-values");
  require_named(correction, Correction::bonferroni, "Correction");
  require(tests >= pvalues.size, "there are more p-values than tests");
  // A p-value of 1 stays 1 and lowers no other, so a genome's untested variants need no sorting.
  Indices below_one;
  std::vector<double> negated, adjusted(pvalues.size, 1.0);
  for (Index k = 0; k < pvalues.size; ++k) {
    require(0 <= pvalues[k] && pvalues[k] <= 1, "a p-value cannot be ", pvalues[k]);
    if (pvalues[k] == 1) continue;
    below_one.push_back(k);
    negated.push_back(-pvalues[k]);
  }
  const Indices order = largest(negated, length(negated));
  double count = static_cast<double>(tests);
  if (correction == Correction::by) {
    double harmonic = 0;
    for (Index k = tests; k >= 1; --k) harmonic += 1 / static_cast<double>(k);
    count *= harmonic;
  }
  const bool steps_up = correction == Correction::bh || correction == Correction::by;
  double level = steps_up ? 1 : 0;
  for (Index step = 0; step < length(order); ++step) {
    const Index rank = steps_up ? length(order) - 1 - step : step, k = below_one[order[rank]];
    const double earlier = static_cast<double>(rank);
    if (steps_up) {
      level = std::min(level, pvalues[k] * (count / (earlier + 1)));
    } else {
      level = std::max(level, pvalues[k] * (correction == Correction::holm ? count - earlier : count));
    }
    adjusted[k] = std::min(level, 1.0);
  }
  return adjusted;
}

namespace {

/// A lead's sets, narrowed as far as a budget allows.
struct Narrowed {
  const NestedTests* nested;
  const SetTest* set;
  double spent;  // the largest level on the way in

  Span<const Index> members() const { return {nested->members.data(), set->size}; }
  double widest_neg_log10_p() const { return nested->sets.back().neg_log10_p; }
};

/// A fixed sequence of tests: from the widest set in, up to the first that exceeds the budget.
Narrowed narrow(const NestedTests& nested, double budget) {
  Narrowed narrowed{&nested, &nested.sets.back(), 0};
  for (auto set = nested.sets.rbegin() + 1; set != nested.sets.rend() && set->narrowing_level <= budget;
       ++set)
    narrowed = {&nested, &*set, std::max(narrowed.spent, set->narrowing_level)};
  return narrowed;
}

struct WidestSetCorrection {
  Index variables;
  double alpha;
  Correction correction;

  /// Any variable could have led, so the widest sets' p-values are corrected as that many tests.
  std::vector<double> of(const std::vector<Narrowed>& candidates) const {
    std::vector<double> pvalues;
    for (const Narrowed& each : candidates) pvalues.push_back(std::pow(10, -each.widest_neg_log10_p()));
    std::vector<double> adjusted = adjust_pvalues(pvalues, std::max(variables, length(pvalues)), correction);
    for (double& pvalue : adjusted) pvalue *= 2;  // narrowing has the other half of alpha
    return adjusted;
  }

  std::vector<Narrowed> found(const std::vector<Narrowed>& candidates) const {
    const std::vector<double> adjusted = of(candidates);
    std::vector<Narrowed> kept;
    for (Index k = 0; k < length(candidates); ++k) {
      if (adjusted[k] <= alpha) kept.push_back(candidates[k]);
    }
    return kept;
  }
};

/// In the order in which they may take variables: the fallbacks last.
std::vector<Narrowed> ranked_candidates(const std::vector<NestedTests>& nested, double budget,
                                        Overlaps overlaps) {
  std::vector<Narrowed> candidates;
  for (const NestedTests& each : nested) candidates.push_back(narrow(each, budget));
  const auto rank = [&](const Narrowed& each) {
    const Index size = each.set->size;
    return std::tuple(each.nested->is_fallback, overlaps == Overlaps::keep_narrowest ? size : 0,
                      -each.widest_neg_log10_p(), size);
  };
  std::stable_sort(candidates.begin(), candidates.end(),
                   [&](const Narrowed& a, const Narrowed& b) { return rank(a) < rank(b); });
  return candidates;
}

/// Those that share no variable with an earlier one, and the others.
struct Disjoint {
  Disjoint(const std::vector<Narrowed>& candidates, Index variables) {
    std::vector<bool> is_taken(variables);
    for (const Narrowed& each : candidates) {
      const Span<const Index> members = each.members();
      const bool is_free = std::none_of(members.begin(), members.end(), [&](Index j) { return is_taken[j]; });
      (is_free ? kept : overlapping).push_back(each);
      for (Index k = 0; k < members.size && is_free; ++k) is_taken[members[k]] = true;
    }
  }

  std::vector<Narrowed> kept, overlapping;
};

/// The correction holds for the list as it is reported: all that are kept pass it among themselves.
Disjoint reported(std::vector<Narrowed> candidates, const WidestSetCorrection& level) {
  candidates = level.found(candidates);
  while (true) {
    Disjoint disjoint(candidates, level.variables);
    const std::vector<Narrowed> found = level.found(disjoint.kept);
    if (found.size() == disjoint.kept.size()) return disjoint;
    double weakest = INFINITY;
    for (const Narrowed& each : found) weakest = std::min(weakest, each.widest_neg_log10_p());
    // Those that failed may have kept out a wider set that passes.
    std::set<const NestedTests*> failed;
    for (const Narrowed& each : disjoint.kept) {
      if (each.widest_neg_log10_p() < weakest) failed.insert(each.nested);
    }
    const auto has_failed = [&](const Narrowed& each) { return failed.count(each.nested) > 0; };
    candidates.erase(std::remove_if(candidates.begin(), candidates.end(), has_failed), candidates.end());
  }
}

/// A set that holds a true one is true. So the signals that a distinct association's set overlaps become one
/// signal with it, under the strongest's lead and p-values. `signals` has the strongest first. One of few
/// variables is worth more as it is.
void absorb(const Narrowed& association, std::vector<Signal>& signals) {
  Indices members(association.members().begin(), association.members().end()), merged = members;
  std::sort(members.begin(), members.end());
  const auto is_member = [&](Index j) { return std::binary_search(members.begin(), members.end(), j); };
  const auto overlaps = [&](const Signal& s) {
    return std::any_of(s.members.begin(), s.members.end(), is_member);
  };
  const auto first = std::find_if(signals.begin(), signals.end(), overlaps);
  const auto is_lost = [&](const Signal& s) { return length(s.members) <= kFewVariables && overlaps(s); };
  if (first == signals.end() || std::any_of(first, signals.end(), is_lost)) return;
  for (const Signal& signal : signals) {
    if (overlaps(signal)) merged.insert(merged.end(), signal.members.begin(), signal.members.end());
  }
  signals.erase(std::remove_if(first + 1, signals.end(), overlaps), signals.end());
  std::sort(merged.begin(), merged.end());
  merged.erase(std::unique(merged.begin(), merged.end()), merged.end());
  first->members = std::move(merged);
}

void check_nested(const NestedTests& nested, Index variables) {
  require_indices(nested.members, variables, "the members of a set");
  require(!nested.sets.empty(), "a lead needs at least one set");
  for (const SetTest& set : nested.sets) {
    require(1 <= set.size && set.size <= length(nested.members), "a set cannot have ", set.size, " members");
    require(set.neg_log10_p >= 0, "-log10 p cannot be ", set.neg_log10_p);
  }
}

}  // namespace

std::vector<Signal> select_signals(const std::vector<NestedTests>& nested, Index variables, double alpha,
                                   Correction correction, Overlaps overlaps) {
  require_named(overlaps, Overlaps::merge, "Overlaps");
  require(0 < alpha && alpha < 1, "alpha must lie between 0 and 1, not ", alpha);
  require(0 <= variables && variables < kMaxEntries, "there cannot be ", variables, " variables");
  for (const NestedTests& each : nested) check_nested(each, variables);
  const WidestSetCorrection level{variables, alpha, correction};
  // To bound the chance of any error, the signals must share the level for narrowing.
  double sharers = 1;
  if (correction == Correction::holm || correction == Correction::bonferroni) {
    std::set<Index> leads;
    for (const Narrowed& each : level.found(ranked_candidates(nested, 0, overlaps)))
      leads.insert(each.nested->lead);
    sharers = std::max(static_cast<double>(leads.size()), 1.0);
  }
  auto [found, overlapping] = reported(ranked_candidates(nested, alpha / sharers, overlaps), level);

  std::vector<Signal> signals;
  const std::vector<double> levels = level.of(found);
  for (Index k = 0; k < length(found); ++k) {
    const Narrowed& each = found[k];
    Indices members(each.members().begin(), each.members().end());
    std::sort(members.begin(), members.end());
    signals.push_back({each.nested->lead, std::move(members), each.set->neg_log10_p, each.set->driver,
                       each.widest_neg_log10_p(), std::max(levels[k], each.spent * sharers)});
  }
  for (const Narrowed& each : overlapping) {
    if (overlaps != Overlaps::merge || !each.nested->is_clear || each.nested->is_fallback) continue;
    found.push_back(each);
    if (level.of(found).back() <= alpha) absorb(each, signals);
    found.pop_back();
  }
  std::sort(signals.begin(), signals.end(), [](const Signal& a, const Signal& b) { return a.lead < b.lead; });
  return signals;
}

}  // namespace tpcm
