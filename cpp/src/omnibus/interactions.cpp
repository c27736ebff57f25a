#include "omnibus/interactions.hpp"

namespace tpcm::detail {
namespace {

/// Whether it has just two values, and each in at least `least` rows.
bool is_treatment(const Column& column, Index least) {
  double values[2] = {};
  Index counts[2] = {};
  for (Index i = 0; i < column.values.rows; ++i) {
    if (std::isnan(column[i])) continue;
    const int k = counts[0] == 0 || column[i] == values[0] ? 0 : 1;
    if (counts[k]++ > 0 && column[i] != values[k]) return false;
    values[k] = column[i];
  }
  return std::min(counts[0], counts[1]) >= least;
}

}  // namespace

Treatments::Treatments(const Units& units, const Matrix<const double>& covariates,
                       const std::vector<double>& strengths, const OmnibusPolicy& policy,
                       const Context& context)
    : units_(units), margin_(policy.interaction_margin), simd_(kernels(context)) {
  std::vector<Vector> found;
  const auto offer = [&](Column column) {
    if (length(found) >= policy.max_treatments || !is_treatment(column, policy.least_treated)) return;
    column.imputed = nullptr;
    Vector values(padded(units.rows));
    column.fill(values);
    standardise(values, units.rows);
    // The second level of a covariate mirrors the first.
    for (const Vector& known : found) {
      if (std::abs(known.dot(values)) > 1 - kSpanned) return;
    }
    variables_.push_back(column.variable);
    found.push_back(std::move(values));
  };
  for (const Column& covariate : columns_of(covariates, units.rows)) offer(covariate);
  for (const Index c : largest(strengths, length(strengths))) {
    if (units.extents[units.columns[c].variable].count <= policy.max_arms) offer(units.columns[c]);
  }
  centred_.resize(padded(units.rows), length(found));
  for (Index t = 0; t < length(found); ++t) centred_.col(t) = found[t];
}

Indices Treatments::offered_to(const SetResiduals& set) const {
  const Indices inside = units_.variables(set.units);
  Indices offered;
  for (Index t = 0; t < length(variables_); ++t) {
    if (!std::binary_search(inside.begin(), inside.end(), variables_[t])) offered.push_back(t);
  }
  return offered;
}

Index Treatments::count_products(const SetResiduals& set) const {
  return length(offered_to(set)) * length(units_.terms_of[set.units.front()]);
}

Vector Treatments::strongest_product(const SetResiduals& set, const Indices& rows,
                                     const Vector& residual) const {
  const Indices offered = offered_to(set);
  if (offered.empty()) return {};
  Vector on_all_rows = Vector::Zero(units_.rows), strongest;
  on_all_rows(rows) = residual;
  double best = std::sqrt(2 * std::log(2 * static_cast<double>(count_products(set)))) + margin_;
  for (Index k = 0; k < set.x_residuals.cols(); ++k) {
    const auto slope = set.x_residuals.col(k);
    if (slope.squaredNorm() == 0) continue;
    // Without the variable's own slope, which would only add noise.
    Vector scores = Vector::Zero(centred_.rows());
    scores.head(units_.rows) =
        slope.cwiseProduct(on_all_rows - slope * (slope.dot(on_all_rows) / slope.squaredNorm()));
    for (const Index t : offered) {
      double sums[3] = {};
      simd_.product_sums(scores.data(), &centred_(0, t), scores.data(), scores.size(), sums);
      const double z = std::abs(sums[0]) / std::sqrt(sums[1]);
      if (!(z > best)) continue;
      best = z;
      strongest = slope.cwiseProduct(centred_.col(t).head(units_.rows));
    }
  }
  return strongest.size() == 0 ? Vector() : Vector(strongest(rows));
}

}  // namespace tpcm::detail
