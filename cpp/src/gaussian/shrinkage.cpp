// Chooses how far a correlation matrix is pulled towards the identity.
#include <map>

#include "stats/cholesky.hpp"
#include "tpcm/gaussian.hpp"

namespace tpcm {
using namespace detail;
namespace {

constexpr Index kShrinkageFolds = 4;

/// Even on the scale of logarithms up to 0.4, and then on the plain scale.
std::vector<double> shrinkage_grid() {
  std::vector<double> grid;
  for (int k = 0; k <= 26; ++k) grid.push_back(1e-6 * std::pow(0.4e6, k / 26.0));
  grid.insert(grid.end(), {0.5, 0.6, 0.7, 0.8, 0.9, 0.95, 1.0});
  return grid;
}

/// A fold's sums of products: of the columns, or of the rows if those are fewer.
class ShrinkageFold {
 public:
  ShrinkageFold(const Matrix<const double>& z, Index fold, Index folds, const Context& context)
      : columns_(z.cols), n_held_(ceil_div(z.rows - fold, folds)), n_train_(z.rows - n_held_) {
    Dense held = large_matrix(n_held_, z.cols);
    for (Index j = 0; j < z.cols; ++j) {
      for (Index h = 0; h < n_held_; ++h) held(h, j) = z(fold + h * folds, j);
    }
    held_squares_ = held.squaredNorm();
    require(std::isfinite(held_squares_), "the columns must be finite");
    if (z.cols <= z.rows) held_gram = gram_matrix(held, context);
    if (!is_wide()) {
      held_ = n_held_ > columns_ ? held_gram : Dense(held.transpose());
      return;
    }
    Dense by_column(z.cols, n_train_);
    for (Index j = 0; j < z.cols; ++j) {
      for (Index i = 0, t = 0; i < z.rows; ++i) {
        if (i % folds != fold) by_column(j, t++) = z(i, j);
      }
    }
    train_ = gram_matrix(by_column, context);
    held_ = cross_product(by_column, held.transpose(), context);
  }

  void train_on_others(const std::vector<ShrinkageFold>& folds) {
    if (is_wide()) return;
    train_ = Dense::Zero(columns_, columns_);
    for (const ShrinkageFold& other : folds) {
      if (&other != this) train_ += other.held_gram;
    }
  }

  Dense held_gram;  // empty if no fold needs it

  /// Minus twice the log-likelihood of the held-out rows, up to a constant.
  double deviance(double s, const Context& context) const {
    const double c = (1 - s) / static_cast<double>(n_train_);
    Dense system = c * train_;
    system.diagonal().array() += s;
    const Cholesky factor(std::move(system), context);
    const double volume =
        factor.log_determinant() + static_cast<double>(columns_ - train_.cols()) * std::log(s);
    double squares = !is_wide() && n_held_ > columns_ ? factor.inverse().cwiseProduct(held_).sum()
                                                      : factor.solve_lower(held_).squaredNorm();
    if (is_wide()) squares = std::max(held_squares_ - c * squares, 0.0) / s;
    return static_cast<double>(n_held_) * volume + squares;
  }

 private:
  bool is_wide() const { return n_train_ < columns_; }

  Index columns_, n_held_, n_train_;
  double held_squares_;
  Dense train_;
  Dense held_;  // their products with the training rows if wide; else they, or their Gram matrix if smaller
};

}  // namespace

double choose_shrinkage(Matrix<const double> z, const Context& context) {
  require_data(z, "the columns");
  require(z.rows >= 2 && z.cols >= 1, "a normal law needs at least 2 rows and 1 column");
  std::vector<ShrinkageFold> folds;
  const Index n_folds = std::min(kShrinkageFolds, z.rows);
  for (Index fold = 0; fold < n_folds; ++fold) folds.emplace_back(z, fold, n_folds, context);
  for (ShrinkageFold& fold : folds) fold.train_on_others(folds);
  const std::vector<double> grid = shrinkage_grid();
  std::map<Index, double> known;
  const auto deviance = [&](Index k) {
    const auto [entry, is_new] = known.try_emplace(k, 0);
    for (Index f = 0; f < n_folds && is_new; ++f) entry->second += folds[f].deviance(grid[k], context);
    return entry->second;
  };
  // The deviance has one trough, which a Fibonacci search of the grid's 34 points finds in eight looks.
  Index below = -1;
  for (Index shorter = 13, longer = 21; shorter < longer; shorter = longer - shorter, longer -= shorter) {
    if (deviance(below + longer) < deviance(below + shorter)) below += shorter;
  }
  return grid[deviance(below + 2) < deviance(below + 1) ? below + 2 : below + 1];
}

}  // namespace tpcm
