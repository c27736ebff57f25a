// A forest's inner form.
//
// The cuts on a feature divide its axis into bins: bin b lies above cut b - 1, up to and including cut b.
// With the other features fixed, the raw score is a step function of the bin, and its jump at cut b goes
// to slot first_slot[feature] + b.
#pragma once

#include <mutex>

#include "simd/kernels.hpp"
#include "support.hpp"
#include "tpcm/trees.hpp"

namespace tpcm {

namespace detail {
/// Straight-line programs for all trees, or none if a tree is too large for that to pay.
struct Programs {
  std::vector<TreeProgram> trees;
  std::vector<double> leaves;
  std::vector<Split> splits;
  std::vector<Blend> blends;
  std::vector<Jump> jumps;
  Index scratch_bytes = 0;
};
}  // namespace detail

struct Forest::Impl {
  struct Node {
    double value;  // a leaf's value, or a split's first cut (infinite if it has none)
    std::int32_t feature, child[2];
    std::int32_t first_cut, n_cuts;
    bool missing_high;
  };

  Index n_features;
  double offset;
  detail::LinkKind link;
  std::vector<Node> nodes;  // children count from the forest's first node
  Indices roots;
  std::vector<double> node_cuts;
  std::vector<std::int32_t> node_bins;  // for each of node_cuts, the bin that it ends
  std::vector<double> slot_cuts;
  Indices first_slot;  // (features + 1)
  Indices used;        // the features that some node splits on

  Index depth = 0;             // of the deepest leaf
  bool can_be_routed = false;  // no split has several cuts

  /// Made on first use, since a routed forest seldom needs them.
  const detail::Programs& programs(const Context& context) const;
  mutable std::mutex compiling;
  mutable std::unique_ptr<const detail::Programs> compiled;

  Index n_cuts(Index feature) const { return first_slot[feature + 1] - first_slot[feature]; }
  const double* cuts_of(Index feature) const { return slot_cuts.data() + first_slot[feature]; }
  Index bin_of(Index feature, double x) const {
    // A search with no branch on the data.
    const double* at = cuts_of(feature);
    Index count = n_cuts(feature);
    for (; count > 1; count -= count / 2) at += (at[count / 2 - 1] < x) * (count / 2);
    return at - cuts_of(feature) + (count == 1 && *at < x);
  }

  /// The same for many values. Their searches advance together, so that none waits for its own last step.
  void bins_of(Index feature, const double* x, Index size, Index* bins) const {
    const double* cuts = cuts_of(feature);
    std::fill_n(bins, size, 0);
    Index count = n_cuts(feature);
    for (; count > 1; count -= count / 2) {
      const Index half = count / 2;
      for (Index i = 0; i < size; ++i) bins[i] += (cuts[bins[i] + half - 1] < x[i]) * half;
    }
    for (Index i = 0; i < size && count == 1; ++i) bins[i] += cuts[bins[i]] < x[i];
  }

  int side(const Node& node, double x) const {
    if (std::isnan(x)) return node.missing_high;
    int high = x > node.value;
    for (int c = 1; c < node.n_cuts; ++c) high ^= x > node_cuts[node.first_cut + c];
    return high;
  }

  int side_of_bin(const Node& node, Index bin) const {
    int high = 0;
    for (int c = 0; c < node.n_cuts; ++c) high ^= bin > node_bins[node.first_cut + c];
    return high;
  }

  double response(double raw) const {
    if (link == detail::LinkKind::identity) return raw;
    return link == detail::LinkKind::exp ? std::exp(raw) : 1 / (1 + std::exp(-raw));
  }
};

namespace detail {
/// For a forest that can be routed: with no laws, the raw scores; and else each law's column of xi for those
/// scores, with `raw` empty.
void route(const Forest::Impl& forest, const Matrix<const double>& x, const std::vector<FeatureLaw>& laws,
           Span<double> raw, Matrix<double> xi, const Context& context);
}  // namespace detail

}  // namespace tpcm
