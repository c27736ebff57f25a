// The adjustment and the tails alone, for a caller who chooses each group's regressors.
#include "stats/statistic.hpp"

namespace tpcm {
using namespace detail;

struct ResidualTest::Impl {
  SharedRegression shared;
};

void correlations(Matrix<const double> x, Span<const Index> columns, Matrix<double> out,
                  const Context& context) {
  require_data(x, "X");
  require(x.rows > 0, "correlations need rows");
  require_indices(columns, x.cols, "columns");
  require_shape(out, x.cols, columns.size, "the output");
  const Kernels& simd = kernels(context);
  const Dense all = standardised(x, "X", context);
  parallel_blocks(context, columns.size, 24, [&](Index first, Index count, int) {
    const Dense part = inner(all, gather(all, Indices(&columns[first], &columns[first] + count)), simd);
    for (Index c = 0; c < count; ++c) {
      for (Index j = 0; j < x.cols; ++j) out(j, first + c) = part(j, c);
    }
  });
}

ResidualTest::ResidualTest(Span<const double> y, Matrix<const double> shared, Index covariates,
                           const Context& context) {
  require_rows(y);
  if (shared.cols != 0) require_shape(shared, y.size, shared.cols, "the shared columns");
  require(shared.cols <= kMaxShared, "at most ", kMaxShared, " shared columns can be adjusted for, not ",
          shared.cols);
  require(0 <= covariates && covariates <= shared.cols, "the covariates must be among the shared columns");
  shared.rows = y.size;
  const Response response{y, holds_two_classes(y) ? OutcomeKind::two_classes : OutcomeKind::quantitative};
  Dense columns = standardised(shared, "the shared columns", context);
  impl_ = std::make_shared<Impl>(Impl{SharedRegression(response, std::move(columns), covariates, context)});
}

std::vector<GroupTest> ResidualTest::run(Matrix<const double> means, Matrix<const double> xi,
                                         const std::vector<GroupDesign>& designs, Matrix<const double> pool,
                                         Adjust adjust, Tail tail, const Context& context) const {
  const SharedRegression& shared = impl_->shared;
  const Index n = shared.response.n, groups = xi.cols;
  require_named(adjust, Adjust::full, "Adjust");
  require_named(tail, Tail::saddlepoint, "Tail");
  require_shape(xi, n, groups, "xi");
  require_shape(means, n, groups, "the tower means");
  if (pool.cols != 0) require_shape(pool, n, pool.cols, "the pool");
  require(designs.empty() || length(designs) == groups, "there must be one design for each group");
  std::vector<Design> checked;
  for (Index g = 0; g < groups; ++g) {
    const GroupDesign design = designs.empty() ? GroupDesign{} : designs[g];
    require_ascending(design.own, shared.q.cols(), "a group's own columns");
    require_indices(design.candidates, pool.cols, "a group's candidates");
    checked.push_back({g, design.own, design.candidates});
  }
  pool.rows = n;
  const Dense columns = standardised(pool, "the pool", context);
  Pool terms(n);
  for (Index c = 0; c < columns.cols(); ++c) terms.add_column(&columns(0, c));
  terms.measure(shared.y_residual, Policy{}, context);
  const Policy policy;
  const auto tests = test_groups(shared, columns_of_scores({means, xi}), checked, terms,
                                 {adjust, Pooling::none, tail, policy, nullptr}, context);
  return {tests.begin(), tests.end()};
}

}  // namespace tpcm
