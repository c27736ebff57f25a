// Forward-backward over a tile of rows, and what is read off it. The chains supply the steps.
#pragma once

#include "simd/chain_genotype.hpp"

namespace tpcm::detail::TPCM_ISA {

/// A product of many probabilities, with its exponent kept apart.
template <class T>
class LogProduct {
  using V = Vec<T>;
  using Bits = typename Lanes<T>::Bits;

 public:
  TPCM_INLINE void times(V factor) {
    constexpr int shift = Lanes<T>::mantissa, bias = Lanes<T>::bias;
    zero_ |= bits(factor == 0);
    const Bits product = reinterpret_cast<Bits>(mantissa_ * factor);
    exponent_ += (product >> shift) - bias;
    mantissa_ = reinterpret_cast<V>((product & (((Bits{} + 1) << shift) - 1)) | ((Bits{} + bias) << shift));
  }

  TPCM_COMPILED_ONCE double log(int lane) const {
    if (reinterpret_cast<Bits>(zero_)[lane]) return -__builtin_inf();
    return __builtin_log(mantissa_[lane]) + 0.6931471805599453 * static_cast<double>(exponent_[lane]);
  }

 private:
  V mantissa_ = splat(T(1));
  Bits exponent_{};
  Ints zero_{};
};

/// The sweeps over sites first..last, for one vector of rows.
template <class Chain>
class Sweep {
  using T = typename Chain::T;
  using V = typename Chain::V;

 public:
  /// `sites` bounds last - first + 1.
  Sweep(const Chain& chain, Index sites, Index segment, Arena& arena)
      : chain_(chain),
        segment_(lesser(segment, sites)),
        window_(arena.take<V>((segment_ + 1) * chain.size())),
        checkpoints_(arena.take<V>((sites / segment_ + 1) * chain.size())) {}

  /// Where to put the forward message of the first site.
  V* entry() const { return checkpoints_; }

  /// Moves the entry message from site `from` to site `to`. `codes` points at site 0.
  void advance(const std::int8_t* codes, Index from, Index to, LogProduct<T>* likelihood = nullptr) const {
    copy(window_, entry());
    copy(entry(), window_ + run(codes, from, to, 1, likelihood) * chain_.size());
  }

  /// Calls step(j, codes, forward message) from the last site down to `stop`.
  template <class Step>
  TPCM_INLINE void visit(const std::int8_t* codes, Index first, Index last, Index stop,
                         LogProduct<T>* likelihood, Step&& step) const {
    const int size = chain_.size();
    const Index final = (last - first) / segment_;
    for (Index s = 0; s < final; ++s) {
      copy(window_, checkpoints_ + s * size);
      const Index place = run(codes, first + s * segment_, first + (s + 1) * segment_, 1, likelihood);
      copy(checkpoints_ + (s + 1) * size, window_ + place * size);
    }
    for (Index s = final; s >= 0; --s) {
      const Index begin = first + s * segment_, end = lesser(begin + segment_, last + 1);
      if (end <= stop) break;
      copy(window_, checkpoints_ + s * size);
      // The last message of a segment is needed only for its likelihood.
      LogProduct<T>* fresh = s == final ? likelihood : nullptr;
      run(codes, begin, fresh ? end : end - 1, -1, fresh);
      for (Index j = end - 1; j >= greater(begin, stop); --j) {
        step(j, load_codes<T>(codes + j * kTile), window_ + (j - begin) * size);
      }
    }
  }

  /// The backward message of the last site.
  void last_message(V* b) const {
    for (int i = 0; i < chain_.size(); ++i) b[i] = splat(T(1));
  }

  /// Moves a backward message from site `from` down to site `to`.
  TPCM_COMPILED_ONCE void retreat(const std::int8_t* codes, Index from, Index to, V* b) const {
    const Chain chain = chain_;
    for (Index j = from; j > to; --j) chain.backward(j, load_codes<T>(codes + j * kTile), b);
  }

  TPCM_INLINE void copy(V* to, const V* from) const {
    __builtin_memcpy(to, from, sizeof(V) * static_cast<unsigned>(chain_.size()));
  }

 private:
  // Runs forward from the window's start, and returns the place of the last message. Places are masked
  // with `keep`: -1 stores every message, and 1 alternates between two.
  TPCM_COMPILED_ONCE Index run(const std::int8_t* codes, Index from, Index to, Index keep,
                               LogProduct<T>* likelihood) const {
    const Chain chain = chain_;
    V* const window = window_;
    LogProduct<T> product = likelihood ? *likelihood : LogProduct<T>();
    for (Index j = from; j < to; ++j) {
      const V* a = window + ((j - from) & keep) * chain.size();
      V* next = window + ((j - from + 1) & keep) * chain.size();
      const V total = chain.forward(j, load_codes<T>(codes + j * kTile), a, next);
      if (likelihood) product.times(total);
    }
    if (likelihood) *likelihood = product;
    return (to - from) & keep;
  }

  const Chain chain_;
  const Index segment_;
  V* const window_;
  V* const checkpoints_;
};

/// Calls work(first row, rows) for each vector of a tile's rows.
template <class T, class Work>
TPCM_INLINE void each_vector(const Tile& tile, Work&& work) {
  const FlushDenormals flush;
  for (int row = 0; row < tile.rows; row += Lanes<T>::width) {
    work(row, lesser(Lanes<T>::width, tile.rows - row));
  }
  clear_upper_halves();
}

/// One value's share of the total. With no mass, the law is uniform.
template <class V>
TPCM_INLINE V share_of(V value, V total, V scale, int count) {
  if constexpr (std::is_same_v<V, Doubles>) return total > 1e-300 ? value * scale : splat(1.0 / count);
  return value * scale;
}

/// Where the results of a vector of rows go.
struct Columns {
  double* data;
  Index row_stride, col_stride;
  int rows;

  TPCM_INLINE Columns(const Output& out, int first_row, int count)
      : data(out.data + first_row * out.row_stride),
        row_stride(out.row_stride),
        col_stride(out.col_stride),
        rows(count) {}
};

template <class V>
TPCM_COMPILED_ONCE void write_column(V values, const Columns& out, Index column) {
  scatter(out.data + column * out.col_stride, out.row_stride, out.rows, values);
}

/// Writes values / their total to `count` columns, and returns the total.
template <class V>
TPCM_COMPILED_ONCE V write_any_law(const V* values, int count, const Columns& out, Index column) {
  V total{};
  for (int v = 0; v < count; ++v) total += values[v];
  const V scale = 1 / total;
  const auto share = [&](int v) TPCM_INLINED { return share_of(values[v], total, scale, count); };
  double* first = out.data + column * out.col_stride;
  int v = 0;
  if constexpr (std::is_same_v<V, Floats>) {
    for (; out.col_stride == 1 && out.rows == Lanes<float>::width && v + 1 < count; v += 2) {
      scatter_pairs(first + v, out.row_stride, share(v), share(v + 1));
    }
  }
  for (; v < count; ++v) scatter(first + v * out.col_stride, out.row_stride, out.rows, share(v));
  return total;
}

TPCM_COMPILED_ONCE inline void write_pair(Floats a, Floats b, double* to, Index stride) {
  scatter_pairs(to, stride, a, b);
}

/// The same, with a short cut for two symbols, whose chains take little longer than the writing.
template <class V>
TPCM_INLINE V write_law(const V* values, int count, const Columns& out, Index column) {
  if constexpr (std::is_same_v<V, Floats>) {
    if (count == 2 && out.col_stride == 1 && out.rows == Lanes<float>::width) {
      const V total = values[0] + values[1], scale = 1 / total;
      write_pair(values[0] * scale, values[1] * scale, out.data + column, out.row_stride);
      return total;
    }
  }
  return write_any_law(values, count, out, column);
}

/// Writes the mean of that law to one column, and returns the total.
template <class V>
TPCM_INLINE V write_mean(const V* values, int count, const Columns& out, Index column) {
  using T = std::decay_t<decltype(values[0][0])>;
  V total{}, mean{};
  for (int v = 0; v < count; ++v) total += values[v];
  const V scale = 1 / total;
  for (int v = 1; v < count; ++v) mean += share_of(values[v], total, scale, count) * T(v);
  if (out.row_stride == 1 && out.rows == Lanes<T>::width) {
    store_doubles(out.data + column * out.col_stride, mean);
  } else {
    write_column(mean, out, column);
  }
  return total;
}

/// A copy of sites first..last with the hidden ones missing, addressed like the whole tile.
inline const std::int8_t* hide(const std::int8_t* codes, const QueryView& query, std::int8_t* copy) {
  const Index first = query.first, last = query.last;
  __builtin_memcpy(copy + first * kTile, codes + first * kTile, (last - first + 1) * kTile);
  for (Index i = 0; i < query.n_hidden; ++i) __builtin_memset(copy + query.hidden[i] * kTile, -1, kTile);
  return copy;
}

template <class Chain>
double expectations(const ChainView<float>& view, const Tile& tile, float* totals) {
  constexpr int W = Lanes<float>::width;
  // Lanes of shared counts are emptied this often, so that single precision holds them.
  constexpr Index kSharedRun = 128;
  Arena arena(tile.scratch);
  const Chain chain(view, arena);
  const Sweep<Chain> sweep(chain, view.sites, tile.segment, arena);
  const int padded = (chain.n_counts() + W - 1) / W * W;
  const Index stride = (chain.n_counts() + kTile - 1) / kTile * kTile;
  Floats* b = arena.take<Floats>(chain.size());
  Floats* counts = arena.take<Floats>(padded);
  TPCM_ROLLED for (int i = 0; i < padded; ++i) counts[i] = Floats{};
  const bool shared = chain.shared();
  double log_likelihood = 0;
  each_vector<float>(tile, [&](int row, int rows) {
    const Floats weight = first_lanes(rows);
    LogProduct<float> product;
    chain.first(sweep.entry());
    sweep.last_message(b);
    sweep.visit(tile.codes + row, 0, view.sites - 1, 0, &product,
                [&](Index j, Floats g, const Floats* a) TPCM_INLINED {
                  chain.count(j, g, a, b, weight, counts);
                  if (shared && j % kSharedRun != 0) return;
                  float* to = shared ? totals : totals + j * stride;
                  TPCM_ROLLED for (int i = 0; i < padded; i += W) {
                    Floats sums = lane_sums(counts + i);
                    if constexpr (kLeavesOutFactors<Chain>) sums *= load(chain.factors(j) + i);
                    store(to + i, load(to + i) + sums);
                  }
                  // Only the discrete chain adds to its counts; the others overwrite them.
                  if (view.kind != ChainKind::discrete) return;
                  TPCM_ROLLED for (int i = 0; i < padded; ++i) counts[i] = Floats{};
                });
    TPCM_ROLLED for (int i = 0; i < rows; ++i) log_likelihood += product.log(i);
  });
  return log_likelihood;
}

template <class Chain>
void log_likelihood(const ChainView<double>& view, const Tile& tile, double* out) {
  Arena arena(tile.scratch);
  const Chain chain(view, arena);
  const Sweep<Chain> sweep(chain, 1, 1, arena);
  each_vector<double>(tile, [&](int row, int rows) {
    LogProduct<double> product;
    chain.first(sweep.entry());
    sweep.advance(tile.codes + row, 0, view.sites, &product);
    TPCM_ROLLED for (int i = 0; i < rows; ++i) out[row + i] = product.log(i);
  });
}

template <class Chain>
void posteriors(const ChainView<double>& view, const Tile& tile, const Output& out) {
  Arena arena(tile.scratch);
  const Chain chain(view, arena);
  const Sweep<Chain> sweep(chain, view.sites, tile.segment, arena);
  Doubles *b = arena.take<Doubles>(chain.size()), *f = arena.take<Doubles>(chain.size());
  Doubles* mass = arena.take<Doubles>(chain.K());
  each_vector<double>(tile, [&](int row, int rows) {
    chain.first(sweep.entry());
    sweep.last_message(b);
    sweep.visit(tile.codes + row, 0, view.sites - 1, 0, nullptr, [&](Index j, Doubles g, const Doubles* a) {
      chain.filter(j, g, a, f);
      chain.occupancy(f, b, mass);
      write_law(mass, chain.K(), Columns(out, row, rows), j * chain.K());
      if (j > 0) chain.backward(j, g, b);
    });
  });
}

/// One pair of sweeps serves every query. A query of several sites takes the messages at its two ends, and
/// is swept again between them with its sites hidden.
template <class Chain>
bool conditionals(const ChainView<typename Chain::T>& view, const Tile& tile, const QueryPlan& plan,
                  const Output& out) {
  using T = typename Chain::T;
  using V = typename Chain::V;
  Arena arena(tile.scratch);
  const Chain chain(view, arena);
  const Sweep<Chain> outer(chain, view.sites, tile.segment, arena);
  const Sweep<Chain> inner(chain, plan.longest, tile.segment, arena);
  V *b = arena.take<V>(chain.size()), *waiting = arena.take<V>(plan.slots * chain.size());
  V* mass = arena.take<V>(chain.M());
  std::int8_t* masked = arena.take<std::int8_t>(plan.longest > 1 ? view.sites * kTile : 0);
  const Index first = plan.by_first[plan.count - 1].first, last = plan.last;
  bool sound = true;

  each_vector<T>(tile, [&](int row, int rows) {
    const Columns columns(out, row, rows);
    // When the two messages hardly overlap, states that underflowed in one of them may matter.
    Ints resolved = ~Ints{};
    const auto answer = [&](Index j, const V* a, const V* after, Index column) TPCM_INLINED {
      chain.law(j, a, after, mass);
      const V total = plan.means ? write_mean(mass, chain.M(), columns, column)
                                 : write_law(mass, chain.M(), columns, column * chain.M());
      resolved &= bits(total > T(1e-18)) & bits(total < T(1e30));
    };
    const auto answer_block = [&](const QueryView& q, const V* a) __attribute__((noinline)) {
      V* after = waiting + q.slot * chain.size();
      Index next = q.n_wanted - 1;
      inner.copy(inner.entry(), a);
      const std::int8_t* codes = hide(tile.codes, q, masked) + row;
      inner.advance(codes, q.first, q.wanted[0]);
      inner.retreat(codes, q.last, q.wanted[next], after);
      inner.visit(codes, q.wanted[0], q.wanted[next], q.wanted[0], nullptr, [&](Index j, V g, const V* at) {
        if (j == q.wanted[next]) answer(j, at, after, q.column + next--);
        if (next >= 0) chain.backward(j, g, after);
      });
    };
    chain.first(outer.entry());
    outer.advance(tile.codes + row, 0, first);
    outer.last_message(b);
    outer.retreat(tile.codes + row, view.sites - 1, last, b);
    const QueryView *opened = plan.by_last, *closed = plan.by_first;
    outer.visit(tile.codes + row, first, last, first, nullptr, [&](Index j, V g, const V* a) TPCM_INLINED {
      for (; opened->last == j; ++opened) outer.copy(waiting + opened->slot * chain.size(), b);
      for (; closed->first == j; ++closed) {
        closed->last > j ? answer_block(*closed, a) : answer(j, a, b, closed->column);
      }
      if (j > first) chain.backward(j, g, b);
    });
    sound &= all_set(resolved);
  });
  return sound;
}

/// Forward filtering with the query's sites hidden, then backward sampling.
template <class Chain>
void draw_states(const ChainView<double>& view, const Tile& tile, const DrawPlan& plan) {
  const QueryView& q = plan.query;
  const Index first = q.wanted[0], last = q.wanted[q.n_wanted - 1];
  Arena arena(tile.scratch);
  const Chain chain(view, arena);
  const Sweep<Chain> sweep(chain, last - first + 1, tile.segment, arena);
  Doubles *b = arena.take<Doubles>(chain.size()), *f = arena.take<Doubles>(chain.size());
  std::int8_t* codes = arena.take<std::int8_t>(view.sites * kTile);
  int* current = arena.take<int>(plan.draws * kTile);
  Stream* streams = arena.take<Stream>(plan.draws * kTile);
  __builtin_memcpy(codes, tile.codes, view.sites * kTile);
  if (q.n_hidden > 0) hide(tile.codes, q, codes);
  each_vector<double>(tile, [&](int row, int rows) {
    chain.first(sweep.entry());
    sweep.advance(codes + row, 0, first);
    sweep.last_message(b);
    sweep.retreat(codes + row, view.sites - 1, last, b);
    Index next = q.n_wanted - 1;
    sweep.visit(codes + row, first, last, first, nullptr, [&](Index j, Doubles g, const Doubles* a) {
      chain.filter(j, g, a, f);
      if (j == last) chain.prepare_draws(f, b);
      TPCM_ROLLED for (int lane = 0; lane < rows; ++lane) {
        for (Index d = 0; d < plan.draws; ++d) {
          const Index i = (row + lane) * plan.draws + d;
          if (j == last) streams[i] = Stream(plan.seed, plan.first_row + row + lane, plan.first_draw + d);
          current[i] = j == last ? chain.draw_last(f, b, lane, streams[i])
                                 : chain.draw_before(j, f, lane, current[i], streams[i]);
          if (j == q.wanted[next]) plan.states[i * q.n_wanted + next] = current[i];
        }
      }
      if (j == q.wanted[next]) --next;
    });
  });
}

template <class Chain>
struct Tag {
  using type = Chain;
};

/// Whether this build serves only the x86 CPUs that lack AVX2. It then has fewer sizes compiled in.
#if defined(__x86_64__) && !defined(__AVX2__)
constexpr bool kFallback = true;
#else
constexpr bool kFallback = false;
#endif

/// Calls run(Tag<Chain>). The single-precision paths have the common sizes compiled in.
template <bool Fitting = false, class T, class Run>
TPCM_INLINE auto with_chain(const ChainView<T>& view, Run&& run) {
  if constexpr (std::is_same_v<T, float>) {
    if (view.kind == ChainKind::genotype) {
      if (view.states == 12) return run(Tag<GenotypeChain<T, 12, Fitting>>());
    } else if (view.kind == ChainKind::haplotype) {
      if (view.states == 12) return run(Tag<HaplotypeChain<T, 12>>());
    } else if (view.alphabet == 2 && view.states == 5) {
      return run(Tag<DiscreteChain<T, 5, 2>>());
    } else if constexpr (!kFallback) {
      if (view.alphabet == 2 && view.states == 3) return run(Tag<DiscreteChain<T, 3, 2>>());
      if (view.states == 3) return run(Tag<DiscreteChain<T, 3, 0>>());
      if (view.states == 5) return run(Tag<DiscreteChain<T, 5, 0>>());
    }
  }
  if (view.kind == ChainKind::genotype) return run(Tag<GenotypeChain<T, 0, Fitting>>());
  if (view.kind == ChainKind::haplotype) return run(Tag<HaplotypeChain<T, 0>>());
  return run(Tag<DiscreteChain<T, 0, 0>>());
}

}  // namespace tpcm::detail::TPCM_ISA
