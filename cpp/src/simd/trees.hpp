// Small trees on a tile of rows, without a branch on the data.
#pragma once

#include "simd/vector.hpp"

namespace tpcm::detail::TPCM_ISA {

inline void run_trees(const TreeProgram* programs, Index trees, const double* x, double* raw, double* jumps,
                      void* scratch) {
  constexpr int W = Lanes<double>::width, U = kTile / W;
  for (const TreeProgram* tree = programs; tree != programs + trees; ++tree) {
    Arena arena(scratch);
    Ints* __restrict high = arena.take<Ints>(tree->n_splits * U);
    Ints* __restrict reachable = arena.take<Ints>(tree->n_splits * U);
    // What stands between a row and a split: 0 for nothing, f + 1 for feature f alone, -1 for more.
    Doubles* __restrict blame = arena.take<Doubles>((tree->n_splits + 1) * U);
    Doubles* values = arena.take<Doubles>(Index{tree->n_leaves + tree->n_blends} * U);
    const auto operand = [values](std::int32_t code, int u) {
      return values[(code >> 1) * U + (code & 1) * u];
    };

    for (int u = 0; u < U; ++u) blame[u] = Doubles{};
    for (int i = 0; i < tree->n_splits; ++i) {
      const Split split = tree->splits[i];
      const double* column = x + Index{split.feature} * kTile;
      const Ints if_missing = Ints{} - split.missing_high;
      const Doubles feature_code = splat(split.feature + 1.0),
                    cut = splat(split.n_cuts ? split.cuts[0] : __builtin_inf());
      Ints side[U];
      TPCM_UNROLL for (int u = 0; u < U; ++u) {
        const Doubles value = load(column + u * W);
        side[u] = bits(value > cut) | (bits(value != value) & if_missing);
      }
      for (int c = 1; c < split.n_cuts; ++c) {
        TPCM_UNROLL for (int u = 0; u < U; ++u) side[u] ^= bits(load(column + u * W) > split.cuts[c]);
      }
      TPCM_UNROLL for (int u = 0; u < U; ++u) high[i * U + u] = side[u];
      if (jumps == nullptr) continue;
      TPCM_UNROLL for (int u = 0; u < U; ++u) {
        const Doubles state = blame[i * U + u];
        const Ints open = reachable[i * U + u] = bits(state == 0.0) | bits(state == feature_code);
        const Doubles astray = pick(open, feature_code, splat(-1.0));
        blame[split.low * U + u] = pick(side[u], astray, state);
        blame[split.high * U + u] = pick(side[u], state, astray);
      }
    }

    for (int i = 0; i < tree->n_leaves; ++i) values[i * U] = splat(tree->leaves[i]);
    const int blends = jumps == nullptr ? tree->n_splits : tree->n_blends;
    for (int i = 0; i < blends; ++i) {
      const Blend blend = tree->blends[i];
      TPCM_UNROLL for (int u = 0; u < U; ++u) {
        values[(tree->n_leaves + i) * U + u] =
            pick(high[blend.split * U + u], operand(blend.high, u), operand(blend.low, u));
      }
    }
    for (int u = 0; u < U; ++u) store(raw + u * W, load(raw + u * W) + operand(tree->root, u));

    for (int i = 0; jumps != nullptr && i < tree->n_jumps; ++i) {
      const Jump jump = tree->jumps[i];
      double* to = jumps + jump.slot * kTile;
      TPCM_UNROLL for (int u = 0; u < U; ++u) {
        const Doubles step = operand(jump.above, u) - operand(jump.below, u);
        store(to + u * W, load(to + u * W) + where(reachable[jump.split * U + u], step));
      }
    }
  }
}

/// m(x) - E[m] is the sum, over the cuts, of m's step there times P(X <= cut) - [x <= cut].
inline void integrate(const Integral& job, double* xi) {
  constexpr int W = Lanes<double>::width;
  const auto link = [&](Doubles raw)
                        TPCM_INLINED { return job.link == LinkKind::exp ? exp(raw) : sigmoid(raw); };
  const bool linear = job.link == LinkKind::identity;
  for (int row = 0; row < kTile; row += W) {
    const Doubles x = load(job.x + row);
    Doubles raw = load(job.raw + row), level{}, below{}, total{}, mean{}, precision{};
    if (!linear) {
      for (Index c = 0; c < job.n_cuts; ++c) {
        raw -= where(bits(x > job.cuts[c]), load(job.jumps + c * kTile + row));
      }
      level = link(raw);
    }
    if (job.mean != nullptr) {
      mean = load(job.mean + row);
      precision = 1.0 / greater(load(job.sd + row), splat(1e-300));
    }
    for (Index c = 0, v = 0; c < job.n_cuts; ++c) {
      Doubles step = load(job.jumps + c * kTile + row);
      if (!linear) {
        const Doubles next = link(raw += step);
        step = next - level;
        level = next;
      }
      if (job.mean != nullptr) below = normal_cdf((job.latent_cuts[c] - mean) * precision);
      for (; v < job.n_values && job.values[v] <= job.cuts[c]; ++v)
        below += load(job.masses + v * kTile + row);
      total += step * (below - where(bits(x <= job.cuts[c]), splat(1.0)));
    }
    store(xi + row, where(bits(x == x), total));
  }
}

}  // namespace tpcm::detail::TPCM_ISA
