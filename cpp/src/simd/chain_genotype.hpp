// Two haplotype chains seen through their sum, with the interface of chain_discrete.hpp.
//
// The state is a pair of clusters. Messages are symmetric, so they hold the triangle l <= k, row by row, then
// K vectors and a scale. The work is in the triangle, so messages are kept up to a factor that spares it
// every multiplication by s^2, and the scale that would normalise one is folded into the next emission. For
// that, a Site holds w / s and r / s.
//
//   forward   a(k, l) = f(k, l) + w[k] sums[l] + m[k] w[l], then m, one haplotype's marginal law
//   filtered  f(k, l) = a(k, l) * emission, then its row sums
//   backward  h(k, l) = b(k, l) * emission of the next site, then v, where b(k, l) = h(k, l) + v[k] + v[l]
#pragma once

#include "simd/chain_haplotype.hpp"

namespace tpcm::detail::TPCM_ISA {

/// `Rough` gets 1 - theta by subtraction, which saves a sixth of the arithmetic. It is for fitting, where
/// theta stays clear of 0 and 1.
template <class Scalar, int FixedK, bool Rough = false>
struct GenotypeChain {
  using T = Scalar;
  using V = Vec<T>;

  const ChainView<T> view;
  V* const spare;

  GenotypeChain(const ChainView<T>& v, Arena& arena) : view(v), spare(arena.take<V>(4 * v.states)) {}

  TPCM_INLINE int K() const { return FixedK ? FixedK : view.states; }
  TPCM_INLINE int M() const { return 3; }
  TPCM_INLINE int pairs() const { return K() * (K() + 1) / 2; }
  TPCM_INLINE int size() const { return pairs() + K() + 1; }
  /// As for haplotypes, for one of a row's two.
  TPCM_INLINE int n_counts() const { return 3 * K(); }
  bool shared() const { return false; }

  static TPCM_INLINE int at(int k, int l) { return k < l ? l * (l + 1) / 2 + k : k * (k + 1) / 2 + l; }

  /// Walks the triangle `Rows` rows at a time, so that each column's state is loaded and stored once for all
  /// of them. side(k) gives what cluster k brings, with `Sums` running sums `x` and `y` that end up in xs and
  /// ys. cell(i, row, column) adds to the sums of both; on the diagonal the column's are dropped. Each caller
  /// takes as many rows as leave their states in 16 registers.
  template <int Sums, int Rows, class Side, class Cell>
  TPCM_INLINE void triangle(V* xs, V* ys, Side&& side, Cell&& cell) const {
    const int spare_rows = K() % Rows;
    for (int k = 0; k < spare_rows; ++k)
      strip<Sums>(k, std::make_integer_sequence<int, 1>(), xs, ys, side, cell);
    repeat<FixedK / Rows>(K() / Rows, [&](int i) TPCM_INLINED {
      strip<Sums>(spare_rows + Rows * i, std::make_integer_sequence<int, Rows>(), xs, ys, side, cell);
    });
  }

  /// Indicators of the code, times a scale. All three are set where the code is missing.
  struct Code {
    V is0, is1, is2;
    TPCM_INLINE Code(V g, V scale) {
      const Ints missing = bits(g < 0);
      is0 = where(bits(g == 0) | missing, scale);
      is1 = where(bits(g == 1) | missing, scale);
      is2 = where(bits(g == 2) | missing, scale);
    }
  };

  /// One cluster's part in the emissions of its pairs.
  struct Emitter {
    V theta, rest, with_zero, with_one;
    TPCM_INLINE Emitter(const Site<T>& site, const Code& c, Index k)
        : theta(splat(site.theta[k])),
          rest(splat(site.rest[k])),
          with_zero(Rough ? c.is0 + (c.is1 - c.is0) * theta : c.is0 * rest + c.is1 * theta),
          with_one(Rough ? (c.is1 - c.is0) + (c.is0 - c.is1 + (c.is2 - c.is1)) * theta
                         : c.is1 * rest + c.is2 * theta) {}
    TPCM_INLINE V with(const Emitter& other) const {
      return (Rough ? with_zero : with_zero * other.rest) + with_one * other.theta;
    }
  };

  void first(V* a) const {
    const Site<T> site(view, K(), 0);
    const int clusters = K();
    TPCM_ROLLED for (int k = 0; k < clusters; ++k) {
      for (int l = 0; l <= k; ++l) a[at(k, l)] = splat(site.alpha[k] * site.alpha[l]);
      a[pairs() + k] = splat(site.alpha[k]);
    }
    a[pairs() + K()] = splat(T(1));
  }

  TPCM_INLINE void filter(Index j, V g, const V* a, V* f) const { filter(j, g, a, f, f + pairs()); }

  TPCM_INLINE V forward(Index j, V g, const V* a, V* next) const {
    V *const sums = spare, *const m = next + pairs();
    filter(j, g, a, next, sums);
    const V total = sum([&](int k) TPCM_INLINED { return sums[k]; });
    const Site<T> to(view, K(), j + 1);
    for (int k = 0; k < K(); ++k) m[k] = sums[k] + total * to.w[k];
    m[K()] = to.s * to.s * inverse(total);
    struct State {
      V sum, m, w;
    };
    triangle<0, 4>(
        nullptr, nullptr, [&](Index k) TPCM_INLINED { return State{sums[k], m[k], splat(to.w[k])}; },
        [&](Index i, State& k, State& l) TPCM_INLINED { next[i] = next[i] + k.w * l.sum + k.m * l.w; });
    return total;
  }

  TPCM_COMPILED_ONCE void backward(Index j, V g, V* b) const {
    const Site<T> site(view, K(), j);
    const Code code(g, b[pairs() + K()]);
    struct State {
      Emitter e;
      V v, alpha, x;
    };
    triangle<1, 2>(
        spare, nullptr,
        [&](Index k)
            TPCM_INLINED { return State{{site, code, k}, b[pairs() + k], splat(site.alpha[k]), -V{}}; },
        [&](Index i, State& k, State& l) TPCM_INLINED {
          const V h = b[i] = (b[i] + k.v + l.v) * k.e.with(l.e);
          k.x += h * l.alpha;
          l.x += h * k.alpha;
        });
    spread(site, spare, b);
  }

  /// What `count` leaves out of a site's counts, since it is the same in every row.
  TPCM_INLINE const T* factors(Index j) const { return Site<T>(view, K(), j).theta; }

  /// Here b(k, l) = h(k, l) + v[k] + v[l] + the last entry, with v = h w. It takes the forward message's
  /// scale, so the sum of a * h stays at `weight` from site to site, and the counts need no division.
  TPCM_INLINE void count(Index j, V g, const V* a, V* b, V weight, V* counts) const {
    // That sum is measured this often, before rounding can move it.
    constexpr Index kRun = 256;
    const Site<T> site(view, K(), j);
    V *const all = spare, *const one = spare + K(), *const v = b + pairs();
    const V scale = a[pairs() + K()], both = v[K()];
    const Code code(g, scale);
    struct Partners {
      Emitter e;
      V v, row, x, y;
    };
    triangle<2, 2>(
        all, one,
        [&](Index k) TPCM_INLINED { return Partners{{site, code, k}, v[k], v[k] + both, -V{}, -V{}}; },
        [&](Index i, Partners& k, Partners& l) TPCM_INLINED {
          const V after = b[i] + k.row + l.v, d = a[i] * after;
          b[i] = after * k.e.with(l.e);
          k.x += d;
          k.y += d * l.e.theta;
          l.x += d;
          l.y += d * k.e.theta;
        });
    if ((view.sites - 1 - j) % kRun == 0) rescale(a, b, weight);
    const V is0 = where(bits(g == 0), scale), is1 = where(bits(g == 1), scale),
            is2 = where(bits(g == 2), scale);
    for (int k = 0; k < K(); ++k) {
      counts[k] = is1 * all[k] + (is2 - is1) * one[k];
      counts[K() + k] = is0 * all[k] + (is1 - is0) * one[k];
    }
    // A haplotype that jumps into k leaves the other with its own forward law, m.
    struct Jumps {
      V w, m, x, y;
    };
    triangle<2, 3>(
        v, counts + 2 * K(),
        [&](Index k) TPCM_INLINED { return Jumps{splat(site.w[k]), a[pairs() + k], -V{}, -V{}}; },
        [&](Index i, Jumps& k, Jumps& l) TPCM_INLINED {
          const V h = b[i];
          k.x += h * l.w;
          k.y += h * l.m;
          l.x += h * k.w;
          l.y += h * k.m;
        });
    v[K()] = sum([&](int k) TPCM_INLINED { return v[k] * site.w[k]; });
  }

  TPCM_COMPILED_ONCE void law(Index j, const V* a, const V* b, V* out) const {
    static_assert(!Rough);
    const Site<T> site(view, K(), j);
    const V *zero = spare, *one = spare + K();
    partners(site, a, b);
    // Without the scales, the total would not show how far the two messages overlap.
    const V forward_scale = a[pairs() + K()], backward_scale = b[pairs() + K()];
    out[0] = sum([&](int k) TPCM_INLINED { return zero[k] * site.rest[k]; });
    out[1] = sum([&](int k) TPCM_INLINED { return zero[k] * site.theta[k]; }) * 2;
    out[2] = sum([&](int k) TPCM_INLINED { return one[k] * site.theta[k]; });
    for (int v = 0; v < 3; ++v) out[v] = out[v] * forward_scale * backward_scale;
  }

  void occupancy(const V* f, const V* b, V* out) const {
    for (int k = 0; k < K(); ++k) out[k] = sum([&](int l) { return posterior(f, b, k, l); });
  }

  int draw_last(const V* f, const V* b, int lane, Stream& random) const {
    const V* v = b + pairs();
    const auto mass = [&](int k, int l) {
      return f[at(k, l)][lane] * (b[at(k, l)][lane] + v[k][lane] + v[l][lane]);
    };
    const int k = random.choose(K(), [&](int i) { return spare[i][lane]; });
    return k * K() +
           random.choose(K(), spare[k][lane] / b[pairs() + K()][lane], [&](int l) { return mass(k, l); });
  }

  /// Call this once before the draws of draw_last.
  void prepare_draws(const V* f, const V* b) const { occupancy(f, b, spare); }

  int draw_before(Index j, const V* f, int lane, int next, Stream& random) const {
    const Site<T> to(view, K(), j + 1);
    const V* sums = f + pairs();
    int k = next / K(), l = next % K();
    T total = 0;
    for (int i = 0; i < K(); ++i) total += sums[i][lane];
    // Neither haplotype jumped, the second did, the first did, both did.
    const T ways[] = {f[at(k, l)][lane], to.w[l] * sums[k][lane], to.w[k] * sums[l][lane],
                      to.w[k] * to.w[l] * total};
    const int way = random.choose(4, [&](int i) { return ways[i]; });
    const auto partner = [&](int of) {
      return random.choose(K(), sums[of][lane], [&](int i) { return f[at(of, i)][lane]; });
    };
    if (way == 3) k = random.choose(K(), total, [&](int i) { return sums[i][lane]; });
    if (way == 2) k = partner(l);
    if (way & 1) l = partner(k);
    return k * K() + l;
  }

 private:
  TPCM_COMPILED_ONCE void filter(Index j, V g, const V* a, V* f, V* sums) const {
    const Site<T> site(view, K(), j);
    const Code code(g, a[pairs() + K()]);
    struct State {
      Emitter e;
      V x;
    };
    triangle<1, Rough ? 4 : 3>(
        sums, nullptr, [&](Index k) TPCM_INLINED { return State{{site, code, k}, -V{}}; },
        [&](Index i, State& k, State& l) TPCM_INLINED {
          const V value = f[i] = a[i] * k.e.with(l.e);
          k.x += value;
          l.x += value;
        });
  }

  /// Scales h, and the sums that `count` has in `spare`, so that a * h sums to `weight`.
  __attribute__((noinline)) void rescale(const V* a, V* h, V weight) const {
    V overlap{};
    for (int k = 0; k < K(); ++k) {
      V row{};
      for (int l = 0; l < k; ++l) row += a[at(k, l)] * h[at(k, l)];
      overlap += 2 * row + a[at(k, k)] * h[at(k, k)];
    }
    const V share = where(bits(weight > 0), weight / overlap);
    for (int i = 0; i < pairs(); ++i) h[i] *= share;
    for (int i = 0; i < 2 * K(); ++i) spare[i] *= share;
  }

  /// The rows of `triangle` from k on.
  template <int Sums, int... R, class Side, class Cell>
  static TPCM_INLINE void strip(Index k, std::integer_sequence<int, R...>, [[maybe_unused]] V* xs,
                                [[maybe_unused]] V* ys, Side& side, Cell& cell) {
    constexpr int N = sizeof...(R);
    // Reloading a column's state is cheaper than the spills of trying to hold every column's.
    __asm__ volatile("" ::: "memory");
    decltype(side(0)) rows[] = {side(k + R)...};
    const Index start[] = {(k + R) * (k + R + 1) / 2 ...};
    // Written out, this loop would outgrow the cache of decoded instructions.
    TPCM_ROLLED for (Index l = 0; l < k; ++l) {
      auto column = side(l);
      if constexpr (Sums > 0) column.x = xs[l];
      if constexpr (Sums > 1) column.y = ys[l];
      (cell(start[R] + l, rows[R], column), ...);
      if constexpr (Sums > 0) xs[l] = column.x;
      if constexpr (Sums > 1) ys[l] = column.y;
    }
    TPCM_UNROLL for (int l = 0; l < N; ++l) {
      auto twin = rows[l];
      cell(start[l] + k + l, rows[l], twin);
      TPCM_UNROLL for (int r = l + 1; r < N; ++r) cell(start[r] + k + l, rows[r], rows[l]);
      if constexpr (Sums > 0) xs[k + l] = rows[l].x;
      if constexpr (Sums > 1) ys[k + l] = rows[l].y;
    }
  }

  /// Over the clusters, in two chains so that neither waits long on the adder.
  template <class Term>
  TPCM_INLINE V sum(Term&& term) const {
    V even = K() % 2 ? term(K() - 1) : -V{}, odd = -V{};
    for (int k = 0; k + 1 < K(); k += 2) {
      even += term(k);
      odd += term(k + 1);
    }
    return even + odd;
  }

  TPCM_INLINE V posterior(const V* f, const V* b, int k, int l) const {
    return f[at(k, l)] * (b[at(k, l)] + b[pairs() + k] + b[pairs() + l]) * b[pairs() + K()];
  }

  /// Sets v and the scale, given ha = h alpha.
  TPCM_INLINE void spread(const Site<T>& site, const V* ha, V* b) const {
    const V total = sum([&](int k) TPCM_INLINED { return ha[k] * site.alpha[k]; });
    const V odds = splat(site.r), both = total * (T(0.5) * site.r * site.r);
    for (int k = 0; k < K(); ++k) b[pairs() + k] = ha[k] * odds + both;
    b[pairs() + K()] = site.s * site.s * inverse(total);
  }

  /// For each k, the mass of a * b with this haplotype in k and the other showing allele 0, and then allele
  /// 1, in `spare`.
  TPCM_INLINE void partners(const Site<T>& site, const V* a, const V* b) const {
    struct State {
      V theta, rest, v, x, y;
    };
    triangle<2, 2>(
        spare, spare + K(),
        [&](Index k) TPCM_INLINED {
          return State{splat(site.theta[k]), splat(site.rest[k]), b[pairs() + k], -V{}, -V{}};
        },
        [&](Index i, State& k, State& l) TPCM_INLINED {
          const V d = a[i] * (b[i] + k.v + l.v);
          k.x += d * l.rest;
          k.y += d * l.theta;
          l.x += d * k.rest;
          l.y += d * k.theta;
        });
  }
};

template <class Chain>
constexpr bool kLeavesOutFactors = false;
template <class T, int FixedK, bool Rough>
constexpr bool kLeavesOutFactors<GenotypeChain<T, FixedK, Rough>> = true;

}  // namespace tpcm::detail::TPCM_ISA
