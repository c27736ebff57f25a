#include "locus/local_test.hpp"

#include "stats/block_tester.hpp"
#include "stats/cholesky.hpp"

namespace tpcm::detail {

Indices close_to_tested(const Neighbourhood& near, const Indices& adjusted, const Indices& tested) {
  const LocusPolicy& policy = near.genome.in.policy;
  Indices close;
  for (const Index j : adjusted) {
    const auto is_close = [&](Index k) {
      return std::abs(near.places[j] - near.places[k]) <= policy.flank ||
             near.r_squared(j, k) > policy.adjusted_r_squared;
    };
    if (std::any_of(tested.begin(), tested.end(), is_close)) close.push_back(j);
  }
  return closest_of(near, tested.front(), close, length(close));
}

Indices closest_of(const Neighbourhood& near, Index column, const Indices& predictors, Index count) {
  std::vector<double> r_squared;
  for (const Index j : predictors) r_squared.push_back(near.r_squared(j, column));
  Indices closest = largest(r_squared, count);
  for (Index& k : closest) k = predictors[k];
  return closest;
}

std::vector<TestResult> test_locally(const Neighbourhood& near,
                                     const std::vector<LocalHypothesis>& hypotheses, const Dense& xi,
                                     const LocalAdjustment& adjustment, Tail automatic_tail) {
  const Genome::Inputs& in = near.genome.in;
  Indices columns;
  std::vector<char> is_offered(near.size());
  const auto offer = [&](const Indices& more) {
    for (const Index j : more) {
      if (!is_offered[j]) columns.push_back(j);
      is_offered[j] = true;
    }
  };
  offer(adjustment.shared);
  std::vector<double> strength(columns.size(), 1.0), imputed;
  for (const LocalHypothesis& each : hypotheses) offer(each.used);
  offer(adjustment.proxies);

  Dense values = large_matrix(near.rows(), length(columns)), fits(near.size(), length(hypotheses));
  near.x->columns(columns, false, view_of(values), near.context);
  for (const Index j : columns) {
    for (const Columns::Gap& gap : near.x->gaps(j)) imputed.push_back(gap.filling);
  }
  std::vector<Hypothesis> for_step;
  for (const LocalHypothesis& each : hypotheses) {
    fits.col(length(for_step)) = near.slopes(each.given, near.with_y);
    for_step.push_back({{}, each.used, true});
    for (const Index j : each.group) {
      if (is_offered[j]) for_step.back().group.push_back(j);
    }
  }
  const Dense means = near.combine(fits, in.cohort.y() - near.targets->residual);

  TestOptions options = in.options;
  if (options.tail == Tail::automatic) options.tail = automatic_tail;
  options.pooling = Pooling::crossed;
  options.policy.max_screened = options.policy.max_scale_proxies = 0;
  options.policy.hinges = options.policy.regress_on_tower = false;
  options.policy.nearly_dependent = 0;  // xi is a residual of least squares already
  options.policy.max_proxies = in.policy.max_proxies;
  options.policy.max_candidates = in.policy.max_candidates;
  options.policy.xi_correlation = in.policy.xi_correlation;
  const Variables block{view_of(values), columns, imputed};
  // Only the shared columns, which come first, can be inputs.
  const Index n_shared = length(strength);
  Index shared_gaps = 0;
  for (Index c = 0; c < n_shared; ++c) shared_gaps += length(near.x->gaps(columns[c]));
  const Variables inputs{part_of(block.values, 0, 0, near.rows(), n_shared),
                         {columns.data(), n_shared},
                         {imputed.data(), shared_gaps}};
  auto step =
      TestStep::Impl::of(in.cohort.response, {in.cohort.covariates, inputs, strength}, options, near.context);
  step.doubts_even_noise = options.tail != in.options.tail;
  std::vector<TestResult> results =
      BlockTester(step, block, false, near.context)
          .run(for_step, columns_of_scores({view_of(means), view_of(xi)}), near.context);
  // No regressor chose these directions, so if one is zero the other variables determine it.
  for (TestResult& result : results) {
    if (result.status == Status::unused) result.status = Status::collinear;
  }
  return results;
}

}  // namespace tpcm::detail
