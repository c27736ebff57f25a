#include "stats/fixed_effects.hpp"

namespace tpcm::detail {

FixedEffects::FixedEffects(const std::vector<Span<const Index>>& factors, Index rows,
                           const SamplingWeights& weights)
    : rows_(rows) {
  if (factors.empty()) return;
  roots_ = weights.empty() ? Vector::Ones(rows) : Vector(weights.roots.head(rows));
  Index levels = 0;
  for (const Span<const Index>& codes : factors) {
    require_size(codes, rows, "a factor's codes");
    require_indices(codes, rows, "a factor's codes");
    Indices& places = places_.emplace_back(codes.begin(), codes.end());
    for (Index& place : places) place += levels;
    levels = *std::max_element(places.begin(), places.end()) + 1;
  }
  counts_.resize(levels);
  counts_ = level_sums(roots_.data()).cwiseMax(1e-300);
}

Vector FixedEffects::level_sums(const double* v) const {
  Vector sums = Vector::Zero(counts_.size());
  for (const Indices& places : places_) {
    for (Index i = 0; i < rows_; ++i) sums[places[i]] += roots_[i] * v[i];
  }
  return sums;
}

void FixedEffects::add_levels(const Vector& effects, double factor, double* out) const {
  for (const Indices& places : places_) {
    for (Index i = 0; i < rows_; ++i) out[i] += factor * roots_[i] * effects[places[i]];
  }
}

// Conjugate gradients, with the counts as the preconditioner. For one factor the first step is exact.
void FixedEffects::add_fit(const double* v, double factor, double* out) const {
  if (empty()) return;
  // Factors that few rows link converge slowly. What is left must lie well below kSpanned.
  constexpr int kMostSteps = 2000;
  constexpr double kConverged = 1e-18;
  const double squares = Eigen::Map<const Vector>(v, rows_).squaredNorm();
  Vector gradient = level_sums(v), direction = gradient.cwiseQuotient(counts_), on_rows(rows_);
  Vector effects = Vector::Zero(counts_.size());
  double size = gradient.dot(direction);
  for (int step = 0; step < kMostSteps && size > kConverged * squares; ++step) {
    on_rows.setZero();
    add_levels(direction, 1, on_rows.data());
    const double distance = size / on_rows.squaredNorm();
    effects += distance * direction;
    gradient -= distance * level_sums(on_rows.data());
    const Vector scaled = gradient.cwiseQuotient(counts_);
    const double before = size;
    size = gradient.dot(scaled);
    direction = scaled + size / before * direction;
  }
  add_levels(effects, factor, out);
}

Vector FixedEffects::leverage() const {
  Vector free = Vector::Ones(rows_);
  for (const Indices& places : places_) free.array() *= 1 - roots_.array().square() / counts_(places).array();
  return 1 - free.array();
}

}  // namespace tpcm::detail
