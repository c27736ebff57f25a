// Large trees whose splits have one cut each. A block of rows goes down a tree together, and each split parts
// their list without a branch on the data.
//
// For a tower, a row also sends a *stray* down the other side of each split. A stray goes as its row would,
// but both ways at splits on the feature that it strayed on. So the strays reach all leaves that a change in
// one feature can reach, and each leaf counts by the chance of its interval of that feature.
#include <cstring>

#include "tower/forest.hpp"

namespace tpcm::detail {
namespace {

/// More rows share each node's fixed cost, until their values leave the cache.
constexpr int kMostRowBits = 10, kFewestRowBits = 4;
/// Numbers that a worker may hold for its rows, where there are many features.
constexpr Index kBlockEntries = Index{1} << 21;

/// Unsigned keys in the order of the numbers. NaN is 0, which goes last if 1 is taken from every key.
std::uint64_t key_of(double x) {
  if (std::isnan(x)) return 0;
  x += 0.0;  // -0 becomes 0
  std::uint64_t bits;
  std::memcpy(&bits, &x, sizeof bits);
  return bits >> 63 ? ~bits : bits | std::uint64_t{1} << 63;
}

/// The edges of each law's feature: minus infinity, its cuts, and infinity.
struct Edges {
  Edges(const Forest::Impl& forest, const std::vector<FeatureLaw>& laws) : law_of(forest.n_features, -1) {
    for (const FeatureLaw& law : laws) {
      law_of[law.feature] = length(first);
      first.push_back(length(latent));
      first_level.push_back(levels);
      const Index count = forest.n_cuts(law.feature);
      const double* cuts = forest.cuts_of(law.feature);
      const double* scaled = law.latent_cuts.size > 0 ? law.latent_cuts.data : cuts;
      for (Index c = -1; c <= count; ++c) {
        const bool is_cut = 0 <= c && c < count;
        const double* above = c < 0 ? law.values.begin() : law.values.end();
        if (is_cut) above = std::upper_bound(law.values.begin(), law.values.end(), cuts[c]);
        latent.push_back(is_cut ? scaled[c] : c < 0 ? -INFINITY : INFINITY);
        level.push_back(levels + (above - law.values.begin()));
      }
      levels += std::max<Index>(law.values.size + 1, 2);
    }
    first.push_back(length(latent));
  }

  Indices law_of, first;
  std::vector<double> latent;
  // A block holds some numbers of each law for each row: a table's cumulative masses, or a normal law's mean
  // and precision. An edge's level is the place of the mass below it.
  Indices level, first_level;
  Index levels = 0;
};

class Router {
 public:
  Router(const Forest::Impl& forest, const std::vector<FeatureLaw>& laws, const Edges& edges, int row_bits)
      : f_(forest), laws_(laws), edges_(edges), bits_(row_bits), key_start_(forest.n_features) {
    for (Index c = 0; c < length(laws); ++c) intervals_.push_back({edges.first[c], edges.first[c + 1] - 1});
  }

  /// Sets `raw` and `xi` for some rows.
  void run(const Matrix<const double>& x, Index first, Index count, const Kernels& simd) {
    load(x, first, count);
    for (const Index root : f_.roots) {
      descend(root);
      weigh_arrivals(simd);
      for (Index i = 0; i < rows_; ++i) raw[i] += own_leaf_[i];
    }
  }

  std::vector<double> raw, xi;  // (rows) and (laws, rows)

 private:
  using Walker = std::uint32_t;  // a row, and above its bits a stray's law
  struct List {
    Index first, count;
  };
  struct Interval {
    Index low, high;  // edges
  };
  /// Sets a law's interval, and then takes the walkers to `node`, if there are any.
  struct Visit {
    Index node, law;
    Interval interval;
    List own, strays;
  };
  struct Arrival {
    Walker stray;
    Interval interval;
    double value;
  };

  template <class T>
  static T* with_room(std::vector<T>& memory, Index size) {
    if (length(memory) < size) memory.resize(2 * size);
    return memory.data();
  }

  void load(const Matrix<const double>& x, Index first, Index count) {
    rows_ = count;
    keys_.resize(length(f_.used) * count);
    for (Index u = 0; u < length(f_.used); ++u) {
      key_start_[f_.used[u]] = u * count;
      for (Index i = 0; i < count; ++i) keys_[u * count + i] = key_of(x(first + i, f_.used[u]));
    }
    levels_.assign(edges_.levels * count, 0);
    for (Index c = 0; c < length(laws_); ++c) {
      const FeatureLaw& law = laws_[c];
      double* own = &levels_[edges_.first_level[c] * count];
      for (Index v = 0; v < law.values.size; ++v) {
        for (Index i = 0; i < count; ++i)
          own[(v + 1) * count + i] = own[v * count + i] + law.masses(first + i, v);
      }
      for (Index i = 0; i < count; ++i) {
        if (law.values.size > 0) {
          own[law.values.size * count + i] = 1;
        } else {
          own[i] = law.mean[first + i];
          own[count + i] = 1 / std::max(law.sd[first + i], 1e-300);
        }
      }
    }
    raw.assign(count, f_.offset);
    xi.assign(length(laws_) * count, 0);
    own_leaf_.resize(count);
  }

  void descend(Index root) {
    Walker* own = with_room(own_, rows_);
    for (Index i = 0; i < rows_; ++i) own[i] = static_cast<Walker>(i);
    arrived_ = 0;
    visits_.push_back({root, -1, {}, {0, rows_}, {0, 0}});
    while (!visits_.empty()) {
      Visit visit = visits_.back();
      visits_.pop_back();
      while (true) {
        if (visit.law >= 0) intervals_[visit.law] = visit.interval;
        if (visit.own.count + visit.strays.count == 0) break;
        if (f_.nodes[visit.node].feature < 0) {
          arrive(visit);
          break;
        }
        visit = split(visit);
      }
    }
  }

  /// Lists the high side's walkers for a later visit, and then the low side's, which it returns. Parting a
  /// list in place would make each load wait for the last store.
  Visit split(const Visit& at) {
    const Forest::Impl::Node& node = f_.nodes[at.node];
    const Index law = edges_.law_of[node.feature], most_strays = at.strays.count + at.own.count;
    const std::uint64_t* keys = &keys_[key_start_[node.feature]];
    const std::uint64_t turn = node.missing_high, cut = key_of(node.value) - turn;
    const Walker mask = (Walker{1} << bits_) - 1, tag = static_cast<Walker>(law) << bits_;

    const Index strays_end = at.strays.first + at.strays.count, own_end = at.own.first + at.own.count;
    Walker *high = with_room(strays_, strays_end + 2 * most_strays + 1) + strays_end,
           *low = high + most_strays;
    const Walker* strays = high - at.strays.count;
    Index n_high = 0, n_low = 0;
    for (Index k = 0; k < at.strays.count; ++k) {
      const Walker stray = strays[k];
      const bool is_high = keys[stray & mask] - turn > cut, goes_both = (stray & ~mask) == tag;
      high[n_high] = low[n_low] = stray;
      n_high += is_high | goes_both;
      n_low += !is_high | goes_both;
    }
    Walker* own_high = with_room(own_, own_end + 2 * at.own.count + 1) + own_end;
    const Walker* own = own_high - at.own.count;
    Walker* own_low = own_high + at.own.count;
    Index n_own_high = 0, n_own_low = 0;
    for (Index k = 0; k < at.own.count; ++k) {
      const Walker row = own[k];
      const bool is_high = keys[row] - turn > cut;
      own_high[n_own_high] = own_low[n_own_low] = row;
      high[n_high + n_own_low] = low[n_low + n_own_high] = tag | row;
      n_own_high += is_high;
      n_own_low += !is_high;
    }

    Interval below{}, above{};
    if (law >= 0) {
      n_high += n_own_low;
      n_low += n_own_high;
      const Interval whole = intervals_[law];
      const Index edge = node.n_cuts ? edges_.first[law] + 1 + f_.node_bins[node.first_cut] : whole.high;
      const Index within = std::clamp(edge, whole.low, whole.high);
      below = {whole.low, within};
      above = {within, whole.high};
      visits_.push_back({at.node, law, whole, {}, {}});
    }
    visits_.push_back({node.child[1], law, above, {own_end, n_own_high}, {strays_end, n_high}});
    return {
        node.child[0], law, below, {own_end + at.own.count, n_own_low}, {strays_end + most_strays, n_low}};
  }

  void arrive(const Visit& at) {
    const double value = f_.nodes[at.node].value;
    for (Index k = 0; k < at.own.count; ++k) own_leaf_[own_[at.own.first + k]] = value;
    Arrival* next = with_room(arrivals_, arrived_ + at.strays.count) + arrived_;
    for (Index k = 0; k < at.strays.count; ++k) {
      const Walker stray = strays_[at.strays.first + k];
      next[k] = {stray, intervals_[stray >> bits_], value};
    }
    arrived_ += at.strays.count;
  }

  /// The normal laws' tails are gathered first, and then computed in vectors.
  void weigh_arrivals(const Kernels& simd) {
    double *z = with_room(z_, 2 * arrived_ + kTile), *factors = with_room(factors_, 2 * arrived_ + 1);
    Index *targets = with_room(targets_, 2 * arrived_ + 1), tails = 0;
    const Index rows = rows_;
    for (Index k = 0; k < arrived_; ++k) {
      const Arrival& arrival = arrivals_[k];
      const Index law = arrival.stray >> bits_, row = arrival.stray - (law << bits_),
                  target = law * rows + row;
      const double drop = own_leaf_[row] - arrival.value;
      const auto [low, high] = arrival.interval;
      if (laws_[law].values.size > 0) {
        xi[target] +=
            drop * (levels_[edges_.level[high] * rows + row] - levels_[edges_.level[low] * rows + row]);
        continue;
      }
      const double* moments = &levels_[edges_.first_level[law] * rows + row];
      const auto add_tail = [&](double cut, double factor) {
        xi[target] += factor * (cut == INFINITY);
        z[tails] = (cut - moments[0]) * moments[rows];
        factors[tails] = factor;
        targets[tails] = target;
        tails += std::abs(cut) < INFINITY;
      };
      add_tail(edges_.latent[high], drop);
      add_tail(edges_.latent[low], -drop);
    }
    simd.normal_cdfs(z, ceil_div(tails, kTile) * kTile, z);
    for (Index k = 0; k < tails; ++k) xi[targets[k]] += factors[k] * z[k];
  }

  const Forest::Impl& f_;
  const std::vector<FeatureLaw>& laws_;
  const Edges& edges_;
  const int bits_;
  Index rows_ = 0, arrived_ = 0;
  Indices key_start_, targets_;
  std::vector<std::uint64_t> keys_;
  std::vector<double> levels_, own_leaf_, z_, factors_;
  std::vector<Interval> intervals_;  // of each law's feature, at the node in hand
  std::vector<Walker> own_, strays_;
  std::vector<Visit> visits_;
  std::vector<Arrival> arrivals_;
};

}  // namespace

void route(const Forest::Impl& forest, const Matrix<const double>& x, const std::vector<FeatureLaw>& laws,
           Span<double> raw, Matrix<double> xi, const Context& context) {
  require_shape(x, x.rows, forest.n_features, "X");
  const Edges edges(forest, laws);
  // This also leaves a walker room for any law: a forest has fewer than 2^26 features.
  int bits = kMostRowBits;
  while (bits > kFewestRowBits && (edges.levels + length(forest.used)) << bits > kBlockEntries) --bits;
  // A row's sums do not depend on its block, so the blocks may suit the threads.
  const Index threads = thread_count(context);
  const Index blocks = std::max<Index>(ceil_div(ceil_div(x.rows, Index{1} << bits), threads), 1) * threads;
  const Kernels& simd = kernels(context);
  std::vector<std::unique_ptr<Router>> routers(threads);
  const Index block = std::max<Index>(ceil_div(x.rows, blocks), kTile);
  parallel_blocks(context, x.rows, block, [&](Index first, Index count, int worker) {
    if (!routers[worker]) routers[worker] = std::make_unique<Router>(forest, laws, edges, bits);
    Router& router = *routers[worker];
    router.run(x, first, count, simd);
    if (raw.size > 0) std::copy_n(router.raw.begin(), count, &raw[first]);
    for (Index c = 0; c < length(laws); ++c) {
      for (Index i = 0; i < count; ++i) {
        xi(first + i, c) = std::isnan(x(first + i, laws[c].feature)) ? 0 : router.xi[c * count + i];
      }
    }
  });
}

}  // namespace tpcm::detail
