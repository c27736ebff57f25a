#include "locus/findings.hpp"

#include <map>

#include "signals/nested_sets.hpp"
#include "stats/distributions.hpp"

namespace tpcm::detail {
namespace {

/// Most of the level goes to the variants whose prediction from outside the tested group goes with y. Under
/// the null that prediction is independent of the test, so it may also pick the test's side.
class MultiplicityWeights {
 public:
  MultiplicityWeights(const std::vector<LeadTests>& leads, Index places, const LocusPolicy& policy)
      : policy_(policy), is_promising_(places) {
    // A variant's own association stands in where it was not tested.
    for (const LeadTests& lead : leads) {
      for (const Index place : lead.promising) is_promising_.at(place) = true;
      for (const VariantTest& variant : lead.variants)
        is_promising_.at(variant.place) |= is_promising(variant.alone);
      for (const GroupScores& bin : lead.bins) is_promising_.at(lead.lead) |= is_promising(bin);
    }
    const auto count = static_cast<double>(places);
    const double by_chance = 2 * std::pow(10, -neg_log10_pvalue(policy.promising)) * count;
    const auto promising = static_cast<double>(std::count(is_promising_.begin(), is_promising_.end(), true));
    portion_ = policy.promising_share * count / std::min(promising + by_chance, count);
  }

  double of_untested() const { return 1 - policy_.promising_share; }
  double of_test(const GroupScores& test) const {
    return of_untested() + 2 * portion_ * (is_promising(test) && test.scores.slope * test.predicted_z > 0);
  }
  /// The sum over its variants, as if either side were tested.
  double of_bin(const Stretch& bin) const {
    const auto promising =
        std::count(is_promising_.begin() + bin.first, is_promising_.begin() + bin.end, true);
    return of_untested() * static_cast<double>(bin.size()) + portion_ * static_cast<double>(promising);
  }

 private:
  bool is_promising(const GroupScores& test) const { return std::abs(test.predicted_z) > policy_.promising; }

  const LocusPolicy& policy_;
  std::vector<char> is_promising_;
  double portion_;
};

DirectionTests learned_test(const LevelTests& level, Index g, const LocusPolicy& policy) {
  DirectionTests tests;
  tests.push_back(
      {Driver::learned, level.status[g] == Status::tested ? level.statistics[g] : NAN, policy.learned_share});
  return tests;
}

/// For each variant that a regressor uses: it alone, within its narrowest bin.
std::vector<NestedTests> learned_sets(const Genome& genome, const std::vector<LevelTests>& learned) {
  const LocusPolicy& policy = genome.in.policy;
  std::vector<NestedTests> nested;
  for (Index place = 0; place < genome.in.panel.size(); ++place) {
    if (learned[0].status[place] == Status::unused) continue;
    NestedSets sets{{place}, {1}};
    std::vector<SetDirections> directions{{learned_test(learned[0], place, policy), 1}};
    if (learned.size() > 1) {
      const Index g = genome.in.layout.bin_of(0, place);
      for (const Index other : genome.in.layout.bin(0, g).places()) {
        if (other != place) sets.members.push_back(other);
      }
      sets.sizes.push_back(length(sets.members));
      directions[0].selection_factor = length(sets.members);
      directions.push_back({learned_test(learned[1], g, policy), 1});
    }
    nested.push_back(nested_tests(place, sets, directions, false, false, policy.signals));
  }
  return nested;
}

/// Puts the joined tests in the place of the learned ones.
void enter_variants(const Genome& genome, const std::vector<LeadTests>& leads,
                    const MultiplicityWeights& weights, GenomeFindings& found) {
  const Genome::Inputs& in = genome.in;
  // A variant that was tested more than once keeps the test that was made for its own sake.
  std::map<Index, const VariantTest*> tested;
  for (const bool of_lead : {false, true}) {
    for (const LeadTests& lead : leads) {
      for (const VariantTest& variant : lead.variants) {
        if ((&variant == &lead.variants.front()) == of_lead) tested[variant.place] = &variant;
      }
    }
  }
  LevelTests& level = found.levels[0];
  level.weights.assign(in.panel.size(), weights.of_untested());
  level.drivers.assign(in.panel.size(), Driver::none);
  found.slopes = found.slope_errors = std::vector<double>(in.panel.size(), NAN);
  for (Index place = 0; place < in.panel.size(); ++place) {
    const auto entry = tested.find(place);
    if (entry == tested.end() && level.status[place] != Status::tested) continue;
    DirectionTests tests = learned_test(level, place, in.policy);
    if (entry != tested.end()) {
      const VariantTest& variant = *entry->second;
      if (level.status[place] != Status::tested) level.status[place] = variant.status;
      found.slopes[place] = variant.slope;
      found.slope_errors[place] = variant.slope_error;
      level.weights[place] = weights.of_test(variant.alone);
      variant.alone.scores.add_to(tests, 1, in.has_learned, in.policy);
      if (variant.status == Status::tested) level.signs[place] = std::copysign(1, variant.alone.scores.slope);
    }
    if (level.status[place] != Status::tested) continue;
    const Evidence evidence = tests.combine();
    level.statistics[place] = level.signs[place] * two_sided_score(evidence.neg_log10_p);
    level.drivers[place] = evidence.driver;
  }
}

double set_share(const Genome& genome, const Stretch& bin) {
  const LocusPolicy& policy = genome.in.policy;
  double total = 0;
  for (Index place = bin.first; place < bin.end && bin.size() > 1; ++place) {
    const bool is_rare = genome.in.panel.rarer_mean(place) < 2 * policy.rare_frequency;
    total += is_rare ? policy.set_share_if_rare : policy.set_share_if_common;
  }
  return total / static_cast<double>(bin.size());
}

/// Any variant of a bin could have led it, so a lead's tests get its share of the bin's multiplicity weight
/// w. That weight depends on the bin's own associations, so the burdens and the variance component may not
/// use it. Let p join all tests, and p' join them with only the leads' weighted by w. The bin's weight is
/// then p / p'.
void enter_bins(const Genome& genome, Index width, const std::vector<LeadTests>& leads,
                const std::vector<BinTests>& bins, const MultiplicityWeights& weights, LevelTests& level) {
  const Genome::Inputs& in = genome.in;
  const Index count = length(level.status);
  level.weights.resize(count);
  for (Index g = 0; g < count; ++g) level.weights[g] = weights.of_bin(in.layout.bin(width, g));
  const double mean_weight = weights.of_bin({0, in.panel.size()}) / static_cast<double>(count);

  std::map<Index, DirectionTests> tests;
  for (const LeadTests& lead : leads) {
    if (lead.bins.empty()) continue;
    const Index g = in.layout.bin_of(width, lead.lead);
    const GroupScores& bin = lead.bins.at(width);
    bin.scores.add_to(
        tests[g], (1 - set_share(genome, in.layout.bin(width, g))) * weights.of_test(bin) / level.weights[g],
        in.has_learned, in.policy);
  }
  for (const BinTests& bin : bins) {
    for (DirectionTest test : bin.width == width ? bin.tests : DirectionTests{}) {
      test.weight *= set_share(genome, in.layout.bin(width, bin.number)) *
                     (in.has_learned ? 1 - in.policy.learned_share : 1);
      tests[bin.number].push_back(test);
    }
  }
  level.drivers.assign(count, Driver::none);
  for (Index g = 0; g < count; ++g) {
    level.weights[g] /= mean_weight;
    if (tests.count(g) == 0 && level.status[g] != Status::tested) continue;
    DirectionTests& of_bin = tests[g];
    of_bin.push_back(learned_test(level, g, in.policy)[0]);
    const Evidence evidence = of_bin.combine();
    if (evidence.driver == Driver::none) {
      if (level.status[g] == Status::unused) level.status[g] = Status::collinear;
      continue;
    }
    level.status[g] = Status::tested;
    level.statistics[g] = normal_score(evidence.neg_log10_p);
    level.drivers[g] = evidence.driver;
    for (DirectionTest& test : of_bin) {
      if (test.driver != Driver::burden && test.driver != Driver::variance_component)
        test.weight *= level.weights[g];
    }
    level.weights[g] = std::pow(10, of_bin.combine().neg_log10_p - evidence.neg_log10_p);
  }
}

std::vector<Unresolved> unresolved_associations(const Genome& genome, const std::vector<LeadTests>& leads,
                                                const std::vector<Signal>& signals, double alpha) {
  std::vector<char> is_held(genome.in.panel.size());
  for (const Signal& signal : signals) {
    for (const Index place : signal.members) is_held[place] = true;
  }
  const double findings = static_cast<double>(std::max<std::size_t>(signals.size(), 1));
  const double enough = std::log10(2 * static_cast<double>(genome.in.panel.size()) / alpha / findings);
  // Least squares makes a clear association of one case among one carrier, which the saddlepoint tail does
  // not.
  const auto is_overstated = [&](const LeadTests& lead) {
    const double conditional = lead.nested.empty() ? 0 : lead.nested.front().sets.back().neg_log10_p;
    return genome.in.cohort.response.kind == OutcomeKind::two_classes &&
           std::max(conditional, genome.in.marginal_strength[lead.lead]) <
               std::log10(static_cast<double>(genome.in.panel.size()));
  };
  std::vector<Unresolved> found;
  for (const LeadTests& lead : leads) {
    if (lead.is_spot_check || !genome.is_clear(lead.lead) || is_held[lead.lead] || is_overstated(lead))
      continue;
    Unresolved& each = found.emplace_back(Unresolved{lead.lead, Unresolved::Reason::not_distinct, 0});
    if (lead.nested.empty()) continue;
    const SetTest& widest = lead.nested.front().sets.back();
    each.neg_log10_p = widest.neg_log10_p;
    each.reason = widest.neg_log10_p >= enough ? Unresolved::Reason::overlaps : Unresolved::Reason::too_weak;
    if (widest.driver == Driver::none || lead.nested.front().is_fallback)
      each.reason = Unresolved::Reason::determined;
  }
  return found;
}

}  // namespace

GenomeFindings summarise(const Genome& genome, const std::vector<LeadTests>& leads,
                         const std::vector<BinTests>& bins, std::vector<LevelTests> learned, double alpha,
                         Correction correction) {
  const Genome::Inputs& in = genome.in;
  require(learned.size() == in.layout.edges.size() + 1, "each level needs its learned tests");
  for (Index k = 0; k < length(learned); ++k) {
    const Index count = k == 0 ? in.panel.size() : in.layout.edges[k - 1].size - 1;
    require(length(learned[k].statistics) == count && length(learned[k].status) == count &&
                length(learned[k].signs) == count,
            "a level needs an entry for each of its groups");
  }
  GenomeFindings found;
  found.lead_strength.assign(in.panel.size(), -1);
  std::vector<NestedTests> nested;
  std::map<Index, Index> lead_at;
  for (Index k = 0; k < length(leads); ++k) {
    if (leads[k].nested.empty()) continue;
    lead_at[leads[k].lead] = k;
    nested.insert(nested.end(), leads[k].nested.begin(), leads[k].nested.end());
    if (!leads[k].nested[0].is_fallback)
      found.lead_strength.at(leads[k].lead) = leads[k].nested[0].sets.back().neg_log10_p;
  }
  for (NestedTests& each : learned_sets(genome, learned)) nested.push_back(std::move(each));
  found.signals = select_signals(nested, in.panel.size(), alpha, correction, Overlaps::merge);
  for (const Signal& signal : found.signals) {
    if (signal.driver != Driver::learned) {
      found.regions.push_back(leads[lead_at.at(signal.lead)].region);
    } else {
      const Index size =
          in.layout.edges.empty() ? 1 : in.layout.bin(0, in.layout.bin_of(0, signal.lead)).size();
      found.regions.push_back({{}, signal.distinct_neg_log10_p, size});
    }
  }
  found.unresolved = unresolved_associations(genome, leads, found.signals, alpha);

  found.levels = std::move(learned);
  const MultiplicityWeights weights(leads, in.panel.size(), in.policy);
  enter_variants(genome, leads, weights, found);
  for (Index width = 0; width < length(in.layout.edges); ++width)
    enter_bins(genome, width, leads, bins, weights, found.levels[width + 1]);
  return found;
}

}  // namespace tpcm::detail
