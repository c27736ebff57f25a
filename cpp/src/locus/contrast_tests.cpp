#include "locus/contrast_tests.hpp"

#include <optional>

#include "stats/cholesky.hpp"
#include "stats/distributions.hpp"
#include "stats/proxies.hpp"

namespace tpcm::detail {
namespace {

/// Scheffe's bound for the best sum of directions. Any variant of the group could have been each partner, and
/// counts so many times over. NaN where that leaves no evidence.
double joint_score(const VariantContrast& contrast, Index directions_each, double best_z) {
  if (!(best_z > 0)) return NAN;
  const Index partners = length(contrast.partners);
  const double choices =
      static_cast<double>(partners) * std::log10(static_cast<double>(contrast.group.size()));
  const double z =
      normal_score(neg_log10_chi_square(best_z * best_z, directions_each * (1 + partners)) - choices);
  return z > 0 ? z : NAN;
}

}  // namespace

VariantContrast& ContrastTests::residualise(Index column, const Indices& group) {
  for (VariantContrast& known : contrasts_) {
    if (known.column == column && known.group == group) return known;
  }
  Indices predictors = near_.predictors(near_.r_squared_with(column), group, adjustment_columns_);
  Vector weights = near_.contrast(column, predictors);
  const double leftover = near_.leftover(weights, near_.gram(column, column));
  return contrasts_.emplace_back(
      VariantContrast{column, group, std::move(predictors), std::move(weights), leftover});
}

Indices ContrastTests::given(const VariantContrast& contrast, Index proxies) const {
  Indices outside, closest = closest_of(near_, contrast.column, contrast.predictors, proxies);
  std::set_difference(adjustment_columns_.begin(), adjustment_columns_.end(), contrast.group.begin(),
                      contrast.group.end(), std::back_inserter(outside));
  std::sort(closest.begin(), closest.end());
  return united(outside, closest);
}

Vector ContrastTests::bend_weights(const Neighbourhood& with_bends, const Indices& bent,
                                   const VariantContrast& contrast) const {
  const auto bend_of = [&](Index j) {
    return near_.size() + (std::lower_bound(bent.begin(), bent.end(), j) - bent.begin());
  };
  Indices predictors = contrast.predictors;
  predictors.push_back(contrast.column);
  for (const Index j : given(contrast, near_.genome.in.policy.max_proxies)) predictors.push_back(bend_of(j));
  const Index bend = bend_of(contrast.column);
  const Vector weights = with_bends.contrast(bend, predictors);
  return weights * (with_bends.leftover(weights, with_bends.gram(bend, bend)) > 0);
}

ContrastTests::Direction ContrastTests::best_sum(const Neighbourhood& near,
                                                 const std::vector<Direction>& parts) {
  Direction sum{parts.front().hypothesis, {}};
  Dense weights(near.size(), length(parts));
  for (Index k = 0; k < length(parts); ++k) {
    weights.col(k) = parts[k].weights;
    sum.hypothesis.used = united(sum.hypothesis.used, parts[k].hypothesis.used);
  }
  const Vector left =
      near.with_y - product(near.gram, near.slopes(sum.hypothesis.given, near.with_y), near.context);
  Dense gram = cross_product(weights, product(near.gram, weights, near.context), near.context);
  // Directions may be copies, or zero.
  gram.diagonal().array() += kSpanned * gram.diagonal().maxCoeff() + 1e-300;
  sum.weights = product(
      weights, Cholesky(gram, near.context).solve(cross_product(weights, left, near.context)), near.context);
  return sum;
}

void ContrastTests::test(bool with_bends) {
  const LocusPolicy& policy = near_.genome.in.policy;
  std::vector<VariantContrast*> scheduled;
  std::vector<const VariantContrast*> all;
  for (VariantContrast& contrast : contrasts_) {
    if (!contrast.is_scheduled) continue;
    scheduled.push_back(&contrast);
    all.push_back(&contrast);
    all.insert(all.end(), contrast.partners.begin(), contrast.partners.end());
  }

  Indices tested, proxies, with_proxies, bent;
  for (const VariantContrast* contrast : scheduled) tested.push_back(contrast->column);
  for (const VariantContrast* contrast : all) {
    // A partner is a clear association, and only part of a direction, so its closest proxy is enough.
    const Index count = contrast->is_scheduled ? policy.offered_proxies : 1;
    for (const Index j : closest_of(near_, contrast->column, contrast->predictors, count)) {
      if (!(near_.r_squared(j, contrast->column) > policy.offered_r_squared * contrast->leftover)) continue;
      proxies.push_back(j);
      with_proxies.push_back(contrast->column);
    }
    if (with_bends) bent = united(bent, united(given(*contrast, policy.max_proxies), {contrast->column}));
  }
  std::optional<Neighbourhood> bent_near;
  const Neighbourhood& near = with_bends ? bent_near.emplace(near_, bent) : near_;

  // For each contrast: its slope, any bend, and any joint test.
  const auto add_directions = [&](const VariantContrast& contrast, std::vector<Direction>& to) {
    to.push_back({{contrast.group, {contrast.column}, given(contrast, 1)}, Vector::Zero(near.size())});
    if (contrast.leftover > 0) to.back().weights.head(near_.size()) = contrast.weights;
    if (with_bends) to.push_back({to.back().hypothesis, bend_weights(near, bent, contrast)});
  };
  const Index each = with_bends ? 2 : 1;
  std::vector<Direction> directions;
  for (const VariantContrast* contrast : scheduled) {
    add_directions(*contrast, directions);
    if (contrast->partners.empty()) continue;
    std::vector<Direction> parts(directions.end() - each, directions.end());
    for (const VariantContrast* partner : contrast->partners) add_directions(*partner, parts);
    directions.push_back(best_sum(near, parts));
  }

  std::vector<LocalHypothesis> hypotheses;
  Dense weights(near.size(), length(directions));
  for (Direction& direction : directions) {
    weights.col(length(hypotheses)) = direction.weights;
    hypotheses.push_back(std::move(direction.hypothesis));
  }
  Dense xi = near.combine_roughly(weights);
  // A row that lacks the tested call plays no part.
  for (Index k = 0; k < xi.cols(); ++k) {
    for (const Index j : hypotheses[k].used) {
      for (const Columns::Gap& gap : near.x->gaps(j)) xi(gap.row, k) = 0;
    }
    // The test step looks at the used columns for the sake of their proxies.
    Indices& used = hypotheses[k].used;
    const auto is_needless = [&](Index j) {
      return std::count(tested.begin(), tested.end(), j) +
                 std::count(with_proxies.begin(), with_proxies.end(), j) ==
             0;
    };
    used.erase(std::remove_if(used.begin(), used.end(), is_needless), used.end());
  }
  const std::vector<TestResult> results =
      test_locally(near, hypotheses, xi, {close_to_tested(near_, adjustment_columns_, tested), proxies});
  auto next = results.begin();
  for (VariantContrast* contrast : scheduled) {
    contrast->slope = *next++;
    contrast->scores = {z_or_nan(contrast->slope), with_bends ? z_or_nan(*next++) : NAN,
                        !contrast->partners.empty()};
    if (contrast->scores.has_joint) contrast->scores.joint = joint_score(*contrast, each, z_or_nan(*next++));
  }
}

}  // namespace tpcm::detail
