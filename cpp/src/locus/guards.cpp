// A TestStep's guards, with the correlations from the Gram matrix, and with few columns ever decoded whole.
#include <map>
#include <utility>

#include "locus/adjustment.hpp"
#include "stats/proxies.hpp"

namespace tpcm::detail {
namespace {

/// The offered columns. Nearly every guard is answered by their first rows, so they start with those alone.
class LazyColumns {
 public:
  explicit LazyColumns(const LocusRun& run)
      : run_(run), offered_(run.offered()), values_(offered_.size()), columns_(offered_.size()) {
    constexpr Index kFirstRows = 4096;
    for (Index c = 0; c < length(offered_); ++c) {
      read(c, std::min(kFirstRows, run.x.rows()));
      columns_[c].variable = offered_[c];
      for (const Columns::Gap& gap : run.x.gaps(offered_[c])) columns_[c].missing.push_back(gap.row);
      for (const LocusHypothesis& hypothesis : run.hypotheses) {
        if (holds(hypothesis.given, offered_[c])) columns_[c].shared = c;
      }
    }
  }

  const std::vector<Column>& columns() const { return columns_; }

  bool is_function(Index c, Index by) {
    const auto [known, is_new] = functions_.try_emplace({c, by}, false);
    const Index rows = std::min(columns_[c].values.rows, columns_[by].values.rows);
    if (is_new && is_monotone(columns_[c], columns_[by], rows))
      known->second = is_function_of(whole(c), whole(by));
    return known->second;
  }

  bool determines_y(Index c) {
    const Vector& y = run_.step.y_without_copies;
    return may_determine(columns_[c], y) && determines(whole(c), y, run_.policy());
  }

 private:
  void read(Index c, Index rows) {
    values_[c].resize(rows);
    run_.x.columns({&offered_[c], 1}, false, column_major(values_[c].data(), rows, 1), run_.context);
    columns_[c].values = column_major(std::as_const(values_[c]).data(), rows, 1);
  }

  const Column& whole(Index c) {
    if (values_[c].size() < run_.x.rows()) read(c, run_.x.rows());
    return columns_[c];
  }

  const LocusRun& run_;
  Indices offered_;
  std::vector<Vector> values_;
  std::vector<Column> columns_;
  std::map<std::pair<Index, Index>, bool> functions_;
};

/// For each offered column, in standard errors: the most that y goes with it or with its bend.
std::vector<double> offered_effects(const LocusRun& run, const Indices& offered) {
  const double n = static_cast<double>(run.x.rows());
  const double noise =
      Eigen::Map<const Vector>(run.sums.left.data, run.x.rows()).norm() / std::sqrt(n) + 1e-300;
  Dense bends(length(offered), 3);
  run.x.bend_sums(offered, run.sums.residual, column_major(bends.data(), bends.rows(), 3), run.context);
  std::vector<double> effects;
  for (Index c = 0; c < length(offered); ++c) {
    const Index j = offered[c];
    const double slope = run.sums.with_y[j] / std::sqrt(run.sums.gram(j, j));
    const double bend = bends(c, 2) / std::sqrt(std::max(bends(c, 1) - bends(c, 0) * bends(c, 0) / n, 1.0));
    effects.push_back(std::max(std::abs(slope), std::abs(bend)) / noise);
  }
  return effects;
}

}  // namespace

std::vector<Verdict> guard_locus(const LocusRun& run) {
  const Indices offered = run.offered();
  const auto& gram = run.sums.gram;
  LazyColumns lazy(run);
  Indices sources;
  for (Index c = 0; c < length(offered); ++c) {
    if (lazy.determines_y(c)) sources.push_back(c);
  }
  const std::vector<double> effects =
      run.x.has_gaps() ? offered_effects(run, offered) : std::vector<double>{};

  std::vector<Verdict> verdicts;
  for (const LocusHypothesis& hypothesis : run.hypotheses) {
    Group group;
    for (Index c = 0; c < length(offered); ++c) {
      if (holds(hypothesis.group, offered[c])) group.columns.push_back(c);
      if (holds(hypothesis.own, offered[c])) group.used.push_back(c);
    }
    Dense correlations(length(offered), length(group.used));
    for (Index u = 0; u < correlations.cols(); ++u) {
      for (Index c = 0; c < correlations.rows(); ++c) {
        const Index j = offered[c], k = offered[group.used[u]];
        correlations(c, u) = gram(j, k) / std::sqrt(gram(j, j) * gram(k, k));
      }
    }
    const Proxies proxies = rank_proxies(correlations, 0, group, run.policy().max_proxies);
    const Indices strong = proxies.above(0, run.policy().copy_proxies);
    const auto is_a_function = [&](Index c) {
      return std::any_of(strong.begin(), strong.end(), [&](Index by) { return lazy.is_function(c, by); });
    };

    Verdict& verdict = verdicts.emplace_back();
    if (std::all_of(group.used.begin(), group.used.end(), is_a_function)) {
      verdict.status = Status::collinear;
    } else if (!std::includes(group.columns.begin(), group.columns.end(), sources.begin(), sources.end())) {
      verdict.status = Status::no_residual;
    } else {
      verdict.skipped_rows = rows_to_skip(lazy.columns(), run.x.rows(), proxies, effects, run.policy()).rows;
      for (const Index c : group.used)
        verdict.skipped_rows = united(verdict.skipped_rows, lazy.columns()[c].missing);
    }
  }
  return verdicts;
}

}  // namespace tpcm::detail
