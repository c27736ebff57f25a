// Chooses the shared regression once; then, for each block, runs the guards, offers candidates and tests.
#include "tpcm/test_step.hpp"

#include "stats/candidates.hpp"
#include "stats/gaps.hpp"
#include "stats/linear_dependence.hpp"
#include "stats/statistic.hpp"

namespace tpcm {
using namespace detail;

namespace {

/// A column that every block is offered, with the memory that it views.
struct KeptColumn {
  explicit KeptColumn(const Column& from) : column(from), values(from.values.rows) {
    for (Index i = 0; i < length(values); ++i) values[i] = from[i];
    if (from.imputed) imputed.assign(from.imputed, from.imputed + from.missing.size());
  }

  Column view() const {
    Column own = column;
    own.values = column_major(values.data(), length(values), 1);
    own.imputed = imputed.empty() ? nullptr : imputed.data();
    return own;
  }

  Column column;
  std::vector<double> values, imputed;
};

/// A variable that m uses, or a factor.
struct Input {
  Index id;
  Extent extent;
  Index width;  // the columns that it would add to the shared regression
  bool is_used;
};

bool adds_imputation(const Column& column, const TestOptions& options) {
  return options.pooling != Pooling::none && options.policy.regress_on_imputations && !column.missing.empty();
}

/// Strongest first. A regressor may pass over a factor for its proxy, and no candidate could make up for
/// that.
std::vector<Input> ranked_inputs(const std::vector<Column>& columns, Span<const double> strength,
                                 const TestOptions& options) {
  require_size(strength, length(columns), "the strengths");
  const auto extents = extents_of(columns);
  std::vector<Input> used;
  std::vector<double> strengths;
  for (Index c = 0; c < length(columns); c += extents.at(columns[c].variable).count) {
    require(strength[c] >= 0, "a strength cannot be ", strength[c]);
    Input input{columns[c].variable, extents.at(columns[c].variable), 0, strength[c] > 0};
    if (!input.is_used && input.extent.count <= 2) continue;
    for (Index k = c; k < c + input.extent.count; ++k)
      input.width += 1 + adds_imputation(columns[k], options);
    used.push_back(input);
    strengths.push_back(strength[c]);
  }
  std::vector<Input> ranked;
  for (const Index k : largest(strengths, length(used))) ranked.push_back(used[k]);
  return ranked;
}

/// The strongest inputs that the shared regression has room for, and the wide factors that it has not.
struct Admitted {
  Indices columns;  // ascending
  Indices unadjusted_factors;
};

Admitted admit(const std::vector<Input>& ranked, Index rows, Index covariates, const Policy& policy) {
  const auto share = [&](double part) { return static_cast<Index>(part * static_cast<double>(rows)); };
  Index room = std::min(share(policy.shared_share) - covariates, policy.max_shared);
  Index factor_room = std::min(share(policy.factor_share), policy.max_shared_with_factors) - covariates;
  Admitted admitted;
  for (const Input& input : ranked) {
    // Two levels, or a column and its imputations, are no wider than a candidate can stand in for.
    const bool fits = input.width <= room, is_factor = input.width > 2;
    if (input.width <= factor_room && (fits || is_factor)) {
      for (Index c = 0; c < input.extent.count; ++c) admitted.columns.push_back(input.extent.first + c);
      if (fits) room -= input.width;
      factor_room -= input.width;
    } else if (input.width > std::max(policy.reported_levels, share(policy.reported_share))) {
      admitted.unadjusted_factors.push_back(input.id);
    }
  }
  std::sort(admitted.columns.begin(), admitted.columns.end());
  std::sort(admitted.unadjusted_factors.begin(), admitted.unadjusted_factors.end());
  return admitted;
}

/// `columns`, and then what imputing adds to them, all centred and of length one.
Dense shared_columns(const std::vector<Column>& columns, Index rows, const TestOptions& options,
                     const Context& context) {
  std::vector<const Column*> gappy;
  for (const Column& column : columns) {
    if (adds_imputation(column, options) && column.imputed) gappy.push_back(&column);
  }
  const Index plain = length(columns), width = plain + length(gappy);
  require(width <= kMaxShared, "at most ", kMaxShared, " shared columns can be adjusted for, not ", width);
  Dense shared(padded(rows), width);
  parallel_for(context, width, [&](Index c, int) {
    if (c < plain) {
      columns[c].fill(shared.col(c));
    } else {
      const Column& column = *gappy[c - plain];
      const double mean = column.observed_mean();
      shared.col(c).setZero();
      for (Index k = 0; k < length(column.missing); ++k)
        shared(column.missing[k], c) = column.imputed[k] - mean;
    }
    standardise(shared.col(c), rows);
  });
  return shared;
}

/// The rows in which some used column is observed, and which are not skipped.
Index rows_that_count(const Table& table, const Group& group, const Indices& skipped) {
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

void check(const Policy& policy) {
  require(policy.rows_per_candidate >= 1, "the policy's rows_per_candidate must be at least 1");
  for (const double share : {policy.shared_share, policy.factor_share, policy.reported_share,
                             policy.lump_share, policy.hinge_quantile, policy.gross_leverage}) {
    require(0 <= share && share <= 1, "a share or quantile of the policy is ", share, ", outside 0..1");
  }
}

}  // namespace

struct TestStep::Impl {
  TestOptions options;
  SharedRegression shared;
  std::unordered_map<Index, Extent> shared_extents;  // of the variables in the shared regression
  Indices leading;                                   // the ids of the strongest variables
  std::vector<KeptColumn> kept;                      // their columns, and then the covariates
  Indices unadjusted_factors;

  /// The block, the leading variables that it lacks, and the covariates.
  Table table_of(const Variables& block, const Context& context) const {
    const Index n = shared.response.n;
    std::vector<Column> columns = columns_of(block, n, options.adjust && options.policy.impute, context);
    const auto extents = extents_of(columns);
    for (const auto& [id, extent] : extents) {
      const auto place = shared_extents.find(id);
      if (place == shared_extents.end()) continue;
      require(place->second.count == extent.count, "variable ", id,
              " must have the same columns in every block");
      for (Index c = 0; c < extent.count; ++c) columns[extent.first + c].shared = place->second.first + c;
    }
    for (const KeptColumn& other : kept) {
      if (extents.count(other.column.variable) == 0) columns.push_back(other.view());
    }
    return Table(std::move(columns), n, context);
  }

  Adjust adjustment() const {
    if (options.adjust) return options.pooling == Pooling::none ? Adjust::full : Adjust::cross_fitted;
    return shared.q.cols() > 0 ? Adjust::shared : Adjust::none;
  }
};

TestStep::TestStep(const Response& response, const Conditioning& given, const TestOptions& options,
                   const Context& context) {
  const Policy& policy = options.policy;
  const Index n = response.y.size;
  require_rows(response.y);
  require_named(options.tail, Tail::saddlepoint, "Tail");
  require_named(options.pooling, Pooling::cyclic, "Pooling");
  check(policy);
  std::vector<Column> in_regression = columns_of(given.covariates, n);
  const Index covariates = length(in_regression);
  // The intercept and the group take two degrees of freedom, and the variance two more.
  require(covariates == 0 || covariates <= n - 4, covariates, " covariate columns need more than ", n,
          " test rows; drop some, or merge levels");
  for (Index c = 0; c < covariates; ++c) in_regression[c].shared = c;

  std::vector<Column> inputs = columns_of(given.inputs, n, policy.impute, context);
  std::vector<Input> ranked = ranked_inputs(inputs, given.strength, options);
  if (!options.adjust) ranked.clear();
  const Admitted admitted = admit(ranked, n, covariates, policy);
  for (const Index c : admitted.columns) {
    inputs[c].shared = length(in_regression);
    in_regression.push_back(inputs[c]);
  }

  Indices leading;
  std::vector<KeptColumn> kept;
  for (Index k = 0; k < std::min(policy.max_paired, length(ranked)) && ranked[k].is_used; ++k) {
    leading.push_back(ranked[k].id);
    for (Index c = 0; c < ranked[k].extent.count; ++c) kept.emplace_back(inputs[ranked[k].extent.first + c]);
  }
  for (Index c = 0; c < covariates; ++c) kept.emplace_back(in_regression[c]);

  SharedRegression shared(response, shared_columns(in_regression, n, options, context), covariates, context);
  impl_ = std::make_shared<Impl>(Impl{options, std::move(shared), extents_of(in_regression),
                                      std::move(leading), std::move(kept), admitted.unadjusted_factors});
}

const Indices& TestStep::unadjusted_factors() const { return impl_->unadjusted_factors; }

std::vector<TestResult> TestStep::run(const Variables& block, const std::vector<Hypothesis>& hypotheses,
                                      const Scores& scores, const Context& context) const {
  const Impl& step = *impl_;
  const Policy& policy = step.options.policy;
  const Index n = step.shared.response.n, count = length(hypotheses);
  require_shape(scores.xi, n, count, "xi");
  require_shape(scores.means, n, count, "the tower means");
  const Table table = step.table_of(block, context);
  const std::vector<Group> groups = groups_of(hypotheses, table);
  const std::vector<Proxies> proxies = find_proxies(table.standard, groups, policy.max_proxies, context);

  std::vector<TestResult> results(count, untested(Status::unused));
  const Indices sources =
      step.options.adjust ? sources_of_y(table, step.shared.response, policy, context) : Indices{};
  const std::vector<double> leftovers = linear_leftovers(table, groups, policy, context);
  parallel_for(context, count, [&](Index g, int) {
    const Indices& own = groups[g].columns;
    if (groups[g].used.empty()) return;
    results[g].linear_leftover = leftovers[g];
    if (leftovers[g] < policy.dependent || is_determined(table, groups[g], proxies[g], policy)) {
      results[g].status = Status::collinear;
    } else if (!std::includes(own.begin(), own.end(), sources.begin(), sources.end())) {
      results[g].status = Status::no_residual;
    }
  });

  Pool pool(n);
  std::vector<Indices> candidates(count);
  GapGuard gaps(table, groups, policy, context);
  if (step.options.adjust) {
    const Offer offer{
        table, groups, proxies, table.expand(step.leading), step.shared.y_centred, step.shared.y_residual};
    candidates = offer_candidates(offer, policy, pool, context);
    gaps.bound_effects(step.shared, offer.leading, kernels(context));
  }
  std::vector<Design> designs;
  for (Index g = 0; g < count; ++g) {
    if (groups[g].used.empty() || results[g].status != Status::unused) continue;
    designs.push_back({g, {}, std::move(candidates[g]), hypotheses[g].has_own_units});
    for (const Index c : groups[g].columns) {
      if (table.columns[c].shared >= 0) designs.back().own.push_back(table.columns[c].shared);
    }
  }

  std::vector<double> biases(count);
  const auto skip_rows = [&](Index g, Vector& xi) {
    const GapAllowance allowance = gaps.allowance(g);
    for (const Index row : allowance.skipped_rows) xi[row] = 0;
    results[g].rows = rows_that_count(table, groups[g], allowance.skipped_rows);
    results[g].gappiest_proxy = allowance.gappiest_proxy;
    biases[g] = allowance.bias;
  };
  const Pooling pooling = step.options.adjust ? step.options.pooling : Pooling::none;
  const Rules rules{step.adjustment(), pooling, step.options.tail, policy, skip_rows};
  const std::vector<TestResult> tests = test_groups(step.shared, scores, designs, pool, rules, context);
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

std::vector<Guarded> guard(const Variables& block, Matrix<const double> covariates,
                           const std::vector<Hypothesis>& hypotheses, const Policy& policy,
                           const Context& context) {
  const Index n = block.values.rows;
  require(n >= 1, "the guards need rows");
  std::vector<Column> columns = columns_of(block, n, policy.impute, context);
  for (const Column& covariate : columns_of(covariates, n)) columns.push_back(covariate);
  const Table table(std::move(columns), n, context);
  const std::vector<Group> groups = groups_of(hypotheses, table);
  const std::vector<Proxies> proxies = find_proxies(table.standard, groups, policy.max_proxies, context);
  const std::vector<double> leftovers = linear_leftovers(table, groups, policy, context);
  const GapGuard gaps(table, groups, policy, context);
  std::vector<Guarded> found(groups.size());
  parallel_for(context, length(groups), [&](Index g, int) {
    if (groups[g].used.empty()) return;
    found[g] = {leftovers[g] < policy.dependent || is_determined(table, groups[g], proxies[g], policy),
                gaps.allowance(g).skipped_rows};
  });
  return found;
}

}  // namespace tpcm
