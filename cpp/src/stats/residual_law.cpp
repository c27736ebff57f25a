#include "stats/residual_law.hpp"

#include <array>

namespace tpcm::detail {
namespace {

// The policy's edges part the rows into this many strata, of which kUsual holds the average noise.
constexpr int kStrata = std::tuple_size_v<decltype(Policy::stratum_edges)> + 1, kUsual = 2;

/// Each row's absolute residual over their mean, as the covariates, the tower mean and `xi_size` predict it.
Vector noisiness(const Observed& response, const Products& products, const Vector& xi_size) {
  const Index n = response.n;
  const auto size = products.a.head(n).cwiseAbs();
  const double mean_size = size.mean();
  Vector fit = Vector::Ones(n);
  std::vector<std::pair<Vector, double>> taken;  // directions, and their sums of squares
  for (const Vector* feature : {&response.risk, &products.means, &xi_size}) {
    if (feature->size() == 0) continue;
    Vector direction = feature->head(n).array() - feature->head(n).mean();
    for (const auto& [previous, squares] : taken) direction -= previous.dot(direction) / squares * previous;
    const double squares = direction.squaredNorm();
    if (!(squares > 1e-24 * feature->squaredNorm())) continue;
    fit += direction.dot(size) / (mean_size * squares) * direction;
    taken.emplace_back(std::move(direction), squares);
  }
  return fit;
}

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
                         const Policy& policy) {
  const auto add_stratum = [&](Vector a, Vector b) {
    const double squares = a.squaredNorm() * static_cast<double>(response.n) / products.freedom;
    const double mean = a.mean();
    a = (a.array() - mean) * std::sqrt(squares / std::max((a.array() - mean).square().sum(), 1e-200));
    variance += a.array().square().mean() * b.squaredNorm();
    third += a.array().cube().mean() * b.array().cube().sum();
    strata_.push_back({std::move(a), std::move(b)});
  };
  const Vector noise = noisiness(response, products, xi_size);
  if (noise.minCoeff() > policy.stratum_edges[kUsual - 1] &&
      noise.maxCoeff() <= policy.stratum_edges[kUsual]) {
    add_stratum(products.a.head(response.n), products.b.head(response.n));
    return;
  }
  for (const Indices& rows : stratify(noise, policy)) {
    if (!rows.empty()) add_stratum(products.a(rows), products.b(rows));
  }
}

Saddlepoint ResidualLaw::solve(double sum, const Lumps& lumps) const {
  std::vector<std::vector<Atom>> errors, weights;
  double largest = 0;
  for (const Stratum& stratum : strata_) {
    errors.push_back(compress(stratum.a));
    weights.push_back(compress(stratum.b));
    largest = std::max(largest, stratum.a.cwiseAbs().maxCoeff() * stratum.b.cwiseAbs().maxCoeff());
  }
  return saddlepoint(sum, variance, largest, lumps, [&](double t, bool) {
    Cumulants k;
    for (std::size_t s = 0; s < strata_.size(); ++s)
      add_terms(k, t, errors[s], weights[s], strata_[s].a.size());
    return k;
  });
}

}  // namespace tpcm::detail
