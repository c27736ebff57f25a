// Tests each unit given all others; then the nested sets of those that lead; and selects the signals.
#include "tpcm/omnibus.hpp"

#include <optional>
#include <utility>

#include "omnibus/fine_mapping.hpp"
#include "omnibus/set_tests.hpp"
#include "omnibus/weights.hpp"
#include "random.hpp"
#include "signals/nested_sets.hpp"
#include "stats/cholesky.hpp"
#include "stats/tails.hpp"

namespace tpcm {
using namespace detail;

Policy omnibus_test_policy(Policy policy) {
  policy.spare_genotypes = false;
  policy.y_waits = true;
  // The work grows as its square.
  policy.max_screened = 256;
  // A few hundred candidates reach that by chance in a tenth of the tests, and each that joins costs only
  // time.
  policy.screening_errors = 3.5;
  return policy;
}

// These are the factors that `bench.null_law` needs for any number of degrees of freedom.
double learned_scale(Index folds) { return folds <= 2 ? 1 : folds < 5 ? 0.88 : 0.9; }

namespace {

/// Fewer rows, each a sum of some with random signs. Any two columns keep their correlation to about 0.015,
/// even if a few rows carry them (Charikar, Chen and Farach-Colton 2002).
Dense count_sketch(Dense columns) {
  constexpr Index kRows = 4096;
  if (columns.rows() <= 2 * kRows) return columns;
  Dense sketch = Dense::Zero(kRows, columns.cols());
  for (Index first = 0; first < columns.rows(); first += kRows) {
    Stream random(0, first);
    const auto shift = static_cast<Index>(random.bits() % kRows);
    std::uint64_t signs = 0;
    for (Index i = 0; i < std::min(kRows, columns.rows() - first); ++i) {
      signs = i % 64 == 0 ? random.bits() : signs >> 1;
      const double sign = static_cast<double>(signs & 1) * 2 - 1;
      for (Index c = 0; c < columns.cols(); ++c)
        sketch((i + shift) % kRows, c) += sign * columns(first + i, c);
    }
  }
  return sketch;
}

/// A lead's sets, as they are built and tested.
struct LeadSets {
  Index lead;
  bool is_clear, is_fallback;
  NestedSets sets;
  std::vector<SetResiduals> residuals = {};
  std::vector<DirectionTests> tests = {};  // empty for those that are not tested yet
};

class TableAnalysis {
 public:
  TableAnalysis(const std::vector<Contrast>& contrasts, const Predictors& x, const Regressor& regressor,
                const LawOfX& law, const OmnibusOptions& options, const Context& context)
      : contrasts_(contrasts),
        x_(x),
        regressor_(regressor),
        options_(options),
        policy_(kOmnibusPolicy),
        context_(context),
        units_(x, policy_, context),
        law_(law ? law : units_.linear_law(context)),
        has_callers_law_(law) {
    if (regressor.towers || regressor.strength.size > 0)
      require_size(regressor.strength, length(units_.extents), "the strengths");
    if (x.covariates.cols != 0) require_shape(x.covariates, units_.rows, x.covariates.cols, "the covariates");
    tester_.emplace(contrasts, x, units_, regressor, Indices{}, options, context);
  }

  OmnibusResult run() {
    test_alone();
    result_.unadjusted_factors = tester_->unadjusted_factors();
    tester_.reset();
    test_sets();
    tester_.reset();
    result_.signals = select_signals(result_.nested, units_.size(), options_.alpha, options_.correction);
    if (!result_.signals.empty()) {
      if (!features_) features_.emplace(units_, x_.covariates, contrasts_, context_);
      const Indices clear(leads_.leads.begin(), leads_.leads.begin() + leads_.n_clear);
      fine_map_table(*features_, units_, contrasts_, clear, policy_.fine_mapping, context_, result_);
    }
    return std::move(result_);
  }

 private:
  Index tests_at_once() const { return std::max<Index>(policy_.entries_at_once / units_.rows, 1); }

  DirectionTests weighted(const SetZ& scores, Index unit) const {
    return weighted_tests(scores, weights_[unit], units_.candidate_terms(unit), bool{regressor_.towers},
                          policy_);
  }

  /// Whether the residuals of any two terms of two units correlate, and so their scores do.
  Dense are_related(const Indices& units, const std::vector<Dense>& sketches) const {
    Indices owners;
    for (Index k = 0; k < length(units); ++k) owners.resize(length(owners) + sketches[units[k]].cols(), k);
    Dense residuals(sketches.front().rows(), length(owners)),
        related = Dense::Zero(length(units), length(units));
    for (Index k = 0, c = 0; k < length(units); c += sketches[units[k++]].cols())
      residuals.middleCols(c, sketches[units[k]].cols()) = sketches[units[k]];
    const Dense gram = gram_matrix(residuals, context_);
    for (Index a = 0; a < gram.cols(); ++a) {
      for (Index b = 0; b < gram.cols(); ++b)
        related(owners[b], owners[a]) +=
            std::abs(gram(b, a)) > policy_.related * std::sqrt(gram(a, a)) * std::sqrt(gram(b, b));
    }
    return related;
  }

  void test_alone() {
    std::vector<SetZ> scores;
    std::vector<Dense> sketches;
    std::vector<std::vector<double>> leftovers;
    while (length(scores) < units_.size()) {
      std::vector<SetResiduals> batch;
      for (Index unit = length(scores), tests = 0; unit < units_.size() && tests < tests_at_once(); ++unit) {
        batch.push_back({{unit}, units_.terms_of[unit]});
        tests += DirectionLayout{length(units_.terms_of[unit])}.usual_size();
      }
      units_.residualise(batch, law_, context_);
      std::vector<const SetResiduals*> listed;
      for (const SetResiduals& set : batch) listed.push_back(&set);
      for (SetZ& each : tester_->test(listed, true, context_)) scores.push_back(std::move(each));
      if (context_.progress) context_.progress(length(scores), units_.size());
      for (SetResiduals& set : batch) {
        leftover_.push_back(set.mean_leftover());
        sketches.push_back(count_sketch(std::move(set.x_residuals)));
        leftovers.push_back(std::move(set.leftover));
      }
    }
    std::vector<EffectScores> by_effect;
    for (const SetZ& each : scores) by_effect.push_back(effect_scores(each));
    weights_ =
        learn_weights(by_effect, [&](const Indices& units) { return are_related(units, sketches); }, policy_);

    for (Index unit = 0; unit < units_.size(); ++unit) {
      std::vector<double> sizes;
      for (const JoinedTest& slope : scores[unit].slopes)
        sizes.push_back(slope.test.status == Status::tested ? std::abs(slope.test.statistic) : -1);
      const Index k = largest(sizes, 1)[0];
      const JoinedTest& slope = scores[unit].slopes[k];
      const Evidence evidence = weighted(scores[unit], unit).combine();
      result_.units.push_back(
          {evidence.neg_log10_p, evidence.driver, slope.test, units_.terms[units_.terms_of[unit][k]].column,
           slope.strongest, std::fmin(leftovers[unit][k], slope.test.linear_leftover), scores[unit].learned});
      if (slope.test.status != Status::no_residual)
        result_.units.back().gain =
            join_gains(scores[unit].explained, tester_->mean_weights(), evidence.neg_log10_p, policy_);
      result_.units.back().shape = std::move(scores[unit].explained[slope.strongest].shape);
      const double adjusted = slope.test.xi_variance * static_cast<double>(units_.rows) /
                              units_.terms[units_.terms_of[unit][k]].squares;
      const bool is_spent = sizes[k] < 0 || adjusted < policy_.least_adjusted_share * leftovers[unit][k];
      leftover_[unit] = is_spent ? 0 : std::fmin(leftover_[unit], slope.test.linear_leftover);
      result_.nested.push_back({unit, {unit}, {{1, evidence.neg_log10_p, evidence.driver, 0}}});
    }
  }

  /// Bonferroni over all units, at the half of `level` that widest sets get.
  bool passes_bonferroni(double neg_log10_p, double level) const {
    return neg_log10_p >= std::log10(2 * static_cast<double>(units_.size()) / level);
  }

  /// Sets replace the lead's own test. That costs a clear association nothing, but a weaker lead gets sets
  /// only if it is nearly collinear.
  bool needs_sets(Index unit, bool is_clear) const {
    const double enough_left = is_clear ? 1 / policy_.signals.least_leftover_ratio : policy_.enough_left;
    return leftover_[unit] < enough_left &&
           !passes_bonferroni(result_.units[unit].neg_log10_p, policy_.found_alone_share * options_.alpha);
  }

  void test_sets() {
    bool any = false;
    for (Index unit = 0; unit < units_.size(); ++unit) any = any || needs_sets(unit, true);
    if (!any) return;
    features_.emplace(units_, x_.covariates, contrasts_, context_);
    leads_ = choose_table_leads(*features_, units_, contrasts_, result_.units, regressor_, policy_);

    std::vector<LeadSets> distinct, fallbacks;
    for (Index k = 0; k < length(leads_.leads); ++k) {
      const Index lead = leads_.leads[k];
      result_.nested[lead].is_clear = k < leads_.n_clear;
      if (needs_sets(lead, k < leads_.n_clear))
        distinct.push_back({lead, k < leads_.n_clear, false, sets_of(lead, OtherLeads::proxies_last)});
    }
    if (distinct.empty()) return;
    const Indices clear(leads_.leads.begin(), leads_.leads.begin() + leads_.n_clear);
    const double room = options_.test.shared_share * static_cast<double>(units_.rows);
    if (has_callers_law_ &&
        length(units_.columns) <= std::min(static_cast<Index>(room), options_.test.max_shared))
      linear_law_ = units_.linear_law(context_);
    tester_.emplace(contrasts_, x_, units_, regressor_, clear, options_, context_);
    test_leads(distinct);
    for (const LeadSets& each : distinct) {
      if (!each.is_clear ||
          passes_bonferroni(result_.nested[each.lead].sets.back().neg_log10_p, options_.alpha))
        continue;
      if (leads_.n_clear > 1)
        fallbacks.push_back({each.lead, true, true, sets_of(each.lead, OtherLeads::included)});
    }
    test_leads(fallbacks);
  }

  NestedSets sets_of(Index lead, OtherLeads others) {
    std::vector<Neighbour> neighbours;
    for (Index unit = 0; unit < units_.size(); ++unit)
      neighbours.push_back({unit, features_->r_squared(lead)[unit], 0});
    for (Index k = 0; k < leads_.n_clear; ++k) {
      const Index other = leads_.leads[k];
      if (other == lead) continue;
      const std::vector<double>& r_squared = features_->r_squared(other);
      for (Neighbour& each : neighbours)
        each.other_r_squared = std::max(each.other_r_squared, r_squared[each.variable]);
      neighbours[other].other_r_squared = INFINITY;
    }
    return build_nested_sets(lead, neighbours, growing_proxies(units_.size(), policy_.signals), 0, others,
                             policy_.signals);
  }

  /// Ascending.
  Indices strongest_terms(Index lead) const {
    std::vector<double> scores;
    for (const Index t : units_.terms_of[lead]) scores.push_back(leads_.term_scores[t]);
    Indices terms = largest(scores, policy_.lead_terms);
    for (Index& t : terms) t = units_.terms_of[lead][t];
    std::sort(terms.begin(), terms.end());
    return terms;
  }

  /// A copula's mean of a skewed column can be further off than a linear one, and its error is noise in the
  /// test.
  void residualise_sets(std::vector<SetResiduals>& sets) {
    std::vector<SetResiduals> linear = sets;
    units_.residualise(sets, law_, context_);
    if (!linear_law_) return;
    units_.residualise(linear, linear_law_, context_);
    for (Index s = 0; s < length(sets); ++s) sets[s].blend_x_residuals(linear[s]);
  }

  /// A few leads at a time, so that their residuals fit in memory.
  void test_leads(std::vector<LeadSets>& leads) {
    for (Index first = 0, end = 0; first < length(leads); first = end) {
      std::vector<LeadSets*> batch;
      for (Index tests = 0; end < length(leads) && tests < tests_at_once(); ++end) {
        batch.push_back(&leads[end]);
        tests += DirectionLayout{length(strongest_terms(leads[end].lead))}.usual_size() * kFewVariables;
      }
      grow_sets(batch);
      const auto has_no_set = [](const LeadSets* lead) { return lead->residuals.empty(); };
      batch.erase(std::remove_if(batch.begin(), batch.end(), has_no_set), batch.end());
      test_batch(batch);
      for (LeadSets* each : batch) each->residuals.clear();
    }
  }

  /// The law of X knows only a few levels of a factor, so what the others explain is taken off.
  double leftover_of(const SetResiduals& set) {
    const Index lead = set.units.front();
    double leftover = set.units.size() == 1 && leftover_[lead] == 0 ? 0 : set.mean_leftover();
    for (const Index unit : units_.factor_units) {
      if (std::count(set.units.begin(), set.units.end(), unit) == 0 && units_.factors_in({lead}).empty())
        leftover *= 1 - features_->r_squared(lead)[unit];
    }
    return leftover;
  }

  /// Keeps the sets that leave clearly more of their lead than a smaller one. Large sets are costly, so a
  /// lead's stop growing once not even its widest would leave more.
  void grow_sets(const std::vector<LeadSets*>& leads) {
    constexpr Index kSetsAtOnce = 4;
    std::vector<Indices> kept_sizes(leads.size());
    std::vector<double> to_pass(leads.size(), kSpanned);
    std::vector<SetResiduals> widest;
    for (const LeadSets* lead : leads) widest.push_back({lead->sets.members, strongest_terms(lead->lead)});
    residualise_sets(widest);
    std::vector<double> most_left;
    for (const SetResiduals& set : std::exchange(widest, {})) most_left.push_back(leftover_of(set));
    Indices growing = consecutive(0, length(leads));
    for (Index first = 0; !growing.empty(); first += kSetsAtOnce) {
      std::vector<SetResiduals> sets;
      Indices owners;
      for (const Index l : growing) {
        for (Index k = first; k < std::min(first + kSetsAtOnce, length(leads[l]->sets.sizes)); ++k) {
          sets.push_back({leads[l]->sets.set(k), strongest_terms(leads[l]->lead)});
          owners.push_back(l);
        }
      }
      if (!sets.empty()) residualise_sets(sets);
      growing.clear();
      for (Index s = 0; s < length(sets); ++s) {
        LeadSets& lead = *leads[owners[s]];
        const double leftover = leftover_of(sets[s]);
        if (leftover > to_pass[owners[s]]) {
          to_pass[owners[s]] = policy_.signals.least_leftover_ratio * leftover;
          kept_sizes[owners[s]].push_back(length(sets[s].units));
          lead.residuals.push_back(std::move(sets[s]));
        }
        const bool is_last = s + 1 == length(sets) || owners[s + 1] != owners[s];
        if (is_last && to_pass[owners[s]] < most_left[owners[s]]) growing.push_back(owners[s]);
      }
    }
    for (Index l = 0; l < length(leads); ++l) {
      leads[l]->sets.sizes = kept_sizes[l];
      leads[l]->sets.members.resize(kept_sizes[l].empty() ? 0 : kept_sizes[l].back());
      leads[l]->tests.resize(kept_sizes[l].size());
    }
  }

  /// Makes each lead's tests that are still pending: of its widest set, or of all.
  void test_pending(const std::vector<LeadSets*>& leads, bool widest_only) {
    std::vector<const SetResiduals*> sets;
    std::vector<DirectionTests*> pending;
    for (LeadSets* lead : leads) {
      for (Index k = widest_only ? length(lead->tests) - 1 : 0; k < length(lead->tests); ++k) {
        if (!lead->tests[k].empty()) continue;
        sets.push_back(&lead->residuals[k]);
        pending.push_back(&lead->tests[k]);
      }
    }
    const std::vector<SetZ> scores = tester_->test(sets, false, context_);
    for (Index s = 0; s < length(sets); ++s) *pending[s] = weighted(scores[s], sets[s]->units.front());
  }

  /// Towers of sets are costly, so a lead's narrower sets are tested only if its widest could be found.
  void test_batch(const std::vector<LeadSets*>& leads) {
    test_pending(leads, true);
    // The loosest threshold that the correction could reach, were every lead found.
    const double loosest = options_.alpha * static_cast<double>(leads_.leads.size());
    std::vector<LeadSets*> promising;
    for (LeadSets* lead : leads) {
      if (passes_bonferroni(lead->tests.back().combine().neg_log10_p, loosest)) promising.push_back(lead);
    }
    test_pending(promising, false);
    for (const LeadSets* lead : leads) {
      std::vector<SetDirections> directions;
      for (Index k = 0; k < length(lead->tests); ++k)
        directions.push_back({lead->tests[k], lead->tests[k].empty() ? 1 : selection_factor_of(*lead, k)});
      NestedTests nested = nested_tests(lead->lead, lead->sets, directions, lead->is_clear, lead->is_fallback,
                                        policy_.signals);
      (lead->is_fallback ? result_.nested.emplace_back() : result_.nested[lead->lead]) = std::move(nested);
    }
  }

  Index selection_factor_of(const LeadSets& lead, Index k) {
    std::vector<double> outside = features_->r_squared(lead.lead);
    for (const Index unit : lead.sets.set(k)) outside[unit] = -1;
    const Index closest = largest(outside, 1)[0];
    if (outside[closest] < 0) return 1;
    const Index factor = selection_factor(features_->r_squared(closest), outside[closest]);

    const auto z_if_swapped_in = leads_.z_if_swapped_in.find(lead.lead);
    const Evidence evidence = lead.tests[k].combine();
    // Only of a slope is it known how much the set leaves.
    if (z_if_swapped_in == leads_.z_if_swapped_in.end() || evidence.driver != Driver::slope ||
        lead.tests.back().combine().driver != Driver::slope)
      return factor;
    const double left = lead.residuals[k].mean_leftover() / lead.residuals.back().mean_leftover();
    const double predicted =
        z_if_swapped_in->second[lead.lead] - std::sqrt(left) * lead.tests[k][evidence.test].z;
    return std::min(factor, policy_.signals.score_factor_margin *
                                selection_factor_from_scores(z_if_swapped_in->second, predicted));
  }

  const std::vector<Contrast>& contrasts_;
  const Predictors& x_;
  const Regressor& regressor_;
  const OmnibusOptions& options_;
  const OmnibusPolicy& policy_;
  const Context& context_;
  const Units units_;
  const LawOfX law_;
  const bool has_callers_law_;
  LawOfX linear_law_;  // beside that, if least squares on all columns would be sound
  std::optional<SetTester> tester_;
  // For each unit.
  std::vector<double> leftover_;
  std::vector<EffectWeights> weights_;

  std::optional<Features> features_;
  TableLeads leads_{};
  OmnibusResult result_;
};

}  // namespace

OmnibusResult omnibus(const std::vector<Contrast>& contrasts, const Predictors& x, const Regressor& regressor,
                      const LawOfX& law, const OmnibusOptions& options, const Context& context) {
  require(!contrasts.empty() && contrasts.front().rows.size == 0, "the first contrast must have all rows");
  require(0 < options.alpha && options.alpha < 1, "alpha must lie between 0 and 1, not ", options.alpha);
  require_rows(contrasts.front().response.y);
  require_size(contrasts.front().response.y, x.variables.values.rows, "y");
  return TableAnalysis(contrasts, x, regressor, law, options, context).run();
}

}  // namespace tpcm
