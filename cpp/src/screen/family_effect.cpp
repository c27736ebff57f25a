#include "screen/family_effect.hpp"

namespace tpcm::detail {

FamilyEffect::FamilyEffect(Span<const Index> labels, Index rows, double share)
    : groups_(labels, rows), sizes_(groups_.sums(Vector::Ones(rows))), share_(share) {}

FamilyEffect FamilyEffect::by_moments(Span<const Index> labels, const Vector& residual) {
  // Duplicates share all, which no variance can be divided by.
  constexpr double kMostShare = 0.95;
  FamilyEffect effect(labels, residual.size(), 0);
  const double squares = effect.groups_.take(residual).squaredNorm();
  if (!(squares > 0)) return effect;
  const double products = effect.groups_.sums(residual).squaredNorm() - squares,
               members = effect.sizes_.sum();
  const double pairs = effect.sizes_.squaredNorm() - members;
  effect.share_ = std::clamp(products / pairs / (squares / members), 0.0, kMostShare);
  return effect;
}

Indices FamilyEffect::singles(Index rows) const {
  const Indices all = consecutive(0, rows);
  Indices found;
  std::set_difference(all.begin(), all.end(), groups_.rows.begin(), groups_.rows.end(),
                      std::back_inserter(found));
  return found;
}

Dense FamilyEffect::sums(const Eigen::Ref<const Dense>& values) const {
  Dense found(count(), values.cols());
  for (Index c = 0; c < values.cols(); ++c) found.col(c) = groups_.sums(values.col(c));
  return found;
}

Dense FamilyEffect::weighted_sums(const Eigen::Ref<const Dense>& values) const {
  return sizes_.unaryExpr([&](double size) { return std::sqrt(weight(size, share_)); }).asDiagonal() *
         sums(values);
}

Vector FamilyEffect::whitened(Vector v) const {
  Vector removed = groups_.sums(v);
  for (Index g = 0; g < count(); ++g)
    removed[g] *= (1 - std::sqrt(1 - sizes_[g] * weight(sizes_[g], share_))) / sizes_[g];
  for (Index k = 0; k < length(groups_.rows); ++k) v[groups_.rows[k]] -= removed[groups_.group[k]];
  return v;
}

}  // namespace tpcm::detail
