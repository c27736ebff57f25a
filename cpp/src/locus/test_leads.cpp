// Takes a batch of leads from a first look, through their neighbourhoods, to their tests.
#include "locus/choose_neighbours.hpp"
#include "locus/contrast_tests.hpp"
#include "locus/leads.hpp"
#include "stats/cholesky.hpp"
#include "stats/distributions.hpp"
#include "stats/proxies.hpp"

namespace tpcm::detail {
namespace {

Indices without(Indices list, Index entry) {
  list.erase(std::remove(list.begin(), list.end(), entry), list.end());
  return list;
}

/// The |z| of each lead's slope and bend, given the clear associations nearby.
std::vector<SlopeBendZ> first_look(const Genome& genome, const Indices& leads, const Indices& nearby,
                                   const std::shared_ptr<const Targets>& targets, const Context& context) {
  const Neighbourhood plain(genome, united(nearby, leads), targets, Neighbourhood::Gaps::at_means, nullptr,
                            context);
  const Neighbourhood near(plain, plain.columns_of(leads));
  std::vector<SlopeBendZ> found;
  for (Index k = 0; k < length(leads); ++k) {
    Indices given = plain.columns_of(without(nearby, leads[k]));
    double along[2] = {};
    const Index columns[] = {plain.column_of(leads[k]), plain.size() + k};
    for (int t = 0; t < 2; ++t) {
      const Vector weights = near.contrast(columns[t], given);
      const double squares = weights.dot(near.gram * weights);
      if (squares > kDetermined * static_cast<double>(near.rows()))
        along[t] = weights.dot(near.with_y) / std::sqrt(squares);
      given.push_back(columns[t]);
    }
    const double total = targets->residual.squaredNorm(),
                 left = total - Vector(near.slopes(given, near.with_y)).dot(near.with_y);
    const double noise =
        std::sqrt(std::max({left, 1e-30 * total, 1e-300}) / static_cast<double>(near.rows()));
    found.push_back({std::abs(along[0]) / noise, std::abs(along[1]) / noise});
  }
  return found;
}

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

/// Nested sets of places, with the lead's contrast in each.
struct SetContrasts {
  NestedSets sets;
  std::vector<VariantContrast*> contrasts;
};

/// All tests at one lead: of its nested sets, of its bins, and of it and its closest proxies alone.
class LeadLocus {
 public:
  LeadLocus(const Neighbourhood& near, const LeadNeighbours& neighbours, bool with_bends)
      : near_(near),
        with_bends_(with_bends),
        neighbours_(neighbours),
        genome_(near.genome),
        policy_(genome_.in.policy),
        lead_(near.column_of(neighbours.lead)),
        others_(without(near.columns_of(genome_.clear), lead_)),
        scores_(near.scores_given(others_)),
        tests_(near, adjustment_columns(near, lead_)) {}

  void plan_spot_check() { alone_ = {schedule(lead_, {lead_})}; }

  void plan() {
    std::vector<double> closeness = near_.r_squared_with(lead_);
    closeness[lead_] += 1;
    for (const Index j : largest(closeness, policy_.tested_alone)) {
      if (closeness[j] >= policy_.signals.clump) alone_.push_back(schedule(j, {j}));
    }
    distinct_ = schedule_sets(neighbours_.sets(near_, OtherLeads::excluded));
    NestedSets whole = neighbours_.sets(near_, OtherLeads::included);
    region_size_ = length(whole.members);
    region_ = schedule_jointly(near_.columns_of(whole.members));
    // The region's narrower sets can matter only if the lead's own may fail.
    const bool may_fail = distinct_.contrasts.empty() || !is_decisive(*distinct_.contrasts.back());
    if (!region_->partners.empty() && genome_.is_clear(neighbours_.lead) && may_fail)
      fallback_ = schedule_sets(whole);
    if (fallback_.contrasts.empty() || fallback_.contrasts.back() != region_) {
      fallback_.sets.sizes.push_back(region_size_);
      fallback_.contrasts.push_back(region_);
    }
    fallback_.sets.members = std::move(whole.members);
    for (const Stretch& bin : neighbours_.bins) bins_.push_back(schedule_jointly(near_.columns_within(bin)));
  }

  /// Of the planned slopes, by plain least squares.
  double largest_score() const { return largest_score_; }

  LeadTests test() {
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
      found.nested.push_back(nested_tests(found.lead, distinct_.sets, directions_of(distinct_), is_clear,
                                          false, policy_.signals));
    const std::vector<SetDirections> directions = directions_of(fallback_);
    found.nested.push_back(
        nested_tests(found.lead, fallback_.sets, directions, is_clear, true, policy_.signals));
    found.region = {region_->scores, directions.back().tests.combine().neg_log10_p, region_size_,
                    near_.places, near_.r_squared_with(lead_)};
    return found;
  }

 private:
  double score_of(const VariantContrast& contrast) const {
    return contrast.leftover > 0 ? near_.score_of(contrast.weights, scores_) : 0;
  }

  VariantContrast* schedule(VariantContrast& contrast) {
    if (!contrast.is_scheduled) largest_score_ = std::max(largest_score_, std::abs(score_of(contrast)));
    contrast.is_scheduled = true;
    return &contrast;
  }
  VariantContrast* schedule(Index column, const Indices& group) {
    return schedule(tests_.residualise(column, group));
  }

  VariantContrast* schedule_jointly(const Indices& group) {
    VariantContrast* contrast = schedule(lead_, group);
    contrast->partners.clear();
    for (const Index j : others_) {
      if (std::binary_search(group.begin(), group.end(), j))
        contrast->partners.push_back(&tests_.residualise(j, group));
    }
    return contrast;
  }

  bool is_decisive(const VariantContrast& contrast) const {
    const double clear = chance_score(policy_.signals.clear_level, genome_.in.panel.size());
    return std::abs(score_of(contrast)) > clear + policy_.decisive_margin;
  }

  Index selection_factor_of(const VariantContrast& contrast) const {
    const Indices closest = closest_of(near_, lead_, contrast.predictors, 1);
    return closest.empty()
               ? 1
               : selection_factor(near_.r_squared_with(closest[0]), near_.r_squared(closest[0], lead_));
  }

  /// By least squares, whether narrowing to it would fail at any level.
  bool is_too_weak(const VariantContrast& contrast, const VariantContrast& widest) const {
    const double z = score_of(contrast) * std::copysign(1, score_of(widest));
    return neg_log10_pvalue(z) < std::log10(2 * static_cast<double>(selection_factor_of(contrast)));
  }

  /// Of the sets that leave more of the lead than a smaller one, those whose tests could change the signal.
  SetContrasts schedule_sets(NestedSets sets) {
    std::vector<VariantContrast*> all, kept;
    std::vector<double> leftover;
    for (Index k = 0; k < length(sets.sizes); ++k) {
      all.push_back(&tests_.residualise(lead_, near_.columns_of(sets.set(k))));
      leftover.push_back(all.back()->leftover);
    }
    for (const Index k : sets.drop_redundant(leftover, 0, policy_.signals)) kept.push_back(all[k]);
    const Index widest = length(kept) - 1;
    Index narrowest = with_bends_ ? 0 : widest, narrowest_decisive = widest;
    for (; narrowest > 0 && !is_too_weak(*kept[narrowest - 1], *kept[widest]); --narrowest) {
      if (is_decisive(*kept[narrowest - 1])) narrowest_decisive = narrowest - 1;
    }
    SetContrasts wanted{{std::move(sets.members), {}}, {}};
    for (Index k = std::max<Index>(narrowest, 0); k <= widest; ++k) {
      if (narrowest_decisive < k && k < widest) continue;
      wanted.sets.sizes.push_back(sets.sizes[k]);
      wanted.contrasts.push_back(schedule(*kept[k]));
    }
    return wanted;
  }

  GroupScores group_scores(const VariantContrast& contrast) const {
    Vector prediction = -contrast.weights;
    prediction[contrast.column] = 0;
    return {contrast.scores, near_.score_of(prediction, scores_)};
  }

  std::vector<SetDirections> directions_of(const SetContrasts& sets) const {
    std::vector<SetDirections> directions;
    for (const VariantContrast* contrast : sets.contrasts) {
      SetDirections& each = directions.emplace_back(SetDirections{{}, selection_factor_of(*contrast)});
      contrast->scores.add_to(each.tests, 1, genome_.in.has_learned, policy_);
    }
    return directions;
  }

  const Neighbourhood& near_;
  bool with_bends_;
  const LeadNeighbours& neighbours_;
  const Genome& genome_;
  const LocusPolicy& policy_;
  Index lead_;
  Indices others_;  // the columns of the other clear associations
  Vector scores_;   // each column's z, given those
  ContrastTests tests_;

  std::vector<VariantContrast*> alone_, bins_;
  SetContrasts distinct_, fallback_;
  VariantContrast* region_ = nullptr;
  Index region_size_ = 0;
  double largest_score_ = 0;
};

/// What the leads of a batch share.
class LeadBatch {
 public:
  LeadBatch(const Genome& genome, const Stretch& window, const Context& context)
      : nearby(genome.clear_within(window)),
        targets(genome.targets_without(window, {}, context)),
        genome_(genome),
        window_(window),
        context_(context) {}

  /// It lasts until the next is read.
  const Neighbourhood& read(const LeadNeighbours& neighbours) {
    const Indices places = united(neighbours.places(), nearby);
    const auto with = genome_.background_holds(places, window_)
                          ? genome_.targets_without(window_, places, context_)
                          : targets;
    last_ = std::make_unique<Neighbourhood>(genome_, places, with, Neighbourhood::Gaps::imputed, last_.get(),
                                            context_);
    return *last_;
  }

  const Indices nearby;
  const std::shared_ptr<const Targets> targets;

 private:
  const Genome& genome_;
  Stretch window_;
  const Context& context_;
  std::unique_ptr<Neighbourhood> last_;
};

/// Whether a set that is wider than all of these could leave clearly more of the lead.
bool leaves_too_little(const Neighbourhood& near, const LeadNeighbours& neighbours) {
  const Indices widest = near.columns_of(neighbours.sets(near, OtherLeads::included).members);
  const double leftover = ContrastTests(near, near.columns_of(near.genome.clear))
                              .residualise(near.column_of(neighbours.lead), widest)
                              .leftover;
  return leftover * near.genome.in.policy.signals.least_leftover_ratio < 1;
}

}  // namespace

std::vector<LeadTests> test_leads(const Genome& genome, const Indices& leads, bool are_spot_checks,
                                  const Context& context) {
  const Genome::Inputs& in = genome.in;
  require_ascending(leads, in.panel.size(), "the leads");
  require(!leads.empty() && in.layout.contig[leads.front()] == in.layout.contig[leads.back()],
          "a batch needs leads of one chromosome");
  std::vector<std::vector<Stretch>> bins(leads.size());
  Stretch window{leads.front(), leads.back() + 1};
  std::vector<LeadTests> found;
  for (Index k = 0; k < length(leads); ++k) {
    for (Index w = 0; w < length(in.layout.edges) && !are_spot_checks; ++w)
      bins[k].push_back(in.layout.bin(w, in.layout.bin_of(w, leads[k])));
    window = window.joined(search_window(genome, {leads[k], leads[k] + 1}, bins[k]));
    found.push_back({leads[k]});
  }
  LeadBatch batch(genome, window, context);
  const std::vector<SlopeBendZ> promises = first_look(genome, leads, batch.nearby, batch.targets, context);
  const SlopeBendZ least = least_lead_scores(in.panel.size(), length(genome.clear), in.policy);
  Indices kept, kept_places;
  for (Index k = 0; k < length(leads); ++k) {
    if (!are_spot_checks && promises[k].slope < least.slope && promises[k].bend < least.bend) continue;
    kept.push_back(k);
    kept_places.push_back(leads[k]);
  }
  if (kept.empty()) return found;

  const Probes probes = Probes::of_variants(in.panel, in.cohort, kept_places, in.policy, context);
  const Indices in_window = window.places();
  const Dense with_window = probes.abs_correlations(in.panel, in_window);
  const Dense with_clear =
      probes.abs_correlations(in.background.panel, consecutive(0, in.background.n_clear));
  for (Index probe = 0; probe < length(kept); ++probe) {
    const Index k = kept[probe];
    std::vector<double> of_clear(genome.clear.size());
    for (Index c = 0; c < length(of_clear); ++c)
      of_clear[std::lower_bound(genome.clear.begin(), genome.clear.end(), in.background.places[c]) -
               genome.clear.begin()] = with_clear(c, probe);
    Linked linked{in_window, {&with_window(0, probe), &with_window(0, probe) + window.size()}};
    linked.add(genome.clear, of_clear.data());
    LeadNeighbours neighbours(genome, leads[k], bins[k], std::move(linked), probes, probe, context);
    if (!are_spot_checks && neighbours.has_distant_proxy()) neighbours.widen();
    const Neighbourhood* near = &batch.read(neighbours);
    if (!are_spot_checks && !neighbours.is_widened() && leaves_too_little(*near, neighbours)) {
      neighbours.widen();
      near = &batch.read(neighbours);
    }
    LeadLocus locus(*near, neighbours, promises[k].bend > in.policy.least_bend);
    if (are_spot_checks) {
      locus.plan_spot_check();
    } else {
      locus.plan();
      // A weak lead often owes its score to neighbours, which every test is given.
      if (!genome.is_clear(leads[k]) && promises[k].bend < least.bend && locus.largest_score() < least.slope)
        continue;
    }
    found[k] = locus.test();
    found[k].is_spot_check = are_spot_checks;
  }
  return found;
}

}  // namespace tpcm::detail
