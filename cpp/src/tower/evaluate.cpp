// Predictions and towers. Small trees run as programs; large ones are routed in blocks where they can be, and
// else walked row by row.
#include "tower/forest.hpp"

namespace tpcm {
using namespace detail;
namespace {

using Impl = Forest::Impl;

/// From about this many nodes a tree, a tower costs less by routing rows than by running programs.
constexpr Index kRoutedNodes = 80;

/// A tile of rows, and a worker's memory for it.
class Rows {
 public:
  Rows(const Impl& forest, const Programs& programs, const Kernels& simd)
      : f_(forest), programs_(programs.trees), simd_(simd), x_(forest.n_features * kTile) {}

  void load(const Matrix<const double>& x, Index first, Index count) {
    count_ = count;
    for (const Index feature : f_.used) {
      for (Index i = 0; i < kTile; ++i) x_[feature * kTile + i] = x(first + std::min(i, count - 1), feature);
    }
    std::fill_n(raw, kTile, f_.offset);
  }

  /// Sets `raw`, and if asked the jumps of every feature's step function.
  void evaluate(bool with_jumps, void* scratch) {
    if (with_jumps) jumps_.assign((f_.slot_cuts.size() + 1) * kTile, 0);
    if (!programs_.empty()) {
      simd_.run_trees(programs_.data(), length(programs_), x_.data(), raw,
                      with_jumps ? jumps_.data() : nullptr, scratch);
      return;
    }
    walk([&](int) { return with_jumps; },
         [&](Index row, int feature, Index low, Index high, double change) {
           double* at = &jumps_[f_.first_slot[feature] * kTile + row];
           if (low > 0) at[(low - 1) * kTile] += change;
           if (high < f_.n_cuts(feature)) at[high * kTile] -= change;
         });
  }

  /// Follows each row's path, and from its first split on each wanted feature explores that feature's other
  /// bins. Calls sink(row, feature, first bin, last bin, the tree's change there). Sets `raw`.
  template <class Wanted, class Sink>
  void walk(Wanted&& wanted, Sink&& sink) {
    last_path_.resize(f_.n_features, -1);
    for (const Index root : f_.roots) {
      for (Index row = 0; row < count_; ++row) {
        firsts_.clear();
        const Impl::Node* node = &f_.nodes[root];
        for (++path_; node->feature >= 0; node = next(node, row)) {
          if (!wanted(node->feature) || last_path_[node->feature] == path_) continue;
          last_path_[node->feature] = path_;
          firsts_.push_back(node);
        }
        raw[row] += node->value;
        for (const Impl::Node* first : firsts_) explore(first, row, node->value, sink);
      }
    }
  }

  const double* column(Index feature) const { return &x_[feature * kTile]; }
  const double* jumps(Index feature) const { return &jumps_[f_.first_slot[feature] * kTile]; }

  double raw[kTile];

 private:
  struct Branch {
    const Impl::Node* node;
    Index low, high;
  };

  const Impl::Node* next(const Impl::Node* node, Index row) const {
    return &f_.nodes[node->child[f_.side(*node, x_[node->feature * kTile + row])]];
  }

  template <class Sink>
  void explore(const Impl::Node* first, Index row, double observed_leaf, Sink& sink) {
    const int feature = first->feature;
    branches_.assign(1, {first, 0, f_.n_cuts(feature)});
    while (!branches_.empty()) {
      auto [node, low, high] = branches_.back();
      branches_.pop_back();
      while (node->feature >= 0 && node->feature != feature) node = next(node, row);
      if (node->feature < 0) {
        if (node->value != observed_leaf) sink(row, feature, low, high, node->value - observed_leaf);
        continue;
      }
      for (int c = 0; c <= node->n_cuts && low <= high; ++c) {
        const Index end = c < node->n_cuts ? std::min<Index>(high, f_.node_bins[node->first_cut + c]) : high;
        if (low > end) continue;
        branches_.push_back({&f_.nodes[node->child[c % 2]], low, end});
        low = end + 1;
      }
    }
  }

  const Impl& f_;
  const std::vector<TreeProgram>& programs_;
  const Kernels& simd_;
  std::vector<double> x_, jumps_;
  Index count_ = 0, path_ = 0;
  Indices last_path_;
  std::vector<const Impl::Node*> firsts_;
  std::vector<Branch> branches_;
};

/// Calls work(rows, first row, count, program scratch) for each loaded tile.
template <class Work>
void each_tile(const Impl& forest, const Matrix<const double>& x, const Context& context, Work&& work) {
  require_shape(x, x.rows, forest.n_features, "X");
  const Kernels& simd = kernels(context);
  std::vector<std::unique_ptr<Rows>> workers(thread_count(context));
  const Programs& programs = forest.programs(context);
  Scratch scratch(context);
  parallel_blocks(context, x.rows, kTile, [&](Index first, Index count, int worker) {
    if (!workers[worker]) workers[worker] = std::make_unique<Rows>(forest, programs, simd);
    workers[worker]->load(x, first, count);
    work(*workers[worker], first, count, scratch.get(worker, programs.scratch_bytes));
  });
}

void check_law(const Impl& forest, const FeatureLaw& law, Index n) {
  require(0 <= law.feature && law.feature < forest.n_features, "the forest has no feature ", law.feature);
  require_data(law.values, "a law's values");
  require_data(law.latent_cuts, "the latent cuts");
  if (law.values.size > 0) {
    require(std::is_sorted(law.values.begin(), law.values.end()), "a law's values must ascend");
    require_shape(law.masses, n, law.values.size, "a law's masses");
    for (Index i = 0; i < n; ++i) {
      double total = 0;
      for (Index v = 0; v < law.values.size; ++v) total += law.masses(i, v) >= 0 ? law.masses(i, v) : NAN;
      require(std::abs(total - 1) < 1e-3, "the masses of row ", i,
              " must not be negative, and must sum to one");
    }
    return;
  }
  require_size(law.mean, n, "a law's means");
  require_size(law.sd, n, "a law's standard deviations");
  for (Index i = 0; i < n; ++i) {
    require(std::isfinite(law.mean[i]) && law.sd[i] >= 0, "row ", i,
            " needs a finite mean and a deviation of 0 or more");
  }
  if (law.latent_cuts.size > 0) require_size(law.latent_cuts, forest.n_cuts(law.feature), "the latent cuts");
}

const double* latent_cuts(const Impl& forest, const FeatureLaw& law) {
  return law.latent_cuts.size > 0 ? law.latent_cuts.data : forest.cuts_of(law.feature);
}

// The probability of bins 0..bin.
double mass_up_to(const Impl& forest, const FeatureLaw& law, Index row, Index bin) {
  if (bin < 0 || bin >= forest.n_cuts(law.feature)) return bin >= 0;
  if (law.values.size == 0) {
    const double z = (latent_cuts(forest, law)[bin] - law.mean[row]) / std::max(law.sd[row], 1e-300);
    return 0.5 * std::erfc(-z * M_SQRT1_2);
  }
  double mass = 0;
  for (Index v = 0; v < law.values.size && law.values[v] <= forest.cuts_of(law.feature)[bin]; ++v) {
    mass += law.masses(row, v);
  }
  return mass;
}

}  // namespace

void Forest::predict(Matrix<const double> x, Span<double> out, const Context& context) const {
  require_size(out, x.rows, "the output");
  if (impl_->can_be_routed) {
    route(*impl_, x, {}, out, {}, context);
    for (double& score : out) score = impl_->response(score);
    return;
  }
  each_tile(*impl_, x, context, [&](Rows& rows, Index first, Index count, void* scratch) {
    rows.evaluate(false, scratch);
    for (Index i = 0; i < count; ++i) out[first + i] = impl_->response(rows.raw[i]);
  });
}

void Forest::tower(Matrix<const double> x, const std::vector<FeatureLaw>& laws, Matrix<double> xi,
                   const Context& context) const {
  const Impl& forest = *impl_;
  require_shape(xi, x.rows, length(laws), "the output");
  Indices column_of(forest.n_features, -1);
  parallel_for(context, length(laws), [&](Index c, int) { check_law(forest, laws[c], x.rows); });
  for (Index c = 0; c < length(laws); ++c) {
    require(column_of[laws[c].feature] < 0, "feature ", laws[c].feature, " has two laws");
    column_of[laws[c].feature] = c;
  }
  if (forest.can_be_routed && forest.link == LinkKind::identity &&
      length(forest.nodes) > kRoutedNodes * length(forest.roots)) {
    return route(forest, x, laws, {}, xi, context);
  }
  // Large trees have far more cuts than a row meets. Without a link, each leaf can be weighed as it is found.
  if (forest.link == LinkKind::identity && forest.programs(context).trees.empty()) {
    each_tile(forest, x, context, [&](Rows& rows, Index first, Index count, void*) {
      std::vector<double> sums(laws.size() * kTile);
      rows.walk([&](int feature) { return column_of[feature] >= 0; },
                [&](Index i, int feature, Index low, Index high, double change) {
                  const FeatureLaw& law = laws[column_of[feature]];
                  sums[column_of[feature] * kTile + i] -=
                      change * (mass_up_to(forest, law, first + i, high) -
                                mass_up_to(forest, law, first + i, low - 1));
                });
      for (Index c = 0; c < length(laws); ++c) {
        for (Index i = 0; i < count; ++i) {
          xi(first + i, c) = std::isnan(rows.column(laws[c].feature)[i]) ? 0 : sums[c * kTile + i];
        }
      }
    });
    return;
  }
  const Kernels& simd = kernels(context);
  each_tile(forest, x, context, [&](Rows& rows, Index first, Index count, void* scratch) {
    rows.evaluate(true, scratch);
    std::vector<double> lanes;
    for (Index c = 0; c < length(laws); ++c) {
      const FeatureLaw& law = laws[c];
      const bool normal = law.values.size == 0;
      lanes.assign((normal ? 2 : law.values.size) * kTile, 0);
      for (Index v = 0; v < length(lanes) / kTile; ++v) {
        for (Index i = 0; i < count; ++i) {
          lanes[v * kTile + i] = normal ? (v == 0 ? law.mean : law.sd)[first + i] : law.masses(first + i, v);
        }
      }
      double result[kTile];
      simd.integrate({forest.link, rows.column(law.feature), rows.raw, rows.jumps(law.feature),
                      forest.cuts_of(law.feature), forest.n_cuts(law.feature), latent_cuts(forest, law),
                      normal ? lanes.data() : nullptr, lanes.data() + kTile, law.values.data, lanes.data(),
                      law.values.size},
                     result);
      for (Index i = 0; i < count; ++i) xi(first + i, c) = result[i];
    }
  });
}

void Forest::changes(Matrix<const double> x, const Indices& features,
                     const std::vector<Matrix<const double>>& points, const std::vector<Matrix<double>>& out,
                     const Context& context) const {
  const Impl& forest = *impl_;
  require_indices(features, forest.n_features, "features");
  require(points.size() == features.size() && out.size() == features.size(),
          "each feature needs its points and its output");
  for (Index c = 0; c < length(features); ++c) {
    require_shape(points[c], x.rows, points[c].cols, "the points");
    require_shape(out[c], x.rows, points[c].cols, "the output");
  }
  each_tile(forest, x, context, [&](Rows& rows, Index first, Index count, void* scratch) {
    rows.evaluate(true, scratch);
    std::vector<double> levels;
    for (Index c = 0; c < length(features); ++c) {
      const Index feature = features[c];
      levels.assign(forest.n_cuts(feature) + 1, 0);
      for (Index i = 0; i < count; ++i) {
        for (Index b = 1; b < length(levels); ++b)
          levels[b] = levels[b - 1] + rows.jumps(feature)[(b - 1) * kTile + i];
        const double observed = rows.column(feature)[i], level = levels[forest.bin_of(feature, observed)];
        for (Index l = 0; l < points[c].cols; ++l) {
          const double shift = levels[forest.bin_of(feature, points[c](first + i, l))] - level;
          out[c](first + i, l) =
              std::isnan(observed) ? 0 : forest.response(rows.raw[i] + shift) - forest.response(rows.raw[i]);
        }
      }
    }
  });
}

}  // namespace tpcm
