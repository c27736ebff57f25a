// Trees whose splits have one cut each. A block of rows goes down a tree together, as a set of bits.
//
// For a tower, a row also sends a *stray* down the other side of each split. A stray goes as its row would,
// but both ways at splits on the feature that it strayed on. So the strays reach all leaves that a change in
// one feature can reach, and each leaf counts by the chance of its interval of that feature. Which feature
// that is shows where the ways to that leaf and to the row's own part.
#include "tower/row_sets.hpp"

namespace tpcm::detail {
namespace {

/// Numbers that a worker may hold for its rows, where there are many features.
constexpr Index kBlockEntries = Index{1} << 21;
constexpr Index kTermsAtOnce = 256;
/// A part of the trees has sums of its own for each feature and row, which so many nodes a feature outweigh.
constexpr Index kPartNodes = 1000, kMostParts = 4;
/// Nodes come in the order that they are visited in, so what this many later ones need can be fetched.
constexpr Index kAhead = 6;

/// What the laws say of each edge. A block holds some numbers of each law for each row: a table's cumulative
/// masses, or a normal law's mean and precision.
struct Edges {
  Edges(const Forest::Impl& forest, const std::vector<FeatureLaw>& laws)
      : place(forest.n_features, -1), law_of(forest.used.size(), -1), first_level(laws.size()) {
    for (Index u = 0; u < length(forest.used); ++u) place[forest.used[u]] = u;
    all.resize(laws.empty() ? 0 : first_edge(forest, length(forest.used)));
    for (Index l = 0; l < length(laws); ++l) {
      const FeatureLaw& law = laws[l];
      first_level[l] = levels;
      const Index n_values = law.values.size;
      levels += n_values > 0 ? n_values - 1 : 2;
      // The first two levels are 0 and 1, for all tables.
      const auto level = [&](Index below) {
        return n_values == 0       ? first_level[l]
               : below == 0        ? 0
               : below == n_values ? 1
                                   : first_level[l] + below - 1;
      };
      if (place[law.feature] < 0) continue;
      law_of[place[law.feature]] = l;
      const Index count = forest.n_cuts(law.feature);
      const double* cuts = forest.cuts_of(law.feature);
      const double* scaled = law.latent_cuts.size > 0 ? law.latent_cuts.data : cuts;
      Edge* of_feature = &all[first_edge(forest, place[law.feature])];
      of_feature[0] = {-INFINITY, level(0)};
      for (Index c = 0; c < count; ++c) {
        const double* above = std::upper_bound(law.values.begin(), law.values.end(), cuts[c]);
        of_feature[c + 1] = {scaled[c], level(above - law.values.begin())};
      }
      of_feature[count + 1] = {INFINITY, level(n_values)};
    }
    // A leaf, and the few places past the last node that are fetched ahead, take the first edge.
    of_node.resize(forest.nodes.size() + 2 * kAhead);
    for (Index i = 0; i < length(forest.nodes); ++i) {
      const Forest::Impl::Node& node = forest.nodes[i];
      if (node.feature < 0) continue;
      const Index bin = node.n_cuts ? forest.node_bins[node.first_cut] : forest.n_cuts(node.feature);
      of_node[i] = static_cast<std::uint32_t>(first_edge(forest, place[node.feature]) + 1 + bin);
    }
  }

  struct Edge {
    double latent;
    Index level;  // the place of the mass below it, or of the normal law's mean
  };
  std::vector<Edge> all;
  Indices place, law_of;  // of each feature among the used ones, and of each of those among the laws; or -1
  Indices first_level;
  Index levels = 2;
  std::vector<std::uint32_t> of_node;
};

/// Some rows, as all routers read them.
struct Block {
  void load(const Forest::Impl& forest, const std::vector<FeatureLaw>& laws, const Edges& edges,
            const Matrix<const double>& x, Index start, Index count) {
    first = start;
    rows = count;
    sets.load(forest, x, first, rows);
    levels.assign(edges.levels * rows, 0);
    std::fill_n(levels.begin() + rows, rows, 1);
    for (Index c = 0; c < length(laws); ++c) {
      const FeatureLaw& law = laws[c];
      double* cumulative = levels.data() + edges.first_level[c] * rows;
      for (Index v = 0; v + 1 < law.values.size; ++v) {
        const double* below = v > 0 ? cumulative + (v - 1) * rows : levels.data();
        for (Index i = 0; i < rows; ++i) cumulative[v * rows + i] = below[i] + law.masses(first + i, v);
      }
      for (Index i = 0; i < rows && law.values.size == 0; ++i) {
        cumulative[i] = law.mean[first + i];
        cumulative[rows + i] = 1 / std::max(law.sd[first + i], 1e-300);
      }
    }
  }

  Index first = 0, rows = 0;
  RowSets sets;
  std::vector<double> levels;
};

/// Takes a block down some trees.
class Router {
 public:
  Router(const Forest::Impl& forest, const std::vector<FeatureLaw>& laws, const Edges& edges,
         const Block& block, const Kernels& simd)
      : raw(block.rows),
        xi(laws.size() * block.rows),
        f_(forest),
        laws_(laws),
        edges_(edges),
        simd_(simd),
        sets_(block.sets),
        levels_(block.levels),
        rows_(block.rows),
        path_(forest.depth + 1),
        waiting_(forest.depth + 2),
        walkers_(2 * kMostWords * (forest.depth + 2)),
        observed_leaf_(block.rows),
        observed_node_(block.rows) {
    for (Index u = 0; u < length(forest.used); ++u) {
      const Index first = first_edge(forest, u), last = first_edge(forest, u + 1) - 1, law = edges.law_of[u];
      const Interval all =
          laws.empty() ? Interval{{first}, {last}} : Interval{bound_at(first), bound_at(last)};
      features_.push_back({first, law * rows_, law >= 0, law >= 0 && laws[law].values.size == 0, all});
    }
  }

  /// Adds to `raw` and `xi`.
  void run(Index first_tree, Index end_tree) {
    for (Index tree = first_tree; tree < end_tree; ++tree) {
      const Index root = f_.roots[tree];
      descend<false>(root);
      for (Index i = 0; i < rows_; ++i) raw[i] += observed_leaf_[i].value;
      if (!laws_.empty()) descend<true>(root);
    }
    add_terms();
  }

  std::vector<double> raw, xi;  // (rows) and (laws, rows)

 private:
  /// An edge, with what a leaf's terms need of it at hand.
  struct Bound {
    Index edge;
    double latent = 0;
    const double* level = nullptr;  // of the block's first row
  };
  struct Interval {
    Bound low, high;
  };
  struct Feature {
    Index first_edge, first_target;
    bool is_redrawn, is_normal;
    Interval interval;  // at the node in hand
  };
  /// A split on the way to the node in hand.
  struct Step {
    Feature* feature;
    Interval whole;
    Bound cut;
    Index high_child;
  };
  /// A node, and the way to it: from the highest bit down, a 1 for each turn to the high side.
  struct Place {
    Index node, depth;
    Word turns;
  };
  struct Leaf {
    double value;
    Word turns;
  };

  Bound bound_at(Index edge) const {
    return {edge, edges_.all[edge].latent, levels_.data() + edges_.all[edge].level * rows_};
  }

  /// Without strays it finds each row's own leaf, which the strays then need. Level k of `walkers_` holds the
  /// rows of waiting_[k], and then its strays. The node in hand has the level after the last that waits.
  template <bool kWithStrays>
  void descend(Index root) {
    const Index words = sets_.words;
    std::copy_n(sets_.all(), words, walkers_.begin());
    std::fill_n(walkers_.begin() + kMostWords, words, 0);
    Place at{root, 0, 0};
    for (Index level = 0;;) {
      Word* walkers = &walkers_[2 * kMostWords * level];
      const Forest::Impl::Node& node = f_.nodes[at.node];
      if (kWithStrays) __builtin_prefetch(edges_.all.data() + edges_.of_node[at.node + kAhead]);
      if (!kWithStrays) sets_.fetch(edges_.of_node[at.node + kAhead], edges_.of_node[at.node + 2 * kAhead]);
      if (node.feature >= 0 && split<kWithStrays>(node, edges_.of_node[at.node], path_[at.depth], walkers)) {
        const Word turn = at.depth < 64 ? Word{1} << (63 - at.depth) : 0;
        waiting_[level++] = {node.child[1], at.depth + 1, at.turns | turn};
        at = {node.child[0], at.depth + 1, at.turns};
        continue;
      }
      if (node.feature < 0 && kWithStrays) weigh(at, walkers + kMostWords);
      if (node.feature < 0 && !kWithStrays) {
        drain(walkers, words, [&](Index row) {
          observed_leaf_[row] = {node.value, at.turns};
          observed_node_[row] = at.node;
        });
      }
      const Index depth = level > 0 ? waiting_[level - 1].depth : 0;
      for (Index d = at.depth - 1; kWithStrays && d >= depth; --d)
        path_[d].feature->interval = path_[d].whole;
      if (level == 0) return;
      at = waiting_[--level];
      const Step& turned = path_[depth - 1];
      if (kWithStrays) turned.feature->interval = {turned.cut, turned.whole.high};
    }
  }

  /// Leaves the high side's walkers in place, and puts the low side's on the next level. False if none came.
  template <bool kWithStrays>
  bool split(const Forest::Impl::Node& node, Index edge, Step& step, Word* __restrict walkers) {
    Feature& feature = features_[edges_.place[node.feature]];
    const Interval& whole = feature.interval;
    const Word *above = sets_.above(edge), *known = sets_.above(feature.first_edge);
    const Word *above_low = sets_.above(whole.low.edge), *above_high = sets_.above(whole.high.edge);
    const Word if_missing = -Word{node.missing_high}, if_redrawn = -Word{feature.is_redrawn};
    Word any = 0;
    for (Index w = 0, words = sets_.words; w < words; ++w) {
      const Word is_high = above[w] | (~known[w] & if_missing), as_observed = walkers[w];
      walkers[w] = as_observed & is_high;
      walkers[2 * kMostWords + w] = as_observed & ~is_high;
      any |= as_observed;
      if (!kWithStrays) continue;
      // A stray lies outside the interval of no feature but the one that it strayed on.
      const Word strays = walkers[kMostWords + w], born = as_observed & if_redrawn;
      const Word both = strays & ((known[w] & ~above_low[w]) | above_high[w]);
      walkers[kMostWords + w] = (strays & is_high) | (born & ~is_high) | both;
      walkers[3 * kMostWords + w] = (strays & ~is_high) | (born & is_high) | both;
      any |= strays;
    }
    if (any == 0 || !kWithStrays) return any != 0;
    step = {&feature, whole, bound_at(std::clamp(edge, whole.low.edge, whole.high.edge)), node.child[1]};
    feature.interval.high = step.cut;
    return true;
  }

  /// The depth of the split at which a row's own way leaves the way to a leaf.
  Index parting(Index row, const Place& leaf) const {
    if (const Word differ = observed_leaf_[row].turns ^ leaf.turns) return __builtin_clzll(differ);
    Index depth = 64;
    while ((observed_node_[row] >= path_[depth].high_child) == (leaf.node >= path_[depth].high_child))
      ++depth;
    return depth;
  }

  /// The terms are listed, and added later: a store to an address that is slow to compute holds up all loads.
  void weigh(const Place leaf, Word* strays) {
    if (std::max(n_normals_, n_terms_) > kTermsAtOnce) add_terms();
    const double value = f_.nodes[leaf.node].value;
    Term* term = terms_ + n_terms_;
    Index normals = n_normals_;
    drain(strays, sets_.words, [&](Index row) {
      const Feature& feature = *path_[parting(row, leaf)].feature;
      const auto& [low, high] = feature.interval;
      const Index target = feature.first_target + row;
      const double drop = observed_leaf_[row].value - value;
      if (!feature.is_normal) {
        *term++ = {target, drop, low.level + row, high.level + row};
        return;
      }
      normals_[normals++] = {target, drop, low.latent, high.latent, low.level + row};
    });
    n_normals_ = normals;
    n_terms_ = term - terms_;
  }

  void add_terms() {
    for (const Term* term = terms_; term < terms_ + n_terms_; ++term)
      xi[term->target] += term->drop * (*term->below_high - *term->below_low);
    // An interval that is open above has the chance of its mirror image, so most need only one tail.
    Index closed = 0;
    double *upper = z_, *lower = z_ + n_normals_;
    for (Index k = 0; k < n_normals_; ++k) {
      const Normal& normal = normals_[k];
      const double low = (normal.low - normal.moments[0]) * normal.moments[rows_];
      const double high = (normal.high - normal.moments[0]) * normal.moments[rows_];
      const double choices[] = {high, -low};
      upper[k] = choices[normal.high == INFINITY];
      lower[closed] = low;
      closed_[closed] = k;
      closed += (normal.high < INFINITY) & (normal.low > -INFINITY);
    }
    simd_.normal_cdfs(z_, ceil_div(n_normals_ + closed, kTile) * kTile, z_);
    for (Index c = 0; c < closed; ++c) upper[closed_[c]] -= lower[c];
    for (Index k = 0; k < n_normals_; ++k) xi[normals_[k].target] += normals_[k].drop * upper[k];
    n_terms_ = n_normals_ = 0;
  }

  struct Term {
    Index target;  // in xi
    double drop;
    const double *below_low, *below_high;  // the masses
  };
  /// A term that awaits the chance of its interval under a normal law.
  struct Normal {
    Index target;
    double drop, low, high;
    const double* moments;
  };
  static constexpr Index kMostTerms = kTermsAtOnce + 64 * kMostWords;

  const Forest::Impl& f_;
  const std::vector<FeatureLaw>& laws_;
  const Edges& edges_;
  const Kernels& simd_;
  const RowSets& sets_;
  const std::vector<double>& levels_;
  Index rows_, n_terms_ = 0, n_normals_ = 0;
  std::vector<Feature> features_;  // the used ones
  std::vector<Step> path_;
  std::vector<Place> waiting_;
  std::vector<Word> walkers_;
  std::vector<Leaf> observed_leaf_;
  Indices observed_node_;
  Term terms_[kMostTerms];
  Normal normals_[kMostTerms];
  Index closed_[kMostTerms];
  double z_[2 * kMostTerms + kTile] = {};
};

}  // namespace

void route(const Forest::Impl& forest, const Matrix<const double>& x, const std::vector<FeatureLaw>& laws,
           Span<double> raw, Matrix<double> xi, const Context& context) {
  require_shape(x, x.rows, forest.n_features, "X");
  const Edges edges(forest, laws);
  const auto entries = [&](Index rows) {
    return edges.levels * rows +
           std::min(length(forest.used) * rows, first_edge(forest, length(forest.used))) * ceil_div(rows, 64);
  };
  // More rows share each node's fixed cost.
  Index most = 64 * kMostWords;
  while (most > kTile && entries(most) > kBlockEntries) most /= 2;
  // Large trees fall into parts, which the threads share out if there are few rows. A row's sums do not
  // depend on its block, so the blocks may suit the threads.
  const Index threads = thread_count(context), trees = length(forest.roots);
  const Index least_blocks = std::max<Index>(ceil_div(x.rows, most), 1);
  const Index parts = std::clamp<Index>(
      std::min(trees, length(forest.nodes) / (kPartNodes * length(forest.used) + 1)), 1, kMostParts);
  const bool shares_parts = least_blocks < 2 * threads;
  const Index at_once = shares_parts ? ceil_div(threads, parts) : threads;
  const Index n_blocks = ceil_div(least_blocks, at_once) * at_once;
  const Index block_rows = std::max(ceil_div(x.rows, n_blocks), std::min<Index>(most, 64));
  const auto block_at = [&](Index first) {
    auto block = std::make_unique<Block>();
    block->load(forest, laws, edges, x, first, std::min(block_rows, x.rows - first));
    return block;
  };
  const auto route_part = [&](const Block& block, Index part) {
    auto router = std::make_unique<Router>(forest, laws, edges, block, kernels(context));
    router->run(trees * part / parts, trees * (part + 1) / parts);
    return router;
  };
  const auto write = [&](const Block& block, const std::unique_ptr<Router>* of_part) {
    for (Index i = 0; i < block.rows && raw.size > 0; ++i) {
      raw[block.first + i] = forest.offset;
      for (Index part = 0; part < parts; ++part) raw[block.first + i] += of_part[part]->raw[i];
    }
    for (Index c = 0; c < length(laws); ++c) {
      for (Index i = 0; i < block.rows; ++i) {
        double sum = 0;
        for (Index part = 0; part < parts; ++part) sum += of_part[part]->xi[c * block.rows + i];
        xi(block.first + i, c) = std::isnan(x(block.first + i, laws[c].feature)) ? 0 : sum;
      }
    }
  };
  if (parts == 1 || !shares_parts) {
    return parallel_blocks(context, x.rows, block_rows, [&](Index first, Index, int) {
      const auto block = block_at(first);
      std::unique_ptr<Router> routers[kMostParts];
      for (Index part = 0; part < parts; ++part) routers[part] = route_part(*block, part);
      write(*block, routers);
    });
  }
  std::vector<std::unique_ptr<Block>> blocks(ceil_div(x.rows, block_rows));
  std::vector<std::unique_ptr<Router>> routers(blocks.size() * parts);
  parallel_for(context, length(blocks), [&](Index b, int) { blocks[b] = block_at(b * block_rows); });
  parallel_for(context, length(routers),
               [&](Index k, int) { routers[k] = route_part(*blocks[k / parts], k % parts); });
  for (Index b = 0; b < length(blocks); ++b) write(*blocks[b], &routers[b * parts]);
}

}  // namespace tpcm::detail
