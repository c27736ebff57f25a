// Groups of dependent rows. Only the rows that share a group are listed, since in a biobank those are few.
#pragma once

#include "stats/dense.hpp"

namespace tpcm::detail {

struct RowGroups {
  /// `labels` has one in 0..n - 1 for each row, or is empty.
  RowGroups(Span<const Index> labels, Index n) {
    if (labels.size == 0) return;
    require_size(labels, n, "the row groups");
    Indices sizes(n, 0), number(n, -1);
    for (const Index label : labels) {
      require(0 <= label && label < n, "row group ", label, " is outside 0..", n - 1);
      ++sizes[label];
    }
    for (Index i = 0; i < n; ++i) {
      if (sizes[labels[i]] == 1) continue;
      if (number[labels[i]] < 0) number[labels[i]] = count++;
      rows.push_back(i);
      group.push_back(number[labels[i]]);
    }
  }

  bool empty() const { return count == 0; }

  /// The terms of `rows`, from a vector or from an expression, which is then evaluated only there.
  template <class Terms>
  Vector take(const Terms& terms) const {
    Vector taken(length(rows));
    for (Index k = 0; k < length(rows); ++k) taken[k] = terms[rows[k]];
    return taken;
  }

  /// The sum of the terms in each group.
  template <class Terms>
  Vector sums(const Terms& terms) const {
    Vector totals = Vector::Zero(count);
    for (Index k = 0; k < length(rows); ++k) totals[group[k]] += terms[rows[k]];
    return totals;
  }

  /// The sum of the products of any two different rows of a group, in both orders.
  double products_between_rows(const Vector& terms) const {
    return sums(terms).squaredNorm() - take(terms).squaredNorm();
  }

  Indices rows, group;  // the rows that are not alone, and the number of each one's group
  Index count = 0;
};

}  // namespace tpcm::detail
