#include "stats/proxies.hpp"

#include <iterator>
#include <utility>

#include "stats/cholesky.hpp"

namespace tpcm::detail {
namespace {

bool is_constant(const Column& x) {
  double seen = NAN;
  for (Index i = 0; i < x.values.rows; ++i) {
    if (std::isnan(seen)) seen = x[i];
    if (x[i] < seen || x[i] > seen) return false;
  }
  return true;
}

/// How a value moves along a column.
struct Path {
  Index points = 0;     // rows that have both
  Index steps = 0;      // moves up or down
  Index turns = 0;      // steps against the one before
  Index ties = 0;       // rows that repeat the last one's place in the column
  bool splits = false;  // whether the value differs within a tie
};

/// In the first `rows` rows.
Path path_along(const Column& by, const Matrix<const double>& values, Index rows) {
  // Calls and classes make so few distinct points, whose repeats are counted rather than sorted.
  constexpr Index kFewPoints = 9;
  std::vector<std::pair<double, double>> points;
  Path path;
  for (Index i = 0; i < rows; ++i) {
    const std::pair<double, double> point{by[i], values(i, 0)};
    if (std::isnan(point.first) || std::isnan(point.second)) continue;
    ++path.points;
    if (length(points) <= kFewPoints && std::find(points.begin(), points.end(), point) != points.end()) {
      ++path.ties;
    } else {
      points.push_back(point);
    }
  }
  std::sort(points.begin(), points.end());
  double last = 0;
  for (Index k = 1; k < length(points); ++k) {
    const double step = points[k].second - points[k - 1].second;
    const bool is_tie = points[k].first == points[k - 1].first;
    path.ties += is_tie;
    if (step == 0) continue;
    path.splits = path.splits || is_tie;
    path.turns += last != 0 && (step > 0) != (last > 0);
    ++path.steps;
    last = step;
  }
  return path;
}

/// Whether x is a monotone function of `by` in the first `rows` rows.
bool is_monotone(const Column& x, const Column& by, Index rows) {
  const Path path = path_along(by, x.values, rows);
  return !path.splits && path.turns == 0;
}

/// The same in all rows, of which it accounts for most.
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

/// `places` has the column of `correlations` for each of the group's used columns.
Proxies rank_proxies(const Dense& correlations, Span<const Index> places, const Group& group, Index count) {
  const Index outside = correlations.rows() - length(group.columns);
  std::vector<double> strongest(correlations.rows(), 0.0), sizes(correlations.rows());
  Proxies proxies;
  for (const Index u : places) {
    for (Index c = 0; c < length(sizes); ++c) sizes[c] = std::abs(correlations(c, u));
    for (const Index c : group.columns) sizes[c] = -1;
    if (outside > 0) proxies.nearest.push_back(std::max_element(sizes.begin(), sizes.end()) - sizes.begin());
    for (Index c = 0; c < length(sizes); ++c) strongest[c] = std::max(strongest[c], sizes[c]);
  }
  for (const Index c : group.columns) strongest[c] = -1;
  proxies.columns = largest(strongest, std::min(count, outside));
  for (const Index c : proxies.columns) proxies.correlations.push_back(strongest[c]);
  return proxies;
}

/// A look at the first rows, which rules out almost every column.
bool may_determine(const Column& x, const Vector& y) {
  constexpr Index kFirstLook = 128;
  const Index rows = std::min(kFirstLook, x.values.rows);
  const Path first = path_along(x, column_major(y.data(), rows, 1), rows);
  return !first.splits && (first.ties >= first.steps / 2 || 2 * first.turns <= first.points);
}

}  // namespace

Indices united(const Indices& a, const Indices& b) {
  Indices both;
  std::set_union(a.begin(), a.end(), b.begin(), b.end(), std::back_inserter(both));
  return both;
}

Indices Proxies::above(double least, Index count) const {
  Indices found;
  for (Index k = 0; k < std::min(count, length(columns)) && correlations[k] > least; ++k) {
    found.push_back(columns[k]);
  }
  return found;
}

Correlations::Correlations(std::shared_ptr<const Dense> standard, bool is_reused, const Context& context) {
  if (is_reused && standard->cols() <= standard->rows()) {
    all_ = gram_matrix(*standard, context);
  } else {
    standard_ = std::move(standard);
  }
}

Dense Correlations::with(const Indices& columns, const Kernels& simd) const {
  return standard_ ? inner(*standard_, gather(*standard_, columns), simd) : gather(all_, columns);
}

std::vector<Proxies> find_proxies(const Correlations& correlations, const std::vector<Group>& groups,
                                  Index count, const Context& context) {
  const Index groups_per_task = std::clamp<Index>(length(groups) / 16, 12, 120);
  const Kernels& simd = kernels(context);
  std::vector<Proxies> found(groups.size());
  parallel_blocks(context, length(groups), groups_per_task, [&](Index first, Index size, int) {
    // Neighbouring groups may use the same columns, which are then multiplied once.
    Indices used;
    for (Index g = first; g < first + size; ++g) {
      used.insert(used.end(), groups[g].used.begin(), groups[g].used.end());
    }
    const Indices distinct = ascending(used);
    for (Index& c : used) c = std::lower_bound(distinct.begin(), distinct.end(), c) - distinct.begin();
    const Dense of_distinct = correlations.with(distinct, simd);
    for (Index g = first, last = -1, next = 0; g < first + size; next += length(groups[g++].used)) {
      if (groups[g].used.empty()) continue;
      const Span<const Index> places(&used[next], length(groups[g].used));
      found[g] = last >= 0 && groups[g] == groups[last] ? found[last]
                                                        : rank_proxies(of_distinct, places, groups[g], count);
      last = g;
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
    const auto is_source = [&](Index c) { return is_function_of(x, table.columns[c]); };
    if (!is_source(proxies.nearest[u]) && std::none_of(strong.begin(), strong.end(), is_source)) {
      return false;
    }
  }
  return true;
}

Vector without_copies(const Observed& response) {
  const RowGroups& groups = response.row_groups;
  Vector y = response.y, last = Vector::Constant(groups.count, NAN);
  for (Index k = 0; k < length(groups.rows); ++k) {
    const double value = response.y[groups.rows[k]];
    if (std::exchange(last[groups.group[k]], value) == value && response.kind == OutcomeKind::quantitative)
      y[groups.rows[k]] = NAN;
  }
  return y;
}

bool determines(const Column& x, const Vector& y, const Policy& policy) {
  if (!may_determine(x, y)) return false;
  const Index n = x.values.rows;
  const Path path = path_along(x, column_major(y.data(), n, 1), n);
  const Index known = n - y.head(n).array().isNaN().count();
  if (path.splits || path.steps == 0 || 2 * path.points < known || path.points < policy.function_steps)
    return false;
  // y is the same within each of a few values, and differs between most of them.
  const Index distinct = path.points - path.ties;
  if (2 * distinct <= path.points && 2 * path.steps >= distinct) return true;
  const double allowed = path.steps < policy.function_steps ? 0 : policy.function_turns;
  return static_cast<double>(path.turns) <= allowed * static_cast<double>(path.steps);
}

}  // namespace tpcm::detail
