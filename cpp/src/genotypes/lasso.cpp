// The lasso on columns that are never decoded whole. Each pass over a column is costly, and neighbours are
// often near-copies, between which single steps crawl. So neighbours move together, by their Gram matrix.
#include <Eigen/Core>
#include <map>

#include "genotypes/columns.hpp"
#include "support.hpp"

namespace tpcm::detail {
namespace {

/// The fit has settled when no score moves by this share of the penalty.
constexpr double kSettled = 1e-3;
constexpr Index kMovedTogether = 6;

/// Each sweep returns the largest change in a variable's own score.
class Descent {
 public:
  Descent(const LassoColumns& x, double penalty, Span<double> beta, float* residual, const Context& context)
      : x_(x),
        penalty_(penalty),
        beta_(beta),
        residual_(residual),
        curvature_(x.variants),
        column_(x.samples) {
    parallel_for(context, x.variants, [&](Index j, int) { curvature_[j] = mean(x.squares(j)); });
    for (Index j = 0; j < x.variants; ++j) {
      if (beta[j] != 0) x.add(j, -beta[j], residual);
    }
  }

  double sweep_all() {
    double largest = 0;
    for (Index j = 0; j < x_.variants; ++j) {
      if (curvature_[j] > 0) largest = std::max(largest, move(j, best(j, beta_[j], score(j))));
    }
    return largest;
  }

  /// The blocks shift from sweep to sweep, so that no two neighbours are always parted.
  double sweep_active(int sweep) {
    Indices active;
    for (Index j = 0; j < x_.variants; ++j) {
      if (beta_[j] != 0 && curvature_[j] > 0) active.push_back(j);
    }
    double largest = 0;
    Index size = sweep % 2 ? kMovedTogether / 2 : kMovedTogether;
    for (Index first = 0; first < length(active); first += size, size = kMovedTogether) {
      largest = std::max(largest, move_together(&active[first], std::min(size, length(active) - first)));
    }
    return largest;
  }

 private:
  double mean(double sum) const { return sum / static_cast<double>(x_.samples); }
  double score(Index j) const { return mean(x_.dot(j, residual_)); }

  double best(Index j, double from, double partial_score) const {
    const double target = partial_score + curvature_[j] * from;
    return std::copysign(std::max(std::abs(target) - penalty_, 0.0), target) / curvature_[j];
  }

  double move(Index j, double to) {
    const double change = to - beta_[j];
    if (change != 0) x_.add(j, -change, residual_);
    beta_[j] = to;
    return std::abs(change) * curvature_[j];
  }

  double product(Index j, Index k) {
    const auto [entry, is_new] = products_.try_emplace({j, k});
    if (!is_new) return entry->second;
    if (decoded_ != j) {
      std::fill(column_.begin(), column_.end(), 0.0F);
      x_.add(decoded_ = j, 1, column_.data());
    }
    return entry->second = mean(x_.dot(k, column_.data()));
  }

  double move_together(const Index* block, Index size) {
    constexpr int kMaxSteps = 200;
    double gram[kMovedTogether][kMovedTogether], scores[kMovedTogether], slopes[kMovedTogether];
    for (Index a = 0; a < size; ++a) {
      scores[a] = score(block[a]);
      slopes[a] = beta_[block[a]];
      gram[a][a] = curvature_[block[a]];
      for (Index b = 0; b < a; ++b) gram[a][b] = gram[b][a] = product(block[a], block[b]);
    }
    double largest = INFINITY;
    for (int step = 0; step < kMaxSteps && largest > kSettled * penalty_ / 10; ++step) {
      largest = 0;
      for (Index a = 0; a < size; ++a) {
        const double next = best(block[a], slopes[a], scores[a]), change = next - slopes[a];
        for (Index b = 0; b < size; ++b) scores[b] -= change * gram[a][b];
        largest = std::max(largest, std::abs(change) * gram[a][a]);
        slopes[a] = next;
      }
    }
    largest = 0;
    for (Index a = 0; a < size; ++a) largest = std::max(largest, move(block[a], slopes[a]));
    return largest;
  }

  const LassoColumns& x_;
  double penalty_;
  Span<double> beta_;
  float* residual_;
  std::vector<double> curvature_;
  std::map<std::pair<Index, Index>, double> products_;
  std::vector<float> column_;
  Index decoded_ = -1;  // the variable in `column_`
};

}  // namespace

bool coordinate_descent(const LassoColumns& x, Matrix<const double> covariates, double penalty,
                        Span<double> beta, Span<double> residual, const Context& context) {
  const Index n = x.samples, p = x.variants;
  require_shape(covariates, n, covariates.cols, "the covariates");
  require_size(beta, p, "beta");
  require_size(residual, n, "the residual");
  require(penalty > 0 && std::isfinite(penalty), "the penalty must be positive");
  Eigen::MatrixXf basis(n, covariates.cols);
  for (Index c = 0; c < covariates.cols; ++c) {
    for (Index i = 0; i < n; ++i) basis(i, c) = static_cast<float>(covariates(i, c));
  }
  Eigen::VectorXf r(n);
  for (Index i = 0; i < n; ++i) r[i] = static_cast<float>(residual[i]);
  require(std::isfinite(r.cwiseAbs().sum() + basis.cwiseAbs().sum()), "y and the covariates must be finite");
  Eigen::VectorXf along(basis.cols()), part(n);
  const auto measure = [&](const Eigen::VectorXf& v) { along.noalias() = basis.transpose() * v; };
  const auto project_out_covariates = [&] {
    measure(r);
    part.noalias() = basis * along;
    for (Index i = 0; i < n; ++i) r[i] -= part[i];
  };
  for (Index c = 0; c < basis.cols(); ++c) {
    std::copy_n(&basis(0, c), n, part.data());
    measure(part);
    along[c] -= 1;
    for (const float error : along) require(std::abs(error) <= 1e-2F, "the covariates must be orthonormal");
  }
  for (const double b : beta) require(std::isfinite(b), "beta must be finite");
  Descent descent(x, penalty, beta, r.data(), context);
  // Sweeps over the active variables alternate with sweeps over all, until one of those changes nothing.
  constexpr int kMaxSweeps = 5000;
  bool all = true, converged = false;
  for (int sweep = 0; sweep < kMaxSweeps && !converged; ++sweep) {
    poll(context);
    project_out_covariates();
    const bool settled = (all ? descent.sweep_all() : descent.sweep_active(sweep)) < kSettled * penalty;
    converged = settled && all;
    all = settled;
  }
  project_out_covariates();
  std::copy_n(r.data(), n, residual.data);
  return converged;
}

}  // namespace tpcm::detail
