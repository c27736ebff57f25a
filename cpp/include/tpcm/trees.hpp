// Tree ensembles, and their exact averages over one feature.
#pragma once

#include <cstdint>
#include <memory>
#include <vector>

#include "tpcm/array.hpp"
#include "tpcm/context.hpp"

namespace tpcm {

/// link(offset + the sum of one leaf value from each tree).
///
/// Tree t owns nodes [tree_start[t], tree_start[t + 1]), its root first. Children count from the root and
/// come after their parent. Node i sends x to high[i] if an odd number of its ascending cuts are below x,
/// else to low[i]; NaN goes high where missing_high[i]. A leaf has feature -1.
struct TreeNodes {
  enum class Link { identity, logistic, exp };

  Index n_features = 0;
  Span<const Index> tree_start;
  Span<const std::int32_t> feature, low, high;
  Span<const std::uint8_t> missing_high;
  Span<const double> value;
  Span<const Index> cut_start;  // node i owns cuts [cut_start[i], cut_start[i + 1])
  Span<const double> cuts;
  double offset = 0;
  Link link = Link::identity;
};

/// The law of one feature in each of n rows: a table if `values` is not empty, else normal.
struct FeatureLaw {
  Index feature = 0;
  Span<const double> values;    // (L), ascending
  Matrix<const double> masses;  // (n, L)
  Span<const double> mean, sd;  // (n)
  /// Forest::cuts(feature) on the scale where the law is normal; empty for the feature's own scale.
  Span<const double> latent_cuts;
};

class Forest {
 public:
  /// Checks the nodes and copies them.
  explicit Forest(const TreeNodes& nodes, const Context& context = {});
  /// Copies share the trees, and moving copies.
  Forest(const Forest&) = default;
  Forest& operator=(const Forest&) = default;

  /// Where the prediction can change with this feature, ascending.
  Span<const double> cuts(Index feature) const;

  void predict(Matrix<const double> x, Span<double> out, const Context& context = {}) const;

  /// Column c of `xi` becomes m(x) - E[m(x) with the feature of laws[c] drawn anew], or 0 where it is NaN.
  void tower(Matrix<const double> x, const std::vector<FeatureLaw>& laws, Matrix<double> xi,
             const Context& context = {}) const;

  /// out[c](i, l) = m(row i with features[c] set to points[c](i, l)) - m(row i), or 0 where it is NaN.
  void changes(Matrix<const double> x, const Indices& features,
               const std::vector<Matrix<const double>>& points, const std::vector<Matrix<double>>& out,
               const Context& context = {}) const;

  struct Impl;  // opaque

 private:
  std::shared_ptr<const Impl> impl_;
};

}  // namespace tpcm
