// A block's rows as sets of bits, for the routing of trees.
#pragma once

#include <utility>

#include "tower/forest.hpp"

namespace tpcm::detail {

using Word = std::uint64_t;
constexpr Index kMostWords = 32;

/// The edges of a used feature are minus infinity, its cuts, and infinity. This numbers those of the u-th.
inline Index first_edge(const Forest::Impl& forest, Index u) {
  const bool is_past = u == length(forest.used);
  return (is_past ? length(forest.slot_cuts) : forest.first_slot[forest.used[u]]) + 2 * u;
}

/// Calls work(row) for each row of a set, and empties it. Each round takes one row from every word that has
/// any, so that no step waits for the one before, and there is no guess for each word.
template <class Work>
void drain(Word* set, Index words, Work&& work) {
  unsigned next = 0;
  for (Index w = 0; w < words; ++w) next |= unsigned{set[w] != 0} << w;
  while (next != 0) {
    for (unsigned left = std::exchange(next, 0); left != 0; left &= left - 1) {
      const int w = __builtin_ctz(left);
      const Word bits = set[w];
      set[w] = bits & (bits - 1);
      next |= unsigned{set[w] != 0} << w;
      work(Index{64} * w + __builtin_ctzll(bits));
    }
  }
}

/// For each edge, the rows that lie above it. A missing value is above none.
class RowSets {
 public:
  void load(const Forest::Impl& forest, const Matrix<const double>& x, Index first, Index rows) {
    words = ceil_div(rows, 64);
    // The first set is empty, and the second full.
    sets_.assign(2 * words, 0);
    for (Index i = 0; i < rows; ++i) sets_[words + i / 64] |= Word{1} << i % 64;
    of_edge_.resize(first_edge(forest, length(forest.used)) + 1);
    Indices last_in_bin, earlier(rows), bins(rows);
    std::vector<double> values(rows);
    for (Index u = 0; u < length(forest.used); ++u) {
      const Index feature = forest.used[u], cuts = forest.n_cuts(feature);
      Index* of_bin = &of_edge_[first_edge(forest, u)];
      last_in_bin.assign(cuts + 1, -1);
      for (Index i = 0; i < rows; ++i) values[i] = x(first + i, feature);
      forest.bins_of(feature, values.data(), rows, bins.data());
      for (Index i = 0; i < rows; ++i) {
        if (!std::isnan(values[i])) earlier[i] = std::exchange(last_in_bin[bins[i]], i);
      }
      // Bin b lies above edge b. Edges with no row between them share a set.
      of_bin[cuts + 1] = 0;
      for (Index bin = cuts; bin >= 0; --bin) {
        of_bin[bin] = last_in_bin[bin] < 0 ? of_bin[bin + 1] : length(sets_);
        if (last_in_bin[bin] < 0) continue;
        sets_.resize(of_bin[bin] + words);
        std::copy_n(&sets_[of_bin[bin + 1]], words, &sets_[of_bin[bin]]);
        for (Index i = last_in_bin[bin]; i >= 0; i = earlier[i])
          sets_[of_bin[bin] + i / 64] |= Word{1} << i % 64;
      }
    }
  }

  const Word* all() const { return sets_.data() + words; }
  const Word* above(Index edge) const { return sets_.data() + of_edge_[edge]; }

  /// Fetches one edge's set, and where a later one's starts.
  void fetch(Index soon, Index later) const {
    __builtin_prefetch(above(soon));
    __builtin_prefetch(above(soon) + words - 1);
    __builtin_prefetch(&of_edge_[later]);
  }

  Index words = 0;

 private:
  std::vector<Word> sets_;
  Indices of_edge_;  // where its set starts
};

}  // namespace tpcm::detail
