#include "stats/block_tester.hpp"

#include "stats/double_selection.hpp"
#include "stats/linear_dependence.hpp"

namespace tpcm::detail {
namespace {

/// The block, the leading variables that it lacks, and the covariates.
Table table_of(const TestStep::Impl& step, const Variables& block, const Context& context) {
  const Index n = step.shared.response.n;
  std::vector<Column> columns =
      columns_of(block, n, step.options.adjust && step.options.policy.impute, context);
  const auto extents = extents_of(columns);
  for (const auto& [id, extent] : extents) {
    const auto place = step.shared_extents.find(id);
    if (place == step.shared_extents.end()) continue;
    require(place->second.count == extent.count, "variable ", id,
            " must have the same columns in every block");
    for (Index c = 0; c < extent.count; ++c) columns[extent.first + c].shared = place->second.first + c;
  }
  for (const Column& other : step.kept) {
    if (extents.count(other.variable) == 0) columns.push_back(other);
  }
  return Table(std::move(columns), n, context);
}

Adjust adjustment_of(const TestStep::Impl& step) {
  if (step.options.adjust) return step.options.pooling == Pooling::none ? Adjust::full : Adjust::cross_fitted;
  const SharedRegression& shared = step.shared;
  const bool is_plain =
      shared.q.cols() == 0 && shared.fixed_effects.empty() && shared.response.weights.empty();
  return is_plain ? Adjust::none : Adjust::shared;
}

/// The rows in which some used column is observed, and which are not skipped.
Index rows_that_count(const Table& table, const Group& group, const Indices& skipped) {
  const auto is_complete = [&](Index c) { return table.columns[c].missing.empty(); };
  if (std::any_of(group.used.begin(), group.used.end(), is_complete)) return table.rows - length(skipped);
  Indices gaps(table.rows, 0);
  for (const Index c : group.used) {
    for (const Index row : table.columns[c].missing) ++gaps[row];
  }
  for (const Index row : skipped) gaps[row] = length(group.used);
  return table.rows - std::count(gaps.begin(), gaps.end(), length(group.used));
}

/// The columns of which y is a function.
Indices sources_of_y(const Table& table, const Observed& response, const Policy& policy,
                     const Context& context) {
  const Vector y = without_copies(response);
  std::vector<char> is_source(table.width());
  parallel_for(context, table.width(),
               [&](Index c, int) { is_source[c] = determines(table.columns[c], y, policy); });
  Indices sources;
  for (Index c = 0; c < table.width(); ++c) {
    if (is_source[c]) sources.push_back(c);
  }
  return sources;
}

}  // namespace

BlockTester::BlockTester(const TestStep::Impl& step, const Variables& block, bool is_reused,
                         const Context& context)
    : step_(step),
      table_(table_of(step, block, context)),
      correlations_(borrowed(table_.standard), is_reused, context),
      gaps_(table_, step.options.policy, is_reused, context) {
  if (!step.options.adjust) return;
  const Indices leading = table_.expand(step.leading);
  sources_of_y_ = sources_of_y(table_, step.shared.response, step.options.policy, context);
  gaps_.bound_effects(step.shared, leading, kernels(context));
  candidates_.emplace(table_, leading, step.shared, step.options.policy, is_reused, context);
}

void BlockTester::share_candidates(SharedRegression& of_step, const Context& context) {
  // With fewer rows, a candidate may join by chance, and each test must choose for itself.
  Policy policy = step_.options.policy;
  if (!candidates_ || policy.xi_correlation * std::sqrt(static_cast<double>(table_.rows)) <= policy.xi_score)
    return;
  const Kernels& simd = kernels(context);
  const Pool& pool = candidates_->pool();
  const Indices terms = candidates_->common_terms(context);
  // y's residual stands in the place of xi's, whose threshold is that of a candidate that only y goes with.
  policy.y_score = INFINITY;
  const Dense none(0, 0);
  {
    Residuals left(of_step, {none, none}, {of_step.y_residual, of_step.y_on_q, of_step.y_squares}, simd);
    ProjectedTerms projected(of_step, pool, simd);
    const Dense products = pool.scores({left.for_scores(terms)}, simd)[0];
    shared_terms_ =
        DoubleSelection(left, terms, products, kSpanned * of_step.y_squares, policy).run(projected, simd);
  }
  if (!shared_terms_.empty()) of_step.extend(pool.columns(shared_terms_), context);
}

Indices BlockTester::shared_places(const Indices& columns) const {
  Indices places;
  for (const Index c : columns) {
    if (table_.columns[c].shared >= 0) places.push_back(table_.columns[c].shared);
  }
  const auto is_listed = [&](Index c) { return std::binary_search(columns.begin(), columns.end(), c); };
  for (Index k = 0; k < length(shared_terms_); ++k) {
    const Indices arguments = candidates_->columns_of_term(shared_terms_[k]);
    if (std::any_of(arguments.begin(), arguments.end(), is_listed))
      places.push_back(step_.shared.q.cols() - length(shared_terms_) + k);
  }
  return places;
}

std::vector<const double*> BlockTester::likely_partners(const Indices& variables) const {
  std::vector<const double*> partners;
  for (const Index c : candidates_ ? candidates_->common_columns() : Indices{}) {
    if (!std::binary_search(variables.begin(), variables.end(), table_.columns[c].variable))
      partners.push_back(&table_.standard(0, c));
  }
  return partners;
}

Vector BlockTester::y_residual_without(const Indices& variables, const Context& context) const {
  const SharedRegression& shared = step_.shared;
  const Dense basis = shared.left_out_basis(shared_places(ascending(table_.expand(variables))));
  return shared.y_residual + combine(shared.q, basis * (basis.transpose() * shared.y_on_q), kernels(context));
}

std::vector<TestResult> BlockTester::run(const std::vector<Hypothesis>& hypotheses,
                                         const std::vector<ScoreColumns>& scores, const Context& context,
                                         const KeepResiduals& keep) {
  const Policy& policy = step_.options.policy;
  const Index count = length(hypotheses);
  const std::vector<Group> groups = groups_of(hypotheses, table_);
  const std::vector<Proxies> proxies = find_proxies(correlations_, groups, policy.max_proxies, context);

  std::vector<TestResult> results(count, untested(Status::unused));
  const std::vector<double> leftovers = linear_leftovers(table_, groups, policy, context);
  parallel_for(context, count, [&](Index g, int) {
    const Indices& columns = groups[g].columns;
    if (groups[g].used.empty()) return;
    results[g].linear_leftover = leftovers[g];
    if (leftovers[g] < kDetermined || is_determined(table_, groups[g], proxies[g], policy)) {
      results[g].status = Status::collinear;
    } else if (!std::includes(columns.begin(), columns.end(), sources_of_y_.begin(), sources_of_y_.end())) {
      results[g].status = Status::no_residual;
    }
  });

  std::vector<Indices> candidates =
      candidates_ ? candidates_->offer(groups, proxies, context) : std::vector<Indices>(count);
  std::vector<Design> designs;
  for (Index g = 0; g < count; ++g) {
    if (groups[g].used.empty() || results[g].status != Status::unused) continue;
    designs.push_back(
        {g, shared_places(groups[g].columns), std::move(candidates[g]), hypotheses[g].xi_has_units_of_x});
  }

  const std::vector<Proxies> observed_proxies = gaps_.proxies_of(groups, context);
  std::vector<double> biases(count);
  const auto skip_rows = [&](Index g, Eigen::Ref<Vector> xi) {
    const GapAllowance allowance = gaps_.allowance(observed_proxies[g]);
    for (const Index row : allowance.skipped_rows) xi[row] = 0;
    results[g].rows = rows_that_count(table_, groups[g], allowance.skipped_rows);
    results[g].gappiest_proxy = allowance.gappiest_proxy;
    biases[g] = allowance.bias;
  };
  const Pooling pooling = step_.options.adjust ? step_.options.pooling : Pooling::none;
  const Rules rules{adjustment_of(step_),   pooling, step_.options.tail, policy, skip_rows, keep,
                    step_.doubts_even_noise};
  const Pool no_terms(0);
  const std::vector<TestResult> tests = test_groups(
      step_.shared, scores, designs, candidates_ ? candidates_->pool() : no_terms, rules, context);
  for (Index d = 0; d < length(designs); ++d) {
    TestResult& result = results[designs[d].column];
    static_cast<GroupTest&>(result) = tests[d];
    result.slope_error = tests[d].slope_error;
    if (result.status != Status::tested) result.rows = 0;
    const double bias = biases[designs[d].column];
    result.statistic -= std::clamp(result.statistic, -bias, bias);
  }
  return results;
}

}  // namespace tpcm::detail
