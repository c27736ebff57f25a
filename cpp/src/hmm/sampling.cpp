// New rows, conditional draws and knockoffs.
#include <numeric>

#include "hmm/prepared.hpp"
#include "random.hpp"

namespace tpcm {
using namespace detail;
namespace {

// These keep each use's streams apart, so that rows and their redraws may be given the same seed.
constexpr std::uint64_t kStates = 0xd1342543de82ef95ULL, kEmission = 0x5851f42d4c957f2dULL;

/// A single hidden chain; a genotype has two of them.
class Markov {
 public:
  explicit Markov(const Hmm& model)
      : model_(model),
        K_(model.states),
        discrete_(model.kind == Hmm::Kind::discrete),
        move_stride_(has_shared_transition(model) ? 0 : K_ * K_),
        emit_stride_(has_shared_emission(model) ? 0 : K_ * model.alphabet) {}

  int copies() const { return model_.kind == Hmm::Kind::genotype ? 2 : 1; }
  int state_of(int copy, int joint) const { return copy == 0 ? joint % K_ : joint / K_; }

  /// P(Z_j = to | Z_{j-1} = from); the first site ignores `from`.
  double move(Index j, int from, int to) const {
    if (discrete_)
      return j == 0 ? model_.start[to] : model_.transition[(j - 1) * move_stride_ + from * K_ + to];
    const double r = j == 0 ? 1 : model_.jump[j];
    return r * model_.cluster_weights[j * K_ + to] + (from == to ? 1 - r : 0);
  }

  int step(Index j, int from, Stream& random) const {
    if (discrete_) return random.choose(K_, 1.0, [&](int k) { return move(j, from, k); });
    if (j > 0 && random.uniform() >= model_.jump[j]) return from;
    return random.choose(K_, 1.0, [&](int k) { return model_.cluster_weights[j * K_ + k]; });
  }

  int emit(Index j, int state, Stream& random) const {
    if (!discrete_) return random.uniform() < model_.allele_freq[j * K_ + state];
    const double* law = &model_.emission[j * emit_stride_ + state * model_.alphabet];
    return random.choose(model_.alphabet, 1.0, [&](int v) { return law[v]; });
  }

  /// The law of Z_j when that of Z_{j-1} is proportional to `mass`.
  void push(Index j, const std::vector<double>& mass, std::vector<double>& out) const {
    const double scale = 1 / std::max(std::accumulate(mass.begin(), mass.end(), 0.0), 1e-300);
    for (int to = 0; to < K_; ++to) {
      if (discrete_) {
        out[to] = 0;
        for (int from = 0; from < K_; ++from) out[to] += scale * mass[from] * move(j, from, to);
      } else {
        out[to] =
            (1 - model_.jump[j]) * scale * mass[to] + model_.jump[j] * model_.cluster_weights[j * K_ + to];
      }
    }
  }

 private:
  const Hmm& model_;
  const int K_;
  const bool discrete_;
  const Index move_stride_, emit_stride_;
};

/// Calls use(row, draw, states at the wanted sites) for each posterior draw.
template <class Use>
void each_path(const Hmm& model, const Codes& x, const QueryView& query, Index draws, std::uint64_t seed,
               const Context& context, Use&& use) {
  const Prepared<double> prepared(model, x.sites(), kImpossible);
  const Kernels& simd = kernels(context);
  const Index batch = std::clamp<Index>((1 << 18) / query.n_wanted, 1, std::min<Index>(draws, 4096));
  const Index batches = ceil_div(draws, batch);
  Tiles tiles(model, x, context, 0, 16 * batch * kTile);
  Scratch paths(context);
  parallel_for(context, CodeTiles::count(x) * batches, [&](Index task, int worker) {
    const Index t = task / batches, first = task % batches * batch, count = std::min(batch, draws - first);
    const Tile tile = tiles.get(t, worker);
    auto* states = paths.get<std::int32_t>(worker, 4 * kTile * batch * query.n_wanted);
    simd.draw_states(prepared.view(), tile, {query, count, t * kTile, first, seed ^ kStates, states});
    for (Index i = 0; i < tile.rows * count; ++i) {
      use(t * kTile + i / count, first + i % count, states + i * query.n_wanted);
    }
  });
}

}  // namespace

void resample(const Hmm& model, const Codes& x, const Query& query, std::uint64_t seed,
              Matrix<std::int8_t> out, const Context& context) {
  check_data(model, x);
  const QueryView view = view_of(query, x.sites());
  const Index draws = x.rows() > 0 ? out.rows / x.rows() : 0;
  require_shape(out, draws * x.rows(), view.n_wanted, "the output");
  if (draws == 0 || view.n_wanted == 0) return;
  const Markov chain(model);
  each_path(model, x, view, draws, seed, context, [&](Index row, Index draw, const std::int32_t* states) {
    Stream random(seed ^ kEmission, row, draw);
    for (Index c = 0; c < view.n_wanted; ++c) {
      int code = 0;
      for (int copy = 0; copy < chain.copies(); ++copy) {
        code += chain.emit(view.wanted[c], chain.state_of(copy, states[c]), random);
      }
      out(draw * x.rows() + row, c) = static_cast<std::int8_t>(code);
    }
  });
}

void sample(const Hmm& model, std::uint64_t seed, Matrix<std::int8_t> out, const Context& context) {
  require_data(out, "the output");
  model.check(out.cols);
  const Markov chain(model);
  parallel_blocks(context, out.rows, 64, [&](Index first, Index count, int) {
    for (Index row = first; row < first + count; ++row) {
      Stream random(seed, row);
      int states[2] = {0, 0};
      for (Index j = 0; j < out.cols; ++j) {
        int code = 0;
        for (int copy = 0; copy < chain.copies(); ++copy) {
          states[copy] = chain.step(j, states[copy], random);
          code += chain.emit(j, states[copy], random);
        }
        out(row, j) = static_cast<std::int8_t>(code);
      }
    }
  });
}

void knockoffs(const Hmm& model, const Codes& x, std::uint64_t seed, Matrix<std::int8_t> out,
               const Context& context) {
  check_data(model, x);
  require_shape(out, x.rows(), x.sites(), "the output");
  const Index p = x.sites();
  const int K = model.states;
  Indices all(p);
  std::iota(all.begin(), all.end(), 0);
  const Markov chain(model);
  const QueryView query{nullptr, all.data(), 0, p, -1, -1, 0, 0};
  each_path(model, x, query, 1, seed, context, [&](Index row, Index, const std::int32_t* states) {
    Stream random(seed ^ kEmission, row);
    std::vector<double> mass(K), norm(K);
    // A genotype's two chains are independent, so each gets a knockoff of its own.
    for (int copy = 0; copy < chain.copies(); ++copy) {
      std::fill(norm.begin(), norm.end(), 1.0);
      const auto z = [&](Index j) { return j < 0 ? 0 : chain.state_of(copy, states[j]); };
      int twin = 0;
      for (Index j = 0; j < p; ++j) {
        // P(twin_j = k) ~ Q_j(k | z_{j-1}) Q_j(k | twin_{j-1}) Q_{j+1}(z_{j+1} | k) / N_{j-1}(k), where N_j
        // is that law's normaliser as a function of z_{j+1}.
        for (int k = 0; k < K; ++k) {
          mass[k] = chain.move(j, z(j - 1), k) * (j == 0 ? 1 : chain.move(j, twin, k));
          mass[k] = norm[k] > 0 ? mass[k] / norm[k] : 0;
        }
        twin = random.choose(
            K, [&](int k) { return mass[k] * (j + 1 < p ? chain.move(j + 1, k, z(j + 1)) : 1); });
        if (j + 1 < p) chain.push(j + 1, mass, norm);
        out(row, j) = static_cast<std::int8_t>((copy == 0 ? 0 : out(row, j)) + chain.emit(j, twin, random));
      }
    }
  });
}

}  // namespace tpcm
