// From the caller's node arrays to the inner form.
#include "tower/forest.hpp"

#include <limits>
#include <numeric>

namespace tpcm {
using namespace detail;
namespace {

constexpr Index kMaxCount = std::numeric_limits<std::int32_t>::max(), kMaxFeatures = 50'000'000;

void require_offsets(Span<const Index> starts, Index end, const char* name) {
  require_data(starts, name);
  require(starts.size >= 1 && starts[0] == 0 && starts[starts.size - 1] == end &&
              std::is_sorted(starts.begin(), starts.end()),
          name, " must ascend from 0 to ", end);
}

// Puts the nodes that a root reaches in depth-first order, and gives their depth. Any room that is left over
// stays filled with leaves.
Index copy_tree(const TreeNodes& in, Index root, Index size, Forest::Impl& out) {
  require(size > 0, "a tree has no nodes");
  struct Pending {
    Index node, parent, depth;
    int side;
  };
  std::vector<Pending> pending{{0, -1, 0, 0}};
  std::vector<bool> seen(size);
  Index depth = 0, place_of_cut = in.cut_start[root];
  for (Index place = root; !pending.empty(); ++place) {
    const Pending next = pending.back();
    pending.pop_back();
    const Index i = root + next.node;
    require(!seen[next.node], "node ", i, " has two parents");
    seen[next.node] = true;
    depth = std::max(depth, next.depth);
    if (next.parent >= 0) out.nodes[next.parent].child[next.side] = static_cast<std::int32_t>(place);
    Forest::Impl::Node node{in.value[i], in.feature[i], {0, 0}, 0, 0, in.missing_high[i] != 0};
    require(-1 <= node.feature && node.feature < in.n_features, "node ", i, " splits on feature ",
            node.feature, ", but there are ", in.n_features);
    if (node.feature < 0) {
      require(std::isfinite(node.value), "leaf ", i, " has the value ", node.value);
    } else {
      node.first_cut = static_cast<std::int32_t>(place_of_cut);
      node.n_cuts = static_cast<std::int32_t>(in.cut_start[i + 1] - in.cut_start[i]);
      node.value = node.n_cuts > 0 ? in.cuts[in.cut_start[i]] : INFINITY;
      for (Index c = in.cut_start[i]; c < in.cut_start[i + 1]; ++c) {
        require(std::isfinite(in.cuts[c]) && (c == in.cut_start[i] || in.cuts[c - 1] < in.cuts[c]),
                "the cuts of node ", i, " must be finite and ascend");
        out.node_cuts[place_of_cut++] = in.cuts[c];
      }
      for (const int side : {1, 0}) {
        const Index child = side ? in.high[i] : in.low[i];
        require(next.node < child && child < size, "a child of node ", i, " must follow it in its own tree");
        pending.push_back({child, place, next.depth + 1, side});
      }
    }
    out.nodes[place] = node;
  }
  return depth;
}

void number_cuts(Forest::Impl& forest, const Context& context) {
  struct Cut {
    double value;
    Index place;  // in node_cuts
  };
  // A counting sort by feature.
  Indices end(forest.n_features + 1, 0);
  std::vector<bool> used(forest.n_features);
  for (const auto& node : forest.nodes) {
    if (node.feature < 0) continue;
    used[node.feature] = true;
    end[node.feature + 1] += node.n_cuts;
  }
  std::partial_sum(end.begin(), end.end(), end.begin());
  std::vector<Cut> cuts(forest.node_cuts.size());
  for (const auto& node : forest.nodes) {
    for (Index c = node.first_cut; c < node.first_cut + node.n_cuts; ++c)
      cuts[end[node.feature]++] = {forest.node_cuts[c], c};
  }
  for (Index f = 0; f < forest.n_features; ++f) {
    if (used[f]) forest.used.push_back(f);
  }
  const auto start = [&](Index f) { return f > 0 ? end[f - 1] : 0; };
  parallel_for(context, length(forest.used), [&](Index u, int) {
    const auto first = cuts.begin() + start(forest.used[u]), last = cuts.begin() + end[forest.used[u]];
    const auto is_less = [](const Cut& a, const Cut& b) { return a.value < b.value; };
    if (!std::is_sorted(first, last, is_less)) std::sort(first, last, is_less);
  });
  forest.node_bins.resize(cuts.size());
  forest.first_slot.push_back(0);
  for (Index f = 0; f < forest.n_features; ++f) {
    for (Index k = start(f); k < end[f]; ++k) {
      if (k == start(f) || cuts[k].value != cuts[k - 1].value) forest.slot_cuts.push_back(cuts[k].value);
      forest.node_bins[cuts[k].place] =
          static_cast<std::int32_t>(length(forest.slot_cuts) - 1 - forest.first_slot[f]);
    }
    forest.first_slot.push_back(length(forest.slot_cuts));
  }
}

}  // namespace

Forest::Forest(const TreeNodes& in, const Context& context) {
  require_data(in.feature, "feature");
  require_data(in.cuts, "cuts");
  require_named(in.link, TreeNodes::Link::exp, "TreeNodes::Link");
  const Index count = in.feature.size;
  require(0 <= in.n_features && in.n_features <= kMaxFeatures, "a forest has 0 to ", kMaxFeatures,
          " features");
  require(count < kMaxCount && in.cuts.size < kMaxCount, "a forest has fewer than ", kMaxCount,
          " nodes and cuts");
  require(std::isfinite(in.offset), "a forest's offset must be finite");
  require_size(in.low, count, "low");
  require_size(in.high, count, "high");
  require_size(in.missing_high, count, "missing_high");
  require_size(in.value, count, "value");
  require_size(in.cut_start, count + 1, "cut_start");
  require_offsets(in.tree_start, count, "tree_start");
  require_offsets(in.cut_start, in.cuts.size, "cut_start");

  auto forest = std::make_shared<Impl>();
  forest->n_features = in.n_features;
  forest->offset = in.offset;
  forest->link = static_cast<LinkKind>(in.link);
  forest->nodes.resize(count, {0, -1, {0, 0}, 0, 0, false});
  forest->node_cuts.resize(in.cuts.size);
  forest->roots.assign(in.tree_start.begin(), in.tree_start.end() - 1);
  Indices depths(forest->roots.size());
  parallel_for(context, length(depths), [&](Index t, int) {
    depths[t] = copy_tree(in, in.tree_start[t], in.tree_start[t + 1] - in.tree_start[t], *forest);
  });
  for (const Index depth : depths) forest->depth = std::max(forest->depth, depth);
  number_cuts(*forest, context);
  const auto is_plain = [](const Impl::Node& node) { return node.n_cuts <= 1; };
  forest->can_be_routed = std::all_of(forest->nodes.begin(), forest->nodes.end(), is_plain);
  impl_ = std::move(forest);
}

Span<const double> Forest::cuts(Index feature) const {
  require(0 <= feature && feature < impl_->n_features, "the forest has no feature ", feature);
  return {impl_->cuts_of(feature), impl_->n_cuts(feature)};
}

}  // namespace tpcm
