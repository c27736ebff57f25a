// A model in the form that the sweeps read, and the memory that they need.
#pragma once

#include "simd/kernels.hpp"
#include "support.hpp"
#include "tpcm/hmm.hpp"

namespace tpcm::detail {

/// The layout of `Codes`: each tile of rows is (sites, kTile), with -1 for missing and past the last row.
struct CodeTiles {
  static Index count(const Codes& x) { return ceil_div(x.rows_, kTile); }
  static const std::int8_t* at(const Codes& x, Index t) { return x.data_.data() + t * x.sites_ * kTile; }
  static bool whole(const Codes& x) { return length(x.data_) == count(x) * x.sites_ * kTile; }
};

inline void check_data(const Hmm& model, const Codes& x) {
  require(CodeTiles::whole(x), "the codes have been moved from");
  model.check(x.sites());
  require(x.largest() < model.alphabet, "X holds the code ", x.largest(),
          ", outside the model's alphabet 0..", model.alphabet - 1);
}

inline bool has_shared_transition(const Hmm& m) { return length(m.transition) == Index{m.states} * m.states; }
inline bool has_shared_emission(const Hmm& m) { return length(m.emission) == Index{m.states} * m.alphabet; }

template <class T>
class Prepared {
 public:
  /// Emission probabilities are raised to `floor`, so that an impossible code counts as a very rare error.
  Prepared(const Hmm& model, Index sites, double floor = 0) : floor_(floor) {
    const int K = model.states;
    view_ = {static_cast<ChainKind>(model.kind), K, model.alphabet, sites, {}, {}, {}, 0, 0, {}};
    if (model.kind != Hmm::Kind::discrete) {
      // The spare entries let a whole vector be read from anywhere in a site.
      values_.resize((sites + 1) * (4 * K + 2) + kTile);
      view_.clusters = values_.data();
      update_sites(model, 0, sites);
      return;
    }
    // The sweeps also step out of the last site, so per-site transitions get one more, which is uniform.
    values_.assign(model.start.begin(), model.start.end());
    values_.insert(values_.end(), model.transition.begin(), model.transition.end());
    values_.insert(values_.end(), Index{K} * K, T(1) / K);
    const Index emission = length(values_);
    for (const double e : model.emission) values_.push_back(static_cast<T>(std::max(e, floor)));
    view_.start = values_.data();
    view_.transition = values_.data() + K;
    view_.emission = values_.data() + emission;
    view_.transition_stride = has_shared_transition(model) ? 0 : K * K;
    view_.emission_stride = has_shared_emission(model) ? 0 : K * model.alphabet;
  }
  Prepared(Prepared&&) = default;
  Prepared& operator=(Prepared&&) = default;

  /// Takes a cluster model's sites [first, end) anew.
  void update_sites(const Hmm& model, Index first, Index end) {
    // Backward messages are scaled by their mean under the weights, which must therefore not be zero.
    constexpr double kLeastWeight = 1e-15;
    const int K = model.states;
    for (Index j = first; j < end; ++j) {
      T* site = values_.data() + j * (4 * K + 2);
      double r = j == 0 ? 1 : model.jump[j], s = 1 - r;
      if (model.kind == Hmm::Kind::genotype) {
        s = j == 0 ? 1 : std::max(s, kLeastWeight);
        r /= s;
      }
      for (int k = 0; k < K; ++k) {
        const double theta = model.allele_freq[j * K + k];
        const double alpha = std::max(model.cluster_weights[j * K + k], kLeastWeight);
        site[k] = static_cast<T>(std::max(theta, floor_));
        site[K + k] = static_cast<T>(std::max(1 - theta, floor_));
        site[2 * K + k] = static_cast<T>(r * alpha);
        site[3 * K + k] = static_cast<T>(alpha);
      }
      site[4 * K] = static_cast<T>(r);
      site[4 * K + 1] = static_cast<T>(s);
    }
  }

  const ChainView<T>& view() const { return view_; }

 private:
  double floor_;
  std::vector<T> values_;
  ChainView<T> view_;
};

/// What double-precision sweeps take for an emission probability of zero.
constexpr double kImpossible = 1e-60;

/// Hands each worker its tiles, with scratch for two nested sweeps and `extra_bytes` more.
class Tiles {
 public:
  Tiles(const Hmm& model, const Codes& x, const Context& context, Index extra_messages = 0,
        Index extra_bytes = 0)
      : x_(x), scratch_(context) {
    const Index K = model.states, p = x.sites();
    const Index message =
        (model.kind == Hmm::Kind::genotype ? K * (K + 1) / 2 + K + 1 : K + 1) * kVectorBytes;
    // Checkpoints cost a second forward pass, which pays only once the messages outgrow the last cache.
    constexpr Index kWhole = 12 << 20, kSegment = 512 << 10;
    segment_ = p * message <= kWhole ? p : std::max<Index>(kSegment / message, std::sqrt(p));
    const Index counts = (K * (K + model.alphabet + 8) + model.alphabet + 64) * kVectorBytes;
    bytes_ =
        (2 * (segment_ + p / segment_ + 4) + extra_messages) * message + counts + p * kTile + extra_bytes;
  }

  Tile get(Index t, int worker) {
    return {CodeTiles::at(x_, t), static_cast<int>(std::min<Index>(kTile, x_.rows() - t * kTile)), segment_,
            scratch_.get(worker, bytes_)};
  }

 private:
  const Codes& x_;
  Scratch scratch_;
  Index segment_, bytes_;
};

inline Output tile_output(const Matrix<double>& out, Index t) {
  return {out.data + t * kTile * out.row_stride, out.row_stride, out.col_stride};
}

inline QueryView view_of(const Query& query, Index sites) {
  require_ascending(query.hidden, sites, "a query's hidden sites");
  require_ascending(query.wanted, sites, "a query's wanted sites");
  require(std::includes(query.hidden.begin(), query.hidden.end(), query.wanted.begin(), query.wanted.end()),
          "a query's wanted sites must be among its hidden sites");
  const Index n = length(query.hidden), first = n ? query.hidden[0] : -1, last = n ? query.hidden[n - 1] : -1;
  return {query.hidden.data(), query.wanted.data(), n, length(query.wanted), first, last, 0, 0};
}

}  // namespace tpcm::detail
