// A random effect that the members of a family share. Their covariance is D = I + ratio 1 1', in units of the
// noise's variance. Its sums and solutions leave the rows of those with no relative as they are.
#pragma once

#include "stats/row_groups.hpp"

namespace tpcm::detail {

class FamilyEffect {
 public:
  /// `labels` are as a Response's row groups. `share` is the effect's part of a relative's variance.
  FamilyEffect(Span<const Index> labels, Index rows, double share);
  /// With the share that the products of relatives' residuals show.
  static FamilyEffect by_moments(Span<const Index> labels, const Vector& residual);

  double share() const { return share_; }
  Index count() const { return groups_.count; }
  const RowGroups& groups() const { return groups_; }
  const Vector& sizes() const { return sizes_; }
  Indices singles(Index rows) const;
  /// D^-1 = I - weight 1 1', in a family of that size.
  static double weight(double size, double share) { return share / (1 - share + size * share); }

  /// (families, columns).
  Dense sums(const Eigen::Ref<const Dense>& values) const;
  /// The same times the root of each weight, so that V' D^-1 V is V' V less their Gram matrix.
  Dense weighted_sums(const Eigen::Ref<const Dense>& values) const;
  /// D^-1/2 v, and D^-1 v.
  Vector whitened(Vector v) const;
  Vector solved(const Vector& v) const { return whitened(whitened(v)); }

 private:
  RowGroups groups_;
  Vector sizes_;
  double share_;
};

}  // namespace tpcm::detail
