#include "screen/window_maxima.hpp"

#include "screen/marginal.hpp"
#include "stats/cholesky.hpp"

namespace tpcm::detail {
namespace {

/// Less their fits on the covariates, and of length one.
Dense unit_residuals(const Cohort& cohort, const Matrix<const double>& values, const Context& context) {
  require_shape(values, cohort.rows(), values.cols, "the traits");
  Dense left(values.rows, values.cols);
  for (Index c = 0; c < values.cols; ++c) read_column(values, c, left.col(c), "the traits");
  const Dense basis = cohort.basis;
  left -= product(basis, cross_product(basis, left, context), context);
  for (Index c = 0; c < left.cols(); ++c) left.col(c) /= std::max(left.col(c).norm(), 1e-300);
  return left;
}

/// (columns, samples of the files), by rows.
std::vector<float> as_weights(const Dense& columns, const Cohort& cohort, Index n_samples) {
  std::vector<float> weights(columns.cols() * n_samples);
  for (Index c = 0; c < columns.cols(); ++c) {
    for (Index i = 0; i < cohort.rows(); ++i)
      weights[c * n_samples + cohort.samples[i]] = static_cast<float>(columns(i, c));
  }
  return weights;
}

}  // namespace

WindowMaxima window_maxima(const Panel& panel, const Cohort& cohort, Matrix<const double> traits,
                           Span<const Index> first, Span<const Index> end, Matrix<const double> permuted,
                           const Context& context) {
  constexpr Index kVariantsAtOnce = 1024;
  const Index count = traits.cols, k = cohort.basis.cols();
  require_size(first, count, "the windows' starts");
  require_size(end, count, "the windows' ends");
  require_indices(cohort.samples, panel.n_samples, "the samples");
  for (Index t = 0; t < count; ++t)
    require(0 <= first[t] && first[t] < end[t] && end[t] <= panel.size(),
            "a window must hold some of the places");
  Dense columns(cohort.rows(), k + count + permuted.cols);
  columns << cohort.basis, unit_residuals(cohort, traits, context), unit_residuals(cohort, permuted, context);
  const std::vector<float> weights = as_weights(columns, cohort, panel.n_samples);

  // Between two edges, every window holds all places or none.
  Indices edges(first.begin(), first.end());
  edges.insert(edges.end(), end.begin(), end.end());
  std::sort(edges.begin(), edges.end());
  WindowMaxima found{Indices(first.begin(), first.end()), std::vector<double>(count),
                     Dense::Zero(count, permuted.cols)};
  const auto n = static_cast<double>(cohort.rows());
  for (Index start = 0; start < panel.size(); start += kVariantsAtOnce) {
    const Index stop = std::min(start + kVariantsAtOnce, panel.size());
    Dense r2 = panel
                   .scores(consecutive(start, stop - start),
                           row_major(weights.data(), columns.cols(), panel.n_samples), context)
                   .cwiseAbs2();
    const Eigen::ArrayXd left = n - r2.leftCols(k).rowwise().sum().array();
    r2.array().colwise() *= (left > kDeterminedByCovariates * n).select(1 / left, 0.0);
    for (Index from = start, to; from < stop; from = to) {
      const auto edge = std::upper_bound(edges.begin(), edges.end(), from);
      to = edge == edges.end() ? stop : std::min(*edge, stop);
      const Eigen::RowVectorXd most =
          r2.block(from - start, k + count, to - from, permuted.cols).colwise().maxCoeff();
      for (Index t = 0; t < count; ++t) {
        if (from < first[t] || from >= end[t]) continue;
        found.permuted.row(t) = found.permuted.row(t).cwiseMax(most);
        Index best;
        const double strongest = r2.col(k + t).segment(from - start, to - from).maxCoeff(&best);
        if (strongest <= found.observed[t]) continue;
        found.observed[t] = strongest;
        found.leads[t] = from + best;
      }
    }
  }
  return found;
}

}  // namespace tpcm::detail
