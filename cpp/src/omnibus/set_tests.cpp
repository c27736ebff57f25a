#include "omnibus/set_tests.hpp"

#include <limits>
#include <map>
#include <mutex>

#include "signals/directions.hpp"
#include "stats/distributions.hpp"
#include "stats/proxies.hpp"

namespace tpcm::detail {
namespace {

Dense take_rows_of(const Matrix<const double>& from, const Indices& rows) {
  Dense taken(length(rows), from.cols);
  for (Index c = 0; c < from.cols; ++c) {
    for (Index r = 0; r < length(rows); ++r) taken(r, c) = from(rows[r], c);
  }
  return taken;
}

std::vector<double> imputed_on_rows(const std::vector<Column>& columns, const Indices& rows) {
  std::vector<double> imputed;
  for (const Column& column : columns) {
    for (Index k = 0; k < length(column.missing) && column.imputed; ++k) {
      if (std::binary_search(rows.begin(), rows.end(), column.missing[k]))
        imputed.push_back(column.imputed[k]);
    }
  }
  return imputed;
}

template <class T>
std::vector<T> concatenated(const std::vector<std::vector<T>>& lists) {
  std::vector<T> all;
  for (const std::vector<T>& list : lists) all.insert(all.end(), list.begin(), list.end());
  return all;
}

/// y's residual is that of the first of a set's hypotheses that is tested.
KeepResiduals keeping_residuals(const std::vector<DirectionLayout>& layouts,
                                std::vector<UnitResiduals>& left) {
  struct Places {
    std::vector<Vector*> of_xi;
    Indices set, first_tested;
    std::mutex lock;
  };
  const auto places = std::make_shared<Places>();
  for (Index s = 0; s < length(layouts); ++s) {
    const DirectionLayout& layout = layouts[s];
    left[s].slopes.resize(layout.terms);
    left[s].bends.resize(layout.terms);
    std::vector<Vector*> of_xi(layout.size());
    for (Index k = 0; k < layout.terms; ++k) {
      of_xi[layout.slope(k)] = &left[s].slopes[k];
      of_xi[layout.bend(k)] = &left[s].bends[k];
    }
    of_xi[layout.learned()] = &left[s].learned;
    places->of_xi.insert(places->of_xi.end(), of_xi.begin(), of_xi.end());
    places->set.resize(places->of_xi.size(), s);
  }
  places->first_tested.assign(layouts.size(), length(places->set));
  return [places, &left](Index h, const Vector& of_y, const Vector& of_xi) {
    if (places->of_xi[h]) *places->of_xi[h] = of_xi;
    const std::lock_guard<std::mutex> guard(places->lock);
    if (Index& first = places->first_tested[places->set[h]]; h < first) {
      first = h;
      left[places->set[h]].of_y = of_y;
    }
  };
}

/// Numbered again from 0 up.
Indices codes_on_rows(Span<const Index> codes, const Indices& rows) {
  Indices number(codes.size, -1), found;
  Index levels = 0;
  for (const Index row : rows) {
    if (number[codes[row]] < 0) number[codes[row]] = levels++;
    found.push_back(number[codes[row]]);
  }
  return found;
}

bool fits_in_regression(const Units& units, Index rows, Index covariates, const Policy& policy) {
  const double room =
      std::min(policy.shared_share * static_cast<double>(rows) - static_cast<double>(covariates),
               static_cast<double>(policy.max_shared));
  return static_cast<double>(units.columns.size()) <= room;
}

/// If all of X fits in the shared regression, the slope is that of least squares, whatever m ignores.
std::vector<double> column_strengths(const Units& units, const Regressor& regressor, const Indices& leading,
                                     bool all_fit) {
  const Indices first = units.variables(leading);
  std::vector<double> strengths;
  for (const Column& column : units.columns) {
    double strength = regressor.strength.size > 0 ? regressor.strength[column.variable] : 0;
    if (std::binary_search(first.begin(), first.end(), column.variable)) strength = INFINITY;
    strengths.push_back(all_fit && strength == 0 ? std::numeric_limits<double>::min() : strength);
  }
  return strengths;
}

/// Ascending: about those that the shared regression takes.
Indices adjusted_columns(const std::vector<double>& strengths, Index rows, const Policy& policy) {
  const auto room = static_cast<Index>(policy.shared_share * static_cast<double>(rows));
  Indices columns = largest(strengths, std::min(room, policy.max_shared));
  while (!columns.empty() && strengths[columns.back()] == 0) columns.pop_back();
  std::sort(columns.begin(), columns.end());
  return columns;
}

/// The z of the strongest contrast's product, made to pay for its choice among so many in each contrast.
double interaction_score(const std::vector<TestResult>& tests, Index products) {
  double strongest = NAN;
  for (const TestResult& test : tests) {
    if (const double z = z_or_nan(test); std::isnan(strongest) || std::abs(z) > std::abs(strongest))
      strongest = z;
  }
  if (std::isnan(strongest)) return NAN;
  const double choices = 2 * static_cast<double>(products * length(tests));
  return std::copysign(two_sided_score(neg_log10_pvalue(std::abs(strongest)) - std::log10(choices)),
                       strongest);
}

}  // namespace

SetTester::PreparedStep::PreparedStep(TestStep::Impl made, const Variables& block, const Context& context)
    : step(std::move(made)), tester(step, block, true, context) {
  tester.share_candidates(step.shared, context);
}

std::unique_ptr<SetTester::PreparedStep> SetTester::ContrastStep::prepare(const Indices& kept_factors,
                                                                          const Context& context) const {
  Conditioning given{covariates, block, strengths};
  for (Index f = 0; f < length(codes); ++f) {
    if (!std::binary_search(kept_factors.begin(), kept_factors.end(), f)) given.absorbed.push_back(codes[f]);
  }
  TestStep::Impl step = TestStep::Impl::of(response, given, options, context);
  step.doubts_even_noise = chooses_saddlepoint;
  return std::make_unique<PreparedStep>(std::move(step), block, context);
}

SetTester::SetTester(const std::vector<Contrast>& contrasts, const Predictors& x, const Units& units,
                     const Regressor& regressor, const Indices& leading, const OmnibusOptions& options,
                     const Context& context)
    : units_(units),
      regressor_(regressor),
      policy_(kOmnibusPolicy),
      has_independent_rows_(contrasts.front().response.row_groups.size == 0) {
  for (const Contrast& contrast : contrasts) {
    ContrastStep& step = steps_.emplace_back();
    step.rows.assign(contrast.rows.begin(), contrast.rows.end());
    require_ascending(step.rows, units.rows, "the rows of a contrast");
    if (step.rows.empty()) step.rows = consecutive(0, units.rows);
    const Index n = length(step.rows);
    require_size(contrast.response.y, n, "y");
    step.response = contrast.response;
    step.block = x.variables;
    step.covariates = x.covariates;
    if (n < units.rows) {
      step.values = take_rows_of(x.variables.values, step.rows);
      step.covariate_values = take_rows_of(x.covariates, step.rows);
      step.imputed = imputed_on_rows(units.columns, step.rows);
      step.block = {column_major(step.values.data(), n, step.values.cols()), x.variables.ids, step.imputed};
      step.covariates = column_major(step.covariate_values.data(), n, x.covariates.cols);
    }
    for (const Factor& factor : x.factors) step.codes.push_back(codes_on_rows(factor.codes, step.rows));

    TestOptions& chosen = step.options;
    chosen = {true, regressor.folds > 1 ? Pooling::cyclic : Pooling::none, options.tail, options.test};
    chosen.policy.regress_on_tower &= contrast.regresses_on_tower;
    // A few rows carry a skewed lead's strong effect, so their own squares would understate it.
    step.chooses_saddlepoint = !leading.empty() && chosen.tail == Tail::automatic;
    if (step.chooses_saddlepoint) chosen.tail = Tail::saddlepoint;
    const bool all_fit = fits_in_regression(units, n, x.covariates.cols, options.test);
    if (!all_fit && !leading.empty()) chosen.policy.shared_share = policy_.set_shared_share;
    step.strengths = column_strengths(units, regressor, leading, all_fit);
    step.joint.emplace(units, step.rows, contrast, step.covariates,
                       adjusted_columns(step.strengths, n, chosen.policy), policy_, context);
    step.absorbing_all = step.prepare({}, context);
    if (!treatments_) treatments_.emplace(units, x.covariates, step.strengths, policy_, context);
    sizes_.push_back({n, step.absorbing_all->step.shared.y_squares / static_cast<double>(n)});
  }
}

Indices SetTester::unadjusted_factors() const {
  Indices factors;
  for (const ContrastStep& contrast : steps_)
    factors = united(factors, contrast.absorbing_all->step.unadjusted_factors);
  return factors;
}

std::vector<double> SetTester::mean_weights() const {
  std::vector<double> means;
  for (const ContrastStep& contrast : steps_)
    means.push_back(contrast.absorbing_all->step.shared.response.weights.mean);
  return means;
}

bool SetTester::has_joint_direction(const ContrastStep& contrast, const SetResiduals& set) const {
  return contrast.joint->covers(set) || !units_.factors_in({set.units.front()}).empty();
}

std::vector<Hypothesis> SetTester::hypotheses_of(const ContrastStep& contrast,
                                                 const SetResiduals& set) const {
  const Indices group = units_.variables(set.units), tested = units_.variables({set.units.front()});
  const DirectionLayout layout{length(set.terms)};
  std::vector<Hypothesis> hypotheses(layout.size());  // one that stays empty is not tested
  for (Index k = 0; k < layout.terms; ++k) {
    const Term& term = units_.terms[set.terms[k]];
    hypotheses[layout.slope(k)] = {group, {term.variable}, true};
    if (term.bend.exists()) hypotheses[layout.bend(k)] = hypotheses[layout.slope(k)];
  }
  hypotheses[layout.learned()] = {group, {}};
  for (const Index j : group) {
    if (regressor_.towers && regressor_.strength[j] > 0) hypotheses[layout.learned()].used.push_back(j);
  }
  if (has_joint_direction(contrast, set)) hypotheses[layout.joint()] = {group, tested, true};
  hypotheses[layout.interaction()] = {group, tested, true};
  return hypotheses;
}

std::vector<ScoreColumns> SetTester::scores_of(const ContrastStep& contrast, const BlockTester& tester,
                                               const SetResiduals& set, const ScoreColumns& learned,
                                               std::vector<Hypothesis>& hypotheses, std::deque<Vector>& made,
                                               const Context& context) const {
  const Index n = length(contrast.rows);
  const DirectionLayout layout{length(set.terms)};
  std::vector<ScoreColumns> scores(layout.size());
  const auto enter = [&](Index place, const double* xi) {
    scores[place] = {learned.means, column_major(xi, n, 1)};
  };
  const auto keep = [&](Vector xi) { return made.emplace_back(std::move(xi)).data(); };
  const auto on_rows = [&](const Dense& residuals, Index k) -> const double* {
    return n == units_.rows ? &residuals(0, k) : keep(residuals.col(k)(contrast.rows));
  };
  for (Index k = 0; k < layout.terms; ++k) {
    enter(layout.slope(k), on_rows(set.x_residuals, k));
    enter(layout.bend(k), on_rows(set.bend_residuals, k));
  }
  scores[layout.learned()] = learned;

  if (const Indices factors = units_.factors_in({set.units.front()}); !factors.empty()) {
    const Vector residual = tester.y_residual_without(units_.variables(set.units), context);
    Vector sum = Vector::Zero(n);
    for (const Index f : factors)
      sum += level_direction(contrast.codes[f], residual, contrast.response, policy_);
    enter(layout.joint(), keep(std::move(sum)));
  } else {
    enter(layout.joint(), contrast.joint->covers(set) ? keep(contrast.joint->direction(set)) : nullptr);
  }

  Vector residual =
      Eigen::Map<const Vector>(contrast.response.y.data, n) - Eigen::Map<const Vector>(learned.means.data, n);
  centre(residual, n);
  if (const Span<const double> weights = contrast.response.weights; weights.size > 0) {
    const Eigen::Map<const Vector> w(weights.data, n);
    residual = w.array() * (residual.array() - residual.dot(w) / w.sum());
  }
  Vector product = treatments_->strongest_product(set, contrast.rows, residual);
  if (product.size() == 0) hypotheses[layout.interaction()] = {};
  enter(layout.interaction(), keep(std::move(product)));
  return scores;
}

std::vector<std::vector<TestResult>> SetTester::run(const ContrastStep& contrast,
                                                    const std::vector<const SetResiduals*>& sets,
                                                    const Towers* towers,
                                                    std::vector<ExplainedSquares>* explained,
                                                    const Context& context) const {
  const Index n = length(contrast.rows);
  require(!towers || (length(towers->means) == n * length(sets) && towers->xi.size() == towers->means.size()),
          "the towers need an entry for each row of their contrast and each set");
  const Vector zeros = Vector::Zero(towers ? 0 : n);
  // A set that holds a factor needs a step that does not absorb it.
  std::map<Indices, Indices> by_factors;
  for (Index s = 0; s < length(sets); ++s) by_factors[units_.factors_in(sets[s]->units)].push_back(s);

  std::vector<std::vector<TestResult>> results(sets.size());
  for (const auto& entry : by_factors) {
    const Indices& numbers = entry.second;
    const auto keeping = entry.first.empty() ? nullptr : contrast.prepare(entry.first, context);
    BlockTester& tester = (keeping ? keeping : contrast.absorbing_all)->tester;
    std::vector<std::vector<Hypothesis>> hypotheses(numbers.size());
    std::vector<std::vector<ScoreColumns>> scores(numbers.size());
    std::vector<std::deque<Vector>> made(numbers.size());
    parallel_for(context, length(numbers), [&](Index k, int) {
      const Index s = numbers[k];
      const ScoreColumns learned{column_major(towers ? &towers->means[s * n] : zeros.data(), n, 1),
                                 column_major(towers ? &towers->xi[s * n] : zeros.data(), n, 1)};
      hypotheses[k] = hypotheses_of(contrast, *sets[s]);
      scores[k] = scores_of(contrast, tester, *sets[s], learned, hypotheses[k], made[k], context);
    });
    std::vector<UnitResiduals> left(numbers.size());
    std::vector<DirectionLayout> layouts;
    for (const Index s : numbers) layouts.push_back({length(sets[s]->terms)});
    const KeepResiduals keep = explained ? keeping_residuals(layouts, left) : KeepResiduals();
    const std::vector<TestResult> found =
        tester.run(concatenated(hypotheses), concatenated(scores), context, keep);
    parallel_for(context, explained ? length(numbers) : 0, [&](Index k, int) {
      const SetResiduals& set = *sets[numbers[k]];
      GainInputs inputs{
          units_, set, contrast.rows, tester.shared(), tester.likely_partners(units_.variables(set.units)),
          {}};
      for (const Index f : entry.first) inputs.factors.push_back(contrast.codes[f]);
      (*explained)[numbers[k]] = explained_squares(inputs, left[k], policy_, on_one_thread(context));
    });
    auto next = found.begin();
    for (Index k = 0; k < length(numbers); next += length(hypotheses[k++]))
      results[numbers[k]].assign(next, next + length(hypotheses[k]));
  }
  return results;
}

std::vector<SetZ> SetTester::test(const std::vector<const SetResiduals*>& sets, bool with_gains,
                                  const Context& context) {
  if (sets.empty()) return {};
  std::vector<Indices> members;
  for (const SetResiduals* set : sets) members.push_back(set->units);
  const std::vector<Towers> towers = regressor_.towers ? regressor_.towers(members) : std::vector<Towers>{};
  require(!regressor_.towers || towers.size() == steps_.size(), "each contrast needs its towers");

  std::vector<std::vector<TestResult>> by_contrast;
  std::vector<SetZ> found(sets.size());
  for (Index c = 0; c < length(steps_); ++c) {
    std::vector<ExplainedSquares> explained(sets.size());
    const auto results = concatenated(run(steps_[c], sets, towers.empty() ? nullptr : &towers[c],
                                          with_gains ? &explained : nullptr, context));
    for (Index s = 0; s < length(sets) && with_gains; ++s)
      found[s].explained.push_back(std::move(explained[s]));
    by_contrast.resize(results.size());
    for (Index h = 0; h < length(results); ++h) by_contrast[h].push_back(results[h]);
  }
  auto of_set = by_contrast.begin();
  for (Index s = 0; s < length(sets); ++s) {
    const DirectionLayout layout{length(sets[s]->terms)};
    for (Index k = 0; k < layout.terms; ++k) {
      std::vector<TestResult>& slopes = of_set[layout.slope(k)];
      std::vector<TestResult>& bends = of_set[layout.bend(k)];
      for (Index c = 0; c < length(slopes); ++c) {
        // No regressor chose this direction, so if it is zero the other variables determine the column.
        if (slopes[c].status == Status::unused) slopes[c].status = Status::collinear;
        if (slopes[c].status != Status::tested) bends[c].status = Status::unused;
      }
      found[s].slopes.push_back(join_two_sided(slopes, has_independent_rows_));
      found[s].bends.push_back(z_or_nan(join_two_sided(bends, has_independent_rows_).test));
    }
    found[s].learned = z_or_nan(join_learned(of_set[layout.learned()], sizes_, has_independent_rows_)) *
                       learned_scale(regressor_.folds);
    if (has_joint_direction(steps_.front(), *sets[s])) {
      found[s].joint = z_or_nan(join_learned(of_set[layout.joint()], sizes_, has_independent_rows_)) *
                       learned_scale(policy_.joint_folds);
    }
    if (const Index count = treatments_->count_products(*sets[s]); count > 0)
      found[s].interaction = interaction_score(of_set[layout.interaction()], count);
    of_set += layout.size();
  }
  return found;
}

}  // namespace tpcm::detail
