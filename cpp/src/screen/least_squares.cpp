#include "screen/marginal.hpp"
#include "screen/subsets.hpp"
#include "stats/cholesky.hpp"
#include "stats/distributions.hpp"
#include "tpcm/scan.hpp"

namespace tpcm::detail {
namespace {

/// The sums of products of what the covariates leave of a variant x and of each y.
struct PartialSums {
  double xx;
  std::vector<double> xy, yy;
};

/// The Gram matrix of the scan's columns, over the samples that have variant j.
Dense gram_of_seen_rows(const LeastSquaresScan& scan, const Panel& block, const Stored& stored, Index j,
                        const Context& context) {
  const Index width = scan.n_covariates + length(scan.units), bytes = ceil_div(block.n_samples, 4);
  std::vector<std::uint8_t> rounded(block.has_dosages ? bytes : 0);
  if (block.has_dosages) {
    pack_dosages(part_of(stored.dosages, j, 0, 1, block.n_samples), row_major(rounded.data(), 1, bytes),
                 context);
  }
  const std::uint8_t* calls = block.has_dosages ? rounded.data() : &stored.calls.bytes(j, 0);
  Dense gram(width, width);
  missing_products({row_major(calls, 1, bytes), block.n_samples},
                   row_major(scan.columns.data(), block.n_samples, width),
                   row_major(gram.data(), 1, width * width), context);
  // Over all rows it is the identity, but for the products of two traits, which nothing reads.
  for (Index b = 0; b < width; ++b) {
    for (Index a = 0; a < width; ++a) gram(a, b) = (a == b) - gram(a, b);
  }
  return gram;
}

/// Takes the fit on the covariates out of `sums`, given the Gram matrix of the rows that count.
void partial_out_covariates(const Dense& gram, ConstDenseView covariate_scores, PartialSums& sums,
                            const Context& context) {
  // A level of a covariate may have no call at all.
  constexpr double kEmptyLevelRidge = 1e-10;
  const Index k = covariate_scores.cols, traits = length(sums.xy);
  Dense among(k, k), sides(k, 1 + traits);
  for (Index a = 0; a < k; ++a) {
    std::copy_n(&gram(0, a), k, &among(0, a));
    among(a, a) += kEmptyLevelRidge;
    sides(a, 0) = covariate_scores(0, a);
    for (Index t = 0; t < traits; ++t) sides(a, 1 + t) = gram(a, k + t);
  }
  sides = Cholesky(std::move(among), context).solve_lower(std::move(sides));
  for (Index t = 0; t < traits; ++t) sums.yy[t] = gram(k + t, k + t);
  for (Index a = 0; a < k; ++a) {
    sums.xx -= sides(a, 0) * sides(a, 0);
    for (Index t = 0; t < traits; ++t) {
      sums.xy[t] -= sides(a, 0) * sides(a, 1 + t);
      sums.yy[t] -= sides(a, 1 + t) * sides(a, 1 + t);
    }
  }
}

}  // namespace

LeastSquaresScan prepare_least_squares(const Cohort& cohort, Matrix<const double> y, Index n_samples) {
  const Index n = cohort.rows(), k = cohort.basis.cols(), width = k + y.cols;
  require_shape(y, n, y.cols, "the traits");
  require_indices(cohort.samples, n_samples, "samples");
  LeastSquaresScan scan{
      n, k, std::vector<double>(n_samples * width), std::vector<float>(n_samples * width), {}};
  const auto set_column = [&](Index c, const double* values, double unit) {
    for (Index i = 0; i < n; ++i) {
      scan.columns[cohort.samples[i] * width + c] = values[i] / unit;
      scan.weights[c * n_samples + cohort.samples[i]] = static_cast<float>(values[i] / unit);
    }
  };
  for (Index c = 0; c < k; ++c) set_column(c, cohort.basis.data() + c * n, 1);
  Vector trait(n);
  for (Index t = 0; t < y.cols; ++t) {
    read_column(y, t, trait, "the traits");
    trait = cohort.residual(trait);
    scan.units.push_back(trait.norm());
    set_column(k + t, trait.data(), scan.units.back());
  }
  return scan;
}

std::vector<MarginalTest> test_marginally(const LeastSquaresScan& scan, const Panel& block,
                                          const Stored& stored, Span<const Index> seen,
                                          const Context& context) {
  constexpr Index kVariantsPerTask = 32;
  // An exact fit has a finite t.
  constexpr double kLeastUnexplained = 1e-16;
  const Index k = scan.n_covariates, traits = length(scan.units);
  const auto n = static_cast<double>(scan.rows);
  require_size(seen, block.size(), "the counts of calls");
  require(length(scan.weights) == (k + traits) * block.n_samples, "the scan was prepared for other files");
  const Dense scores = block.scores(stored, consecutive(0, block.size()),
                                    row_major(scan.weights.data(), k + traits, block.n_samples), context);
  const Context serial = context_of_task(context);
  std::vector<MarginalTest> tests(block.size() * traits);
  parallel_blocks(context, block.size(), kVariantsPerTask, [&](Index first, Index count, int) {
    PartialSums sums{0, std::vector<double>(traits), std::vector<double>(traits)};
    for (Index j = first; j < first + count; ++j) {
      const auto freedom = static_cast<double>(seen[j] - k - 1);
      if (freedom < 1) continue;
      sums.xx = n;
      for (Index t = 0; t < traits; ++t) {
        sums.xy[t] = scores(j, k + t);
        sums.yy[t] = 1;
      }
      if (seen[j] < scan.rows) {
        partial_out_covariates(gram_of_seen_rows(scan, block, stored, j, serial),
                               part_of(view_of(scores), j, 0, 1, k), sums, serial);
      } else {
        for (Index a = 0; a < k; ++a) sums.xx -= scores(j, a) * scores(j, a);
      }
      if (sums.xx < kDeterminedByCovariates * n) continue;
      for (Index t = 0; t < traits; ++t) {
        const double slope = sums.xy[t] / sums.xx;
        const double unexplained = std::max(sums.yy[t] - slope * sums.xy[t], kLeastUnexplained);
        const double error = std::sqrt(unexplained / freedom / sums.xx);
        MarginalTest& test = tests[j * traits + t];
        test.beta = slope * scan.units[t] * standardising_scale(block, j);
        test.standard_error = error * scan.units[t] / block.sd[j];
        test.neg_log10_p = neg_log10_student(slope / error, freedom);
      }
    }
  });
  return tests;
}

}  // namespace tpcm::detail
