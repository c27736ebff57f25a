#include "screen/cross_products.hpp"

#include "screen/subsets.hpp"
#include "stats/cholesky.hpp"

namespace tpcm::detail {

Indices row_runs(const Panel& panel, const Stored& stored, Index n_variants, Span<const Index> samples,
                 Index bytes, const Context& context) {
  require(n_variants > 0, "there are no variants to read");
  const Index most_calls = std::max<Index>(4 * bytes / n_variants, 1);
  const Index most_dosages = std::max<Index>(bytes / 2 / n_variants, 1);
  Indices runs;
  for (Index first = 0; first < samples.size; first += most_calls) {
    const Index count = std::min(most_calls, samples.size - first);
    const Index step =
        panel.stays_packed(stored, {samples.data + first, count}, context) ? count : most_dosages;
    for (Index done = 0; done < count; done += step) runs.push_back(std::min(step, count - done));
  }
  return runs;
}

CrossProducts cross_products_of(const Panel& panel, const Indices& places, Index n_known,
                                const Cohort& cohort, const ScreenPolicy& policy, const Context& context) {
  const Index n = cohort.rows(), k = cohort.basis.cols(), count = length(places), n_new = count - n_known;
  require_indices(places, panel.size(), "the places");
  const Vector y = cohort.residual(cohort.y());
  CrossProducts sums{Dense::Zero(count, count), Dense(count, 1), y.squaredNorm(), static_cast<double>(n - k)};
  if (count == 0) return sums;

  // The basis, and then y.
  Dense sides(n, k + 1), with_sides = Dense::Zero(count, k + 1);
  std::copy_n(cohort.basis.data(), n * k, sides.data());
  std::copy_n(y.data(), n, &sides(0, k));
  const bool is_held = !panel.has_dosages || count <= policy.held_blocks * panel.block;
  const Stored stored = is_held ? panel.read(places) : Stored{};
  const Indices all = consecutive(0, count);
  Dense xx_of_run(count, n_new), with_sides_of_run(count, k + 1);
  Index first = 0;
  for (const Index rows : row_runs(panel, stored, count, cohort.samples, policy.gram_bytes, context)) {
    const Span<const Index> samples(cohort.samples.data + first, rows);
    const std::unique_ptr<Columns> x = is_held
                                           ? panel.mean_filled(stored, places, samples, context)
                                           : panel.mean_filled(read_subset(panel, places, samples, context),
                                                               places, consecutive(0, rows), context);
    x->gram({all.data(), n_new}, transposed(view_of(xx_of_run)), context);
    x->scores(all, part_of(view_of(sides), first, 0, rows, k + 1), view_of(with_sides_of_run), context);
    for (Index e = 0; e < xx_of_run.size(); ++e) sums.xx.data()[e] += xx_of_run.data()[e];
    with_sides += with_sides_of_run;
    first += rows;
  }

  std::vector<double> sd(count);
  for (Index j = 0; j < count; ++j) {
    sd[j] = panel.sd[places[j]];
    for (Index c = 0; c <= k; ++c) with_sides(j, c) /= sd[j];
    sums.xy(j, 0) = with_sides(j, k);
  }
  for (Index j = 0; j < n_new; ++j) {
    for (Index i = 0; i < count; ++i) sums.xx(i, j) /= sd[i] * sd[j];
  }
  // The basis spans the intercept, so this centres the variants too.
  add_product(part_of(view_of(with_sides), 0, 0, count, k),
              transposed(part_of(view_of(with_sides), 0, 0, n_new, k)), -1,
              part_of(view_of(sums.xx), 0, 0, count, n_new), context);
  mirror_lower_triangle(sums.xx);
  sums.on_basis = with_sides.leftCols(k).transpose();
  return sums;
}

}  // namespace tpcm::detail
