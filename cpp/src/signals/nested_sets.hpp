// Leads, and the nested sets that may hold a lead's cause. Correlations alone decide a set.
#pragma once

#include <functional>

#include "signals/directions.hpp"
#include "signals/policy.hpp"

namespace tpcm::detail {

/// Findings among at most so many variables are the ones that are followed up.
constexpr Index kFewVariables = 5;

/// The first `n_kept` of a queue, and each later one that is no close proxy of an earlier lead.
/// r_squared(lead, others) gives their r^2.
Indices clump(const Indices& queue, Index n_kept, const SignalPolicy& policy,
              const std::function<std::vector<double>(Index lead, const Indices& others)>& r_squared);

/// A variable that may join a lead's sets.
struct Neighbour {
  Index variable;
  double r_squared;         // its r^2 with the lead
  double other_r_squared;   // the largest with another clear association, and infinite if it is one
  Index distance = kApart;  // from the lead, where variables lie in a row

  static constexpr Index kApart = Index{1} << 60;
};

/// A set takes so many of the closest proxies, down to an r^2, and all within a distance.
struct SetReach {
  Index proxies, distance;
};

/// Ever more proxies, from 1 up to `most`.
std::vector<SetReach> growing_proxies(Index most, const SignalPolicy& policy);

struct NestedSets {
  Indices members;  // the lead, and then the others as they join
  Indices sizes;    // ascending

  Indices set(Index k) const { return {members.begin(), members.begin() + sizes[k]}; }
  /// Keeps the sets that leave clearly more of the lead than a smaller one does, and gives their old numbers.
  Indices drop_redundant(const std::vector<double>& leftover, double least_leftover,
                         const SignalPolicy& policy);
};

/// What becomes of the other clear associations and their closest proxies.
enum class OtherLeads {
  included,
  excluded,
  proxies_last  // only the associations themselves stay out of the widest sets
};

/// `neighbours` holds the lead too.
NestedSets build_nested_sets(Index lead, const std::vector<Neighbour>& neighbours,
                             const std::vector<SetReach>& reaches, double least_r_squared, OtherLeads others,
                             const SignalPolicy& policy);

/// A Bonferroni factor for choosing the lead among its proxies: if the cause were the closest variable
/// outside a set, how many would be as likely to lead. `r_squared` is each variable's r^2 with that one.
Index selection_factor(const std::vector<double>& r_squared, double with_lead);

/// The same from y's side: the count of other variables whose |z| exceeds the lead's |z| as predicted from
/// outside the set. `scores` has each variable's |z|, the lead's too.
Index selection_factor_from_scores(const std::vector<double>& scores, double predicted_score);

/// One set's tests. Every set of a lead lists the same directions in the same order.
struct SetDirections {
  DirectionTests tests;
  Index selection_factor;
};

NestedTests nested_tests(Index lead, const NestedSets& sets, const std::vector<SetDirections>& directions,
                         bool is_clear, bool is_fallback, const SignalPolicy& policy);

}  // namespace tpcm::detail
