#include "omnibus/set_tests.hpp"

#include <limits>
#include <numeric>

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

SetTester::SetTester(const std::vector<Contrast>& contrasts, const Predictors& x, const Units& units,
                     const Regressor& regressor, const Indices& leading, const OmnibusOptions& options,
                     const Context& context)
    : units_(units),
      regressor_(regressor),
      has_independent_rows_(contrasts.front().response.row_groups.size == 0),
      joint_folds_(options.policy.joint_folds) {
  // A block points into its step's own arrays.
  steps_.reserve(contrasts.size());
  for (const Contrast& contrast : contrasts) {
    Indices rows(contrast.rows.begin(), contrast.rows.end());
    require_ascending(rows, units.rows, "the rows of a contrast");
    if (rows.empty()) {
      rows.resize(units.rows);
      std::iota(rows.begin(), rows.end(), 0);
    }
    const Index n = length(rows);
    require_size(contrast.response.y, n, "y");
    Variables block = x.variables;
    Matrix<const double> covariates = x.covariates;
    Dense values, covariates_on_rows;
    std::vector<double> imputed;
    if (n < units.rows) {
      values = take_rows_of(block.values, rows);
      covariates_on_rows = take_rows_of(covariates, rows);
      imputed = imputed_on_rows(units.columns, rows);
      block = {column_major(values.data(), n, values.cols()), block.ids, imputed};
      covariates = column_major(covariates_on_rows.data(), n, covariates.cols);
    }
    TestOptions chosen{true, regressor.folds > 1 ? Pooling::cyclic : Pooling::none, options.tail,
                       options.test};
    chosen.policy.regress_on_tower &= contrast.regresses_on_tower;
    // A few rows carry a skewed lead's strong effect, so their own squares would understate it.
    if (!leading.empty() && chosen.tail == Tail::automatic) chosen.tail = Tail::saddlepoint;
    const bool all_fit = fits_in_regression(units, n, covariates.cols, options.test);
    if (!all_fit && !leading.empty()) chosen.policy.shared_share = options.policy.set_shared_share;
    const std::vector<double> strengths = column_strengths(units, regressor, leading, all_fit);
    const TestStep step(contrast.response, {covariates, block, strengths}, chosen, context);
    JointDirections joint(units, rows, contrast, covariates, adjusted_columns(strengths, n, chosen.policy),
                          options.policy, context);
    if (!treatments_) treatments_.emplace(units, x.covariates, strengths, options.policy);
    steps_.push_back({std::move(rows), std::move(values), std::move(imputed), block, step,
                      contrast.response.y, std::move(joint)});
    Vector y = Eigen::Map<const Vector>(contrast.response.y.data, n);
    centre(y, n);
    sizes_.push_back({n, y.squaredNorm() / static_cast<double>(n)});
  }
}

Indices SetTester::unadjusted_factors() const {
  Indices factors;
  for (const ContrastStep& contrast : steps_) factors = united(factors, contrast.step.unadjusted_factors());
  return factors;
}

std::vector<Hypothesis> SetTester::hypotheses_of(const ContrastStep& contrast,
                                                 const SetResiduals& set) const {
  const Indices group = units_.variables(set.units), tested = units_.variables({set.units.front()});
  std::vector<Hypothesis> hypotheses;
  for (const Index t : set.terms) {
    const Term& term = units_.terms[t];
    hypotheses.push_back({group, {term.variable}, true});
    hypotheses.push_back(term.bend.exists() ? hypotheses.back() : Hypothesis{});
  }
  hypotheses.push_back({group, {}});
  for (const Index j : group) {
    if (regressor_.towers && regressor_.strength[j] > 0) hypotheses.back().used.push_back(j);
  }
  hypotheses.push_back(contrast.joint.covers(set) ? Hypothesis{group, tested, true} : Hypothesis{});
  hypotheses.push_back({group, tested, true});
  return hypotheses;
}

std::vector<TestResult> SetTester::run(const ContrastStep& contrast,
                                       const std::vector<const SetResiduals*>& sets, const Towers* towers,
                                       const Context& context) const {
  const Index n = length(contrast.rows);
  require(!towers || (length(towers->means) == n * length(sets) && towers->xi.size() == towers->means.size()),
          "the towers need an entry for each row of their contrast and each set");
  std::vector<Hypothesis> hypotheses;
  Indices first_test;
  for (const SetResiduals* set : sets) {
    first_test.push_back(length(hypotheses));
    for (Hypothesis& each : hypotheses_of(contrast, *set)) hypotheses.push_back(std::move(each));
  }
  // The columns of a hypothesis that uses nothing are never read.
  const Index count = length(hypotheses);
  Dense means(n, count), xi(n, count);
  parallel_for(context, length(sets), [&](Index s, int) {
    const SetResiduals& set = *sets[s];
    const Vector tower =
        towers ? Vector(Eigen::Map<const Vector>(&towers->means[s * n], n)) : Vector::Zero(n);
    Index h = first_test[s];
    const auto enter = [&](const auto& make_direction) {
      if (!hypotheses[h].used.empty()) {
        means.col(h) = tower;
        xi.col(h) = make_direction();
      }
      ++h;
    };
    for (Index k = 0; k < length(set.terms); ++k) {
      enter([&] { return Vector(set.slopes.col(k)(contrast.rows)); });
      enter([&] { return Vector(set.bends.col(k)(contrast.rows)); });
    }
    enter([&] { return Eigen::Map<const Vector>(&towers->xi[s * n], n); });
    enter([&] { return contrast.joint.direction(set); });
    Vector residual = Eigen::Map<const Vector>(contrast.y.data, n) - tower;
    centre(residual, n);
    const Vector product = treatments_->strongest_product(set, contrast.rows, residual);
    if (product.size() == 0) hypotheses[h] = {};
    enter([&] { return product; });
  });
  const Scores scores{column_major(means.data(), n, count), column_major(xi.data(), n, count)};
  return contrast.step.run(contrast.block, hypotheses, scores, context);
}

std::vector<SetScores> SetTester::test(const std::vector<const SetResiduals*>& sets,
                                       const Context& context) const {
  if (sets.empty()) return {};
  std::vector<Indices> members;
  for (const SetResiduals* set : sets) members.push_back(set->units);
  const std::vector<Towers> towers = regressor_.towers ? regressor_.towers(members) : std::vector<Towers>{};
  require(!regressor_.towers || towers.size() == steps_.size(), "each contrast needs its towers");

  std::vector<std::vector<TestResult>> by_contrast;
  for (Index c = 0; c < length(steps_); ++c) {
    const auto results = run(steps_[c], sets, towers.empty() ? nullptr : &towers[c], context);
    by_contrast.resize(results.size());
    for (Index h = 0; h < length(results); ++h) by_contrast[h].push_back(results[h]);
  }
  std::vector<SetScores> found(sets.size());
  auto next = by_contrast.begin();
  for (Index s = 0; s < length(sets); ++s) {
    for (Index k = 0; k < length(sets[s]->terms); ++k) {
      std::vector<TestResult>&slopes = *next++, &bends = *next++;
      for (Index c = 0; c < length(slopes); ++c) {
        // No regressor chose this direction, so if it is zero the other variables determine the column.
        if (slopes[c].status == Status::unused) slopes[c].status = Status::collinear;
        if (slopes[c].status != Status::tested) bends[c].status = Status::unused;
      }
      found[s].slopes.push_back(join_two_sided(slopes, has_independent_rows_));
      found[s].bends.push_back(z_or_nan(join_two_sided(bends, has_independent_rows_).test));
    }
    found[s].learned =
        z_or_nan(join_learned(*next++, sizes_, has_independent_rows_)) * learned_scale(regressor_.folds);
    const std::vector<TestResult>&joint = *next++, &products = *next++;
    if (steps_.front().joint.covers(*sets[s])) {
      found[s].joint =
          z_or_nan(join_learned(joint, sizes_, has_independent_rows_)) * learned_scale(joint_folds_);
    }
    if (const Index count = treatments_->count_products(*sets[s]); count > 0)
      found[s].interaction = interaction_score(products, count);
  }
  return found;
}

}  // namespace tpcm::detail
