#include "learners/additive.hpp"

#include "stats/cholesky.hpp"

namespace tpcm::detail {
namespace {

/// A variable is out of the model, weak or strong. Its prior variances are scaled by these.
constexpr int kClasses = 3;
constexpr double kClassScales[kClasses] = {0, 0.2, 1};

/// The prior of the functions' weights.
struct SlabPrior {
  SlabPrior(Index functions, double y_variance, Index rows)
      : roots(functions, kClasses), base(functions), centre(Eigen::ArrayXd::Zero(functions)) {
    for (Index k = 0; k < functions; ++k) {
      base[k] = y_variance * std::max(static_cast<double>(rows) / 50, 4.0) * std::pow(0.1, k);
      // Of a weak variable only the main bend can be learnt, so its other functions are shrunk twice over.
      for (int c = 0; c < kClasses; ++c) roots(k, c) = k == 1 ? std::sqrt(kClassScales[c]) : kClassScales[c];
    }
    slab = base;
  }

  Eigen::ArrayXXd roots;  // (functions, classes)
  Eigen::ArrayXd base, centre, slab;
  Eigen::Array3d shares{0.8, 0.1, 0.1};
};

}  // namespace

AdditiveWeights fit_additive_weights(const Eigen::Ref<const Dense>& designs, const Vector& y,
                                     const AdditiveSettings& settings, const Context& context) {
  const Index n = y.size(), size = settings.functions, p = designs.cols() / size;
  Vector residual = y.array() - y.mean();
  const double total = residual.squaredNorm() > 0 ? residual.squaredNorm() / static_cast<double>(n) : 1;
  const Eigen::ArrayXXd present =
      (designs.colwise().squaredNorm().array() > 1e-6).cast<double>().reshaped(size, p);
  SlabPrior prior(size, total, n);
  AdditiveWeights fit{Dense::Zero(size, p), std::vector<double>(p)};
  double noise = total;
  Eigen::ArrayXXd gap(size, kClasses), means(size, kClasses);
  Vector least_squares(size), change(size);
  const auto column = [](Vector& v) { return column_major(v.data(), v.size(), 1); };
  for (Index pass = 0; pass < settings.max_passes; ++pass) {
    poll(context);
    // In each class, a least-squares weight is normal with these moments.
    const Eigen::ArrayXXd expected = prior.roots.colwise() * prior.centre;
    const Eigen::ArrayXXd variance = prior.roots.square().colwise() * prior.slab + noise;
    const Eigen::ArrayXXd shrink = 1 - noise / variance, log_variance = variance.log();
    // Over the variables, each weighted by its chance of the class.
    Eigen::ArrayXXd members = Eigen::ArrayXXd::Zero(size, kClasses), sums = members, squares = members;
    Eigen::Array3d counts = Eigen::Array3d::Zero(), chances;
    double largest_change = 0;
    for (Index j = 0; j < p; ++j) {
      const ConstDenseView design{designs.col(j * size).data(), n, size, 1, designs.outerStride()};
      least_squares = fit.weights.col(j);
      add_product(transposed(design), column(residual), 1, column(least_squares), context);
      gap = (-expected).colwise() + least_squares.array();
      means = (expected + shrink * gap).colwise() * present.col(j);
      chances = ((log_variance + gap.square() / variance).colwise() * present.col(j)).colwise().sum();
      chances = prior.shares * ((chances.minCoeff() - chances) / 2).exp();
      chances /= chances.sum();
      change.noalias() = means.matrix() * chances.matrix();
      change -= fit.weights.col(j);
      add_product(design, column(change), -1, column(residual), context);
      fit.weights.col(j) += change;
      fit.inclusion[j] = 1 - chances[0];
      largest_change = std::max(largest_change, change.cwiseAbs().maxCoeff());
      counts += chances;
      for (int c = 0; c < kClasses; ++c) {
        members.col(c) += chances[c] * present.col(j);
        sums.col(c) += chances[c] * means.col(c);
        squares.col(c) += chances[c] * (means.col(c).square() + shrink.col(c) * noise * present.col(j));
      }
    }
    const auto roots = prior.roots.rightCols(2);
    const Eigen::ArrayXd in_model = members.rightCols(2).rowwise().sum();
    const Eigen::ArrayXd first = (sums.rightCols(2) / roots).rowwise().sum();
    const Eigen::ArrayXd second = (squares.rightCols(2) / roots.square()).rowwise().sum();
    prior.centre = first / (in_model + 1);
    const Eigen::ArrayXd about_centre = second - prior.centre * (2 * first - prior.centre * in_model);
    prior.slab = (about_centre + prior.base / 2) / (in_model + 0.5);
    prior.shares = (counts + 1) / static_cast<double>(p + kClasses);
    const double spread = squares.sum() - fit.weights.squaredNorm();
    noise = std::max((residual.squaredNorm() + spread) / static_cast<double>(n - 1), 1e-12 * total);
    if (largest_change < 0.02 * std::sqrt(noise)) break;
  }
  for (Index j = 0; j < p; ++j) fit.weights.col(j) *= fit.inclusion[j] >= settings.threshold;
  return fit;
}

double cross_validate_additive(const Eigen::Ref<const Dense>& designs, const Vector& y,
                               Span<const Index> folds, const AdditiveSettings& settings,
                               const Context& context) {
  require_size(folds, y.size(), "the folds");
  require_indices(folds, y.size(), "the folds");
  const Index size = settings.functions;
  const Context serial = on_one_thread(context);
  Vector errors(y.size());
  parallel_for(context, *std::max_element(folds.begin(), folds.end()) + 1, [&](Index fold, int) {
    Indices train, held;
    for (Index i = 0; i < folds.size; ++i) (folds[i] == fold ? held : train).push_back(i);
    Dense on_train = large_matrix(length(train), designs.cols()), on_held = designs(held, Eigen::all);
    // The coordinate updates need each column's functions orthonormal on the training rows.
    for (Index first = 0; first < designs.cols(); first += size) {
      Dense part = designs.middleCols(first, size)(train, Eigen::all);
      const Eigen::RowVectorXd means = part.colwise().mean();
      part.rowwise() -= means;
      Dense gram = part.transpose() * part;
      gram.diagonal().array() += kRidge;
      const Dense whitening = Cholesky(std::move(gram), serial).inverse_lower().transpose();
      on_train.middleCols(first, size).noalias() = part * whitening;
      on_held.middleCols(first, size) = (on_held.middleCols(first, size).rowwise() - means) * whitening;
    }
    const Vector known = y(train),
                 weights = fit_additive_weights(on_train, known, settings, serial).weights.reshaped();
    errors(held) = (y(held) - on_held * weights).array() - known.mean();
  });
  return errors.squaredNorm() / static_cast<double>(y.size());
}

}  // namespace tpcm::detail
