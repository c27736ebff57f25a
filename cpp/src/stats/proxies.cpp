#include "stats/proxies.hpp"

#include <iterator>

namespace tpcm::detail {
namespace {

/// `correlations` has a column for each of the group's used columns, from `first` on.
Proxies rank_proxies(const Dense& correlations, Index first, const Group& group, Index count) {
  const Index outside = correlations.rows() - length(group.columns);
  std::vector<double> strongest(correlations.rows(), 0.0), own(correlations.rows());
  Proxies proxies;
  for (Index u = first; u < first + length(group.used); ++u) {
    for (Index c = 0; c < length(own); ++c) own[c] = std::abs(correlations(c, u));
    for (const Index c : group.columns) own[c] = -1;
    if (outside > 0) proxies.nearest.push_back(std::max_element(own.begin(), own.end()) - own.begin());
    for (Index c = 0; c < length(own); ++c) strongest[c] = std::max(strongest[c], own[c]);
  }
  for (const Index c : group.columns) strongest[c] = -1;
  proxies.columns = largest(strongest, std::min(count, outside));
  for (const Index c : proxies.columns) proxies.correlations.push_back(strongest[c]);
  return proxies;
}

bool is_constant(const Column& x) {
  double seen = NAN;
  for (Index i = 0; i < x.values.rows; ++i) {
    if (std::isnan(seen)) seen = x[i];
    if (x[i] < seen || x[i] > seen) return false;
  }
  return true;
}

/// Whether, in those of the first `rows` rows that have both, x only rises or only falls with `by`.
bool is_monotone(const Column& x, const Column& by, Index rows) {
  std::vector<std::pair<double, double>> points;
  for (Index i = 0; i < rows; ++i) {
    if (!std::isnan(x[i]) && !std::isnan(by[i])) points.emplace_back(by[i], x[i]);
  }
  std::sort(points.begin(), points.end());
  bool rises = false, falls = false;
  for (Index k = 1; k < length(points); ++k) {
    const double step = points[k].second - points[k - 1].second;
    if (step != 0 && points[k].first == points[k - 1].first) return false;
    rises = rises || step > 0;
    falls = falls || step < 0;
  }
  return !(rises && falls);
}

Indices united(const Indices& a, const Indices& b) {
  Indices both;
  std::set_union(a.begin(), a.end(), b.begin(), b.end(), std::back_inserter(both));
  return both;
}

bool is_function_of(const Column& x, const Column& by) {
  // A few rows rule out almost every pair, with no sort of them all.
  constexpr Index kFirstLook = 16;
  const Index n = x.values.rows;
  for (Index rows = kFirstLook; rows < n; rows *= 4) {
    if (!is_monotone(x, by, rows)) return false;
  }
  // Any two points are monotone, and a function must account for most of x.
  const Index complete = n - length(united(x.missing, by.missing));
  return complete >= 3 && 2 * complete >= n - length(x.missing) && is_monotone(x, by, n);
}

}  // namespace

Indices Proxies::above(double least, Index count) const {
  Indices found;
  for (Index k = 0; k < std::min(count, length(columns)) && correlations[k] > least; ++k) {
    found.push_back(columns[k]);
  }
  return found;
}

std::vector<Proxies> find_proxies(const Dense& standard, const std::vector<Group>& groups, Index count,
                                  const Context& context) {
  constexpr Index kGroupsPerTask = 12;
  const Kernels& simd = kernels(context);
  std::vector<Proxies> found(groups.size());
  parallel_blocks(context, length(groups), kGroupsPerTask, [&](Index first, Index size, int) {
    // Neighbouring groups may use the same columns, which are then multiplied once.
    Indices used;
    for (Index g = first; g < first + size; ++g) {
      used.insert(used.end(), groups[g].used.begin(), groups[g].used.end());
    }
    Indices distinct = used;
    std::sort(distinct.begin(), distinct.end());
    distinct.erase(std::unique(distinct.begin(), distinct.end()), distinct.end());
    for (Index& c : used) c = std::lower_bound(distinct.begin(), distinct.end(), c) - distinct.begin();
    const Dense correlations = gather(inner(standard, gather(standard, distinct), simd), used);
    Index column = 0;
    for (Index g = first; g < first + size; ++g) {
      if (!groups[g].used.empty()) found[g] = rank_proxies(correlations, column, groups[g], count);
      column += length(groups[g].used);
    }
  });
  return found;
}

bool is_determined(const Table& table, const Group& group, const Proxies& proxies, const Policy& policy) {
  const Indices strong = proxies.above(0, policy.copy_proxies);
  for (Index u = 0; u < length(group.used); ++u) {
    const Column& x = table.columns[group.used[u]];
    if (is_constant(x)) continue;
    if (strong.empty()) return false;
    const auto determines = [&](Index c) { return is_function_of(x, table.columns[c]); };
    if (!determines(proxies.nearest[u]) && std::none_of(strong.begin(), strong.end(), determines)) {
      return false;
    }
  }
  return true;
}

Indices rows_to_skip(const Table& table, const Proxies& proxies, const Policy& policy) {
  Indices gappy;
  for (const bool shared : {true, false}) {
    for (const Index c : proxies.above(policy.close_proxy.at(table.rows), length(proxies.columns))) {
      const Column& proxy = table.columns[c];
      if ((proxy.shared >= 0) == shared && !proxy.missing.empty()) gappy.push_back(c);
    }
  }
  const double most = policy.max_skipped_share * static_cast<double>(table.rows);
  Indices skipped;
  for (Index rank = 0; rank < std::min(policy.max_guarded, length(gappy)); ++rank) {
    Indices more = united(skipped, table.columns[gappy[rank]].missing);
    if (rank >= policy.min_guarded && static_cast<double>(more.size()) > most) break;
    skipped = std::move(more);
  }
  return skipped;
}

}  // namespace tpcm::detail
