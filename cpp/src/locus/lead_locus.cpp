#include "locus/lead_locus.hpp"

#include "stats/cholesky.hpp"
#include "stats/distributions.hpp"
#include "stats/proxies.hpp"

namespace tpcm::detail {
namespace {

/// Ascending: the lead, the clear associations, and the columns whose heterozygotes stand out in what those
/// leave of y. A dominant cause need not be a close proxy.
Indices adjustment_columns(const Neighbourhood& near, Index lead) {
  const LocusPolicy& policy = near.genome.in.policy;
  Indices adjusted = united(near.columns_of(near.genome.clear), {lead});
  const Vector left = near.targets->residual - near.combine(near.slopes(adjusted, near.with_y));
  const auto n = static_cast<double>(near.rows());
  Dense sums(near.size(), 3);
  near.x->bend_sums(consecutive(0, near.size()), {left.data(), left.size()}, view_of(sums), near.context);
  const double noise = std::max(left.norm() / std::sqrt(n), 1e-300);
  std::vector<double> scores;
  for (Index j = 0; j < near.size(); ++j) {
    const double spread = std::sqrt(std::max(sums(j, 1) - sums(j, 0) * sums(j, 0) / n, kDetermined));
    scores.push_back(std::nearbyint(1e4 * std::abs(sums(j, 2)) / spread / noise) / 1e4);
  }
  for (const Index j : largest(scores, policy.offered_bends)) {
    if (scores[j] > policy.promising) adjusted = united(adjusted, {j});
  }
  return adjusted;
}

}  // namespace

NearSet::NearSet(const Neighbourhood& near, const LeadNeighbours& neighbours, OtherLeads others) {
  const Index lead = near.column_of(neighbours.lead);
  const Indices clear = near.columns_of(near.genome.clear);
  ContrastTests tests(near, clear);
  const VariantContrast& contrast =
      tests.residualise(lead, near.columns_of(neighbours.near_sets(near, others).members));
  leftover = contrast.leftover;
  z = leftover > 0 ? std::abs(near.score_of(contrast.weights, near.scores_given(without(clear, lead)))) : 0;
}

LeadLocus::LeadLocus(const Neighbourhood& near, const LeadNeighbours& neighbours, bool with_bends)
    : near_(near),
      with_bends_(with_bends),
      neighbours_(neighbours),
      genome_(near.genome),
      policy_(genome_.in.policy),
      lead_(near.column_of(neighbours.lead)),
      others_(without(near.columns_of(genome_.clear), lead_)),
      scores_(near.scores_given(others_)),
      tests_(near, adjustment_columns(near, lead_)) {}

void LeadLocus::plan_spot_check() { alone_ = {schedule(tests_.residualise(lead_, {lead_}))}; }

void LeadLocus::plan(SetsBetween between) {
  std::vector<double> closeness = near_.r_squared_with(lead_);
  closeness[lead_] += 1;
  for (const Index j : largest(closeness, policy_.tested_alone)) {
    if (closeness[j] >= policy_.signals.clump) alone_.push_back(schedule(tests_.residualise(j, {j})));
  }
  distinct_ = schedule_sets(neighbours_.sets(near_, OtherLeads::excluded), between);
  NestedSets whole = neighbours_.sets(near_, OtherLeads::included);
  region_size_ = length(whole.members);
  region_ = schedule_jointly(near_.columns_of(whole.members));
  // The region's narrower sets can matter only if the lead's own may fail.
  if (!region_->partners.empty() && genome_.is_clear(neighbours_.lead)) {
    if (!distinct_.contrasts.empty() && may_rely_on(*distinct_.contrasts.back(), between)) {
      relied_on_.push_back(distinct_.contrasts.back());
    } else {
      fallback_ = schedule_sets(whole, between);
    }
  }
  if (fallback_.contrasts.empty() || fallback_.contrasts.back() != region_) {
    fallback_.sets.sizes.push_back(region_size_);
    fallback_.contrasts.push_back(region_);
  }
  fallback_.sets.members = std::move(whole.members);
  for (const Stretch& bin : neighbours_.bins) bins_.push_back(schedule_jointly(near_.columns_within(bin)));
}

LeadTests LeadLocus::test() {
  tests_.test(with_bends_);
  LeadTests found{neighbours_.lead};
  for (const VariantContrast* each : alone_) {
    const TestResult& slope = each->slope;
    const bool is_tested = slope.status == Status::tested;
    found.variants.push_back({near_.places[each->column], group_scores(*each), slope.status,
                              is_tested ? slope.estimate / slope.xi_variance : NAN,
                              is_tested ? slope.slope_error : NAN});
  }
  for (Index j = 0; j < near_.size(); ++j) {
    if (std::abs(scores_[j]) > policy_.promising) found.promising.push_back(near_.places[j]);
  }
  if (!region_) return found;
  for (const VariantContrast* each : bins_) found.bins.push_back(group_scores(*each));

  const bool is_clear = genome_.is_clear(found.lead);
  if (!distinct_.contrasts.empty())
    found.nested.push_back(
        nested_tests(found.lead, distinct_.sets, directions_of(distinct_), is_clear, false, policy_.signals));
  const std::vector<SetDirections> directions = directions_of(fallback_);
  found.nested.push_back(
      nested_tests(found.lead, fallback_.sets, directions, is_clear, true, policy_.signals));
  found.region = {region_->scores, directions.back().tests.combine().neg_log10_p, region_size_, near_.places,
                  near_.r_squared_with(lead_)};
  return found;
}

bool LeadLocus::confirms_least_squares() const {
  return std::all_of(relied_on_.begin(), relied_on_.end(), [&](const VariantContrast* contrast) {
    return std::abs(contrast->scores.slope) > genome_.clear_score() - policy_.tolerated_shortfall;
  });
}

double LeadLocus::score_of(const VariantContrast& contrast) const {
  return contrast.leftover > 0 ? near_.score_of(contrast.weights, scores_) : 0;
}

VariantContrast* LeadLocus::schedule(VariantContrast& contrast) {
  if (!contrast.is_scheduled) largest_score_ = std::max(largest_score_, std::abs(score_of(contrast)));
  contrast.is_scheduled = true;
  return &contrast;
}

VariantContrast* LeadLocus::schedule_jointly(const Indices& group) {
  VariantContrast* contrast = schedule(tests_.residualise(lead_, group));
  contrast->partners.clear();
  for (const Index j : others_) {
    if (std::binary_search(group.begin(), group.end(), j))
      contrast->partners.push_back(&tests_.residualise(j, group));
  }
  return contrast;
}

LeadLocus::SetContrasts LeadLocus::schedule_sets(NestedSets sets, SetsBetween between) {
  std::vector<VariantContrast*> all, kept;
  std::vector<double> leftover;
  for (Index k = 0; k < length(sets.sizes); ++k) {
    all.push_back(&tests_.residualise(lead_, near_.columns_of(sets.set(k))));
    leftover.push_back(all.back()->leftover);
  }
  for (const Index k : sets.drop_redundant(leftover, 0, policy_.signals)) kept.push_back(all[k]);
  const Index widest = length(kept) - 1;
  Index narrowest = with_bends_ ? 0 : widest, narrowest_clear = widest;
  for (; narrowest > 0 && !is_too_weak(*kept[narrowest - 1], *kept[widest]); --narrowest) {
    if (may_rely_on(*kept[narrowest - 1], between)) narrowest_clear = narrowest - 1;
  }
  const bool skips_middle = widest > 0 && neighbours_.lacks_middle_sets();
  if (narrowest_clear < widest - 1 || skips_middle)
    relied_on_.push_back(kept[std::min(narrowest_clear, widest - 1)]);
  SetContrasts wanted{{std::move(sets.members), {}}, {}};
  for (Index k = std::max<Index>(narrowest, 0); k <= widest; ++k) {
    if (narrowest_clear < k && k < widest) continue;
    wanted.sets.sizes.push_back(sets.sizes[k]);
    wanted.contrasts.push_back(schedule(*kept[k]));
  }
  return wanted;
}

bool LeadLocus::may_rely_on(const VariantContrast& contrast, SetsBetween between) const {
  return between == SetsBetween::skipped && std::abs(score_of(contrast)) > genome_.clear_score();
}

Index LeadLocus::selection_factor_of(const VariantContrast& contrast) const {
  const Indices closest = closest_of(near_, lead_, contrast.predictors, 1);
  return closest.empty()
             ? 1
             : selection_factor(near_.r_squared_with(closest[0]), near_.r_squared(closest[0], lead_));
}

bool LeadLocus::is_too_weak(const VariantContrast& contrast, const VariantContrast& widest) const {
  const double z = score_of(contrast) * std::copysign(1, score_of(widest));
  return neg_log10_pvalue(z) < std::log10(2 * static_cast<double>(selection_factor_of(contrast)));
}

GroupScores LeadLocus::group_scores(const VariantContrast& contrast) const {
  Vector prediction = -contrast.weights;
  prediction[contrast.column] = 0;
  return {contrast.scores, near_.score_of(prediction, scores_)};
}

std::vector<SetDirections> LeadLocus::directions_of(const SetContrasts& sets) const {
  std::vector<SetDirections> directions;
  for (const VariantContrast* contrast : sets.contrasts) {
    SetDirections& each = directions.emplace_back(SetDirections{{}, selection_factor_of(*contrast)});
    contrast->scores.add_to(each.tests, 1, genome_.in.has_learned, policy_);
  }
  return directions;
}

}  // namespace tpcm::detail
