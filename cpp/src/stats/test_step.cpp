// Chooses the shared regression, which serves every block.
#include "tpcm/test_step.hpp"

#include "stats/block_tester.hpp"
#include "stats/linear_dependence.hpp"

namespace tpcm {
using namespace detail;

namespace {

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
  Dense shared = large_matrix(padded(rows), width);
  parallel_for(context, width, [&](Index c, int) {
    if (c < plain) return columns[c].fill_standardised(shared.col(c));
    const Column& column = *gappy[c - plain];
    const double mean = column.observed_mean();
    shared.col(c).setZero();
    for (Index k = 0; k < length(column.missing); ++k)
      shared(column.missing[k], c) = column.imputed[k] - mean;
    standardise(shared.col(c), rows);
  });
  return shared;
}

void check(const Policy& policy) {
  require(policy.rows_per_candidate >= 1, "the policy's rows_per_candidate must be at least 1");
  for (const double share : {policy.shared_share, policy.factor_share, policy.reported_share,
                             policy.lump_share, policy.hinge_quantile, policy.gross_leverage}) {
    require(0 <= share && share <= 1, "a share or quantile of the policy is ", share, ", outside 0..1");
  }
}

}  // namespace

TestStep::Impl TestStep::Impl::of(const Response& response, const Conditioning& given,
                                  const TestOptions& options, const Context& context) {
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
  std::vector<Column> kept;
  for (Index k = 0; k < std::min(policy.max_paired, length(ranked)) && ranked[k].is_used; ++k) {
    leading.push_back(ranked[k].id);
    for (Index c = 0; c < ranked[k].extent.count; ++c) kept.emplace_back(inputs[ranked[k].extent.first + c]);
  }
  for (Index c = 0; c < covariates; ++c) kept.emplace_back(in_regression[c]);

  SharedRegression shared(response, shared_columns(in_regression, n, options, context), covariates, context,
                          given.absorbed);
  return {options,         std::move(shared),          extents_of(in_regression), std::move(leading),
          std::move(kept), admitted.unadjusted_factors};
}

void TestStep::Impl::copy_kept() {
  for (Column& column : kept) {
    Vector& values = copies.emplace_back(column.values.rows);
    copy_column(column.values, 0, values);
    column.values = column_major(values.data(), values.size(), 1);
    if (column.imputed)
      column.imputed =
          copies.emplace_back(Eigen::Map<const Vector>(column.imputed, length(column.missing))).data();
  }
}

TestStep::TestStep(const Response& response, const Conditioning& given, const TestOptions& options,
                   const Context& context) {
  auto impl = std::make_shared<Impl>(Impl::of(response, given, options, context));
  impl->copy_kept();
  impl_ = std::move(impl);
}

const Indices& TestStep::unadjusted_factors() const { return impl_->unadjusted_factors; }

std::vector<TestResult> TestStep::run(const Variables& block, const std::vector<Hypothesis>& hypotheses,
                                      const Scores& scores, const Context& context) const {
  const Index n = impl_->shared.response.n, count = length(hypotheses);
  require_shape(scores.xi, n, count, "xi");
  require_shape(scores.means, n, count, "the tower means");
  return BlockTester(*impl_, block, false, context).run(hypotheses, columns_of_scores(scores), context);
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
  const Correlations correlations(borrowed(table.standard), false, context);
  const std::vector<Proxies> proxies = find_proxies(correlations, groups, policy.max_proxies, context);
  const std::vector<double> leftovers = linear_leftovers(table, groups, policy, context);
  const GapGuard gaps(table, policy, false, context);
  const std::vector<Proxies> observed_proxies = gaps.proxies_of(groups, context);
  std::vector<Guarded> found(groups.size());
  parallel_for(context, length(groups), [&](Index g, int) {
    if (groups[g].used.empty()) return;
    found[g] = {leftovers[g] < kDetermined || is_determined(table, groups[g], proxies[g], policy),
                gaps.allowance(observed_proxies[g]).skipped_rows};
  });
  return found;
}

}  // namespace tpcm
