#include "stats/residual_law.hpp"

#include <array>

namespace tpcm::detail {
namespace {

// The policy's edges part the rows into this many strata, of which kUsual holds the average noise.
constexpr int kStrata = std::tuple_size_v<decltype(Policy::stratum_edges)> + 1, kUsual = 2;

/// Each row's absolute residual over their mean, as the covariates, the tower mean and `xi_size` predict it.
class Noisiness {
 public:
  Noisiness(const Observed& response, const Products& products, const Vector& xi_size, const Kernels& simd)
      : n_(response.n) {
    for (const Vector* feature : {&response.risk, &products.means, &xi_size}) {
      if (feature->size() > 0) features_.push_back(feature);
    }
    sum_features(products.a, simd);
    // Gram-Schmidt on the sums, which skips a feature that is constant or repeats the earlier ones.
    const double n = static_cast<double>(n_), mean_size = products.sums.a_sizes / n;
    const Eigen::Vector3d uncentred = gram_.diagonal();
    gram_ -= n * means_ * means_.transpose();
    with_size_ -= products.sums.a_sizes * means_;
    Eigen::Matrix3d directions = Eigen::Matrix3d::Zero();
    for (Index f = 0; f < length(features_); ++f) {
      Eigen::Vector3d direction = -directions * (directions.transpose() * gram_.col(f));
      direction[f] = 1;
      const double squares = direction.dot(gram_ * direction), level = origin(f) + means_[f];
      if (squares > 1e-24 * n * level * level + 1e-12 * uncentred[f])
        directions.col(f) = direction / std::sqrt(squares);
    }
    slopes_ = directions * (directions.transpose() * with_size_) / mean_size;
  }

  /// True if the features' ranges alone show that all rows lie within these bounds.
  bool is_within(double low, double high) const {
    const Eigen::Array3d one = slopes_.array() * (least_ - means_).array();
    const Eigen::Array3d other = slopes_.array() * (most_ - means_).array();
    return 1 + one.min(other).sum() > low && 1 + one.max(other).sum() <= high;
  }

  Vector of_rows() const {
    Vector fit = Vector::Ones(n_);
    for (Index f = 0; f < length(features_); ++f)
      fit.array() += slopes_[f] * (features_[f]->head(n_).array() - origin(f) - means_[f]);
    return fit;
  }

 private:
  /// Each feature is measured from its first row, so that a large mean costs no digits.
  double origin(Index f) const { return (*features_[f])[0]; }

  void sum_features(const Vector& a, const Kernels& simd) {
    for (Index f = 0; f < length(features_); ++f) {
      // A later feature has its own turn, so this one stands in for it.
      const double* listed[] = {features_[f]->data(), features_[0]->data(),
                                features_[std::min<Index>(f, 1)]->data()};
      const FeatureSums sums = simd.feature_sums(listed, a.data(), n_);
      means_[f] = sums.total / static_cast<double>(n_);
      least_[f] = sums.least;
      most_[f] = sums.most;
      with_size_[f] = sums.with_size;
      gram_(f, f) = sums.squares;
      for (Index g = 0; g < f; ++g) gram_(g, f) = gram_(f, g) = sums.with_others[g];
    }
  }

  Index n_;
  std::vector<const Vector*> features_;
  Eigen::Matrix3d gram_ = Eigen::Matrix3d::Zero();
  Eigen::Vector3d means_{0, 0, 0}, least_{0, 0, 0}, most_{0, 0, 0}, with_size_{0, 0, 0}, slopes_{0, 0, 0};
};

/// The rows of each stratum. A small one joins its neighbour on the way to the usual one.
std::array<Indices, kStrata> stratify(const Vector& noise, const Policy& policy) {
  std::array<Indices, kStrata> rows;
  for (Index i = 0; i < noise.size(); ++i) {
    int stratum = 0;
    for (const double edge : policy.stratum_edges) stratum += noise[i] > edge;
    rows[stratum].push_back(i);
  }
  const auto join = [&](int from, int to) {
    if (static_cast<Index>(rows[from].size()) >= policy.stratum_rows) return;
    rows[to].insert(rows[to].end(), rows[from].begin(), rows[from].end());
    rows[from].clear();
  };
  for (int s = 0; s < kUsual; ++s) join(s, s + 1);
  for (int s = kStrata - 1; s > kUsual; --s) join(s, s - 1);
  // If that one is small too, it joins the noisiest.
  for (int s = kStrata - 1; s >= 0; --s) {
    if (s != kUsual && !rows[s].empty()) join(kUsual, s);
  }
  return rows;
}

struct Atom {
  double value, count;
};

// A few dozen atoms in place of n values: two for each bin, with the bin's mean and variance.
std::vector<Atom> compress(const Vector& values) {
  constexpr int kBins = 32;
  const auto warp = [](double v) { return std::copysign(std::sqrt(std::abs(v)), v); };
  const double low = warp(values.minCoeff()), width = (warp(values.maxCoeff()) - low) / kBins + 1e-300;
  double count[kBins] = {}, sum[kBins] = {}, squares[kBins] = {};
  for (const double v : values) {
    const int bin = std::min(static_cast<int>((warp(v) - low) / width), kBins - 1);
    count[bin] += 1;
    sum[bin] += v;
    squares[bin] += v * v;
  }
  std::vector<Atom> atoms;
  for (int bin = 0; bin < kBins; ++bin) {
    if (count[bin] == 0) continue;
    const double mean = sum[bin] / count[bin];
    const double sd = std::sqrt(std::max(squares[bin] / count[bin] - mean * mean, 0.0));
    atoms.push_back({mean - sd, count[bin] / 2});
    atoms.push_back({mean + sd, count[bin] / 2});
  }
  return atoms;
}

/// Adds the terms weight * error, with each error drawn from `rows` residuals.
void add_terms(Cumulants& k, double t, const std::vector<Atom>& errors, const std::vector<Atom>& weights,
               Index rows) {
  for (const Atom& b : weights) {
    const double tilt = t * b.value, peak = std::max(tilt * errors.front().value, tilt * errors.back().value);
    Moments error;
    for (const Atom& a : errors) error.add(a.value, a.count * std::exp(tilt * a.value - peak));
    k.value += b.count * (peak + std::log(error.mass / static_cast<double>(rows)));
    error.add_to(k, b.count, b.value);
  }
}

}  // namespace

ResidualLaw::ResidualLaw(const Observed& response, const Products& products, const Vector& xi_size,
                         const Policy& policy, const Kernels& simd)
    : n_(response.n), products_(&products) {
  const double n = static_cast<double>(n_);
  const Noisiness noise(response, products, xi_size, simd);
  // The sums of powers give the central moments, unless the mean is most of a.
  const double mean = products.sums.a / n, spread = 1 - mean * mean;
  if (spread > 0.5 && noise.is_within(policy.stratum_edges[kUsual - 1], policy.stratum_edges[kUsual])) {
    const double scale = std::sqrt(n / products.freedom / spread);
    variance = n * n / products.freedom;
    third = std::pow(scale, 3) * (products.sums.a_cubes / n - 3 * mean + 2 * std::pow(mean, 3)) *
            products.sums.b_cubes;
    strata_.push_back({{}, {}, mean, scale});
    return;
  }
  for (const Indices& rows : stratify(noise.of_rows(), policy)) {
    if (rows.empty()) continue;
    Stratum& stratum = strata_.emplace_back(Stratum{products.a(rows), products.b(rows)});
    stratum.mean = stratum.a.mean();
    const auto centred = stratum.a.array() - stratum.mean;
    stratum.scale =
        std::sqrt(stratum.a.squaredNorm() * n / products.freedom / std::max(centred.square().sum(), 1e-200));
    variance += (centred * stratum.scale).square().mean() * stratum.b.squaredNorm();
    third += (centred * stratum.scale).cube().mean() * stratum.b.array().cube().sum();
  }
}

Saddlepoint ResidualLaw::solve(double sum, const Lumps& lumps) const {
  std::vector<std::vector<Atom>> errors, weights;
  Indices sizes;
  double largest = 0;
  for (const Stratum& stratum : strata_) {
    const Vector a = (stratum_rows(stratum.a, products_->a) - stratum.mean) * stratum.scale;
    const Vector b = stratum_rows(stratum.b, products_->b);
    errors.push_back(compress(a));
    weights.push_back(compress(b));
    sizes.push_back(a.size());
    largest = std::max(largest, a.cwiseAbs().maxCoeff() * b.cwiseAbs().maxCoeff());
  }
  return saddlepoint(sum, variance, largest, lumps, [&](double t, bool) {
    Cumulants k;
    for (std::size_t s = 0; s < strata_.size(); ++s) add_terms(k, t, errors[s], weights[s], sizes[s]);
    return k;
  });
}

}  // namespace tpcm::detail
