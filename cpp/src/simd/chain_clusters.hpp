// fastPHASE's chains, with the interface of chain_discrete.hpp. A transition is s I + 1 w', where r is the
// jump probability, s = 1 - r and w = r alpha.
#pragma once

#include "simd/chain_discrete.hpp"

namespace tpcm::detail::TPCM_ISA {

template <class T>
struct Site {
  const T *theta, *rest, *alpha, *w;  // rest = 1 - theta
  T r, s;

  TPCM_INLINE Site(const ChainView<T>& view, int K, Index j)
      : theta(view.clusters + j * (4 * K + 2)),
        rest(theta + K),
        alpha(rest + K),
        w(alpha + K),
        r(w[K]),
        s(w[K + 1]) {}
};

template <class Scalar>
struct HaplotypeChain {
  using T = Scalar;
  using V = Vec<T>;

  const ChainView<T> view;

  HaplotypeChain(const ChainView<T>& v, Arena&) : view(v) {}

  TPCM_INLINE int K() const { return view.states; }
  TPCM_INLINE int M() const { return 2; }
  TPCM_INLINE int size() const { return K() + 1; }
  /// Counts of a site, for each cluster: allele 1, allele 0, and jumps into it.
  TPCM_INLINE int n_counts() const { return 3 * K(); }
  bool shared() const { return false; }

  // The emission is one * theta + zero * (1 - theta); a missing code has both.
  struct Code {
    V one, zero;
    TPCM_INLINE explicit Code(V g)
        : one(where(bits(g != 0), splat(T(1)))), zero(where(bits(g != 1), splat(T(1)))) {}
    TPCM_INLINE V emission(const Site<T>& site, int k) const {
      return one * site.theta[k] + zero * site.rest[k];
    }
  };

  void first(V* a) const {
    for (int k = 0; k < K(); ++k) a[k] = splat(Site<T>(view, K(), 0).alpha[k]);
  }

  /// f[K] is the total.
  TPCM_INLINE void filter(Index j, V g, const V* __restrict a, V* __restrict f) const {
    const Site<T> site(view, K(), j);
    const Code code(g);
    V total{};
    for (int k = 0; k < K(); ++k) total += f[k] = a[k] * code.emission(site, k);
    f[K()] = total;
  }

  TPCM_INLINE V forward(Index j, V g, const V* __restrict a, V* __restrict next) const {
    filter(j, g, a, next);
    const Site<T> to(view, K(), j + 1);
    const V stay = to.s * inverse(next[K()]);
    for (int k = 0; k < K(); ++k) next[k] = next[k] * stay + to.w[k];
    return next[K()];
  }

  TPCM_INLINE void backward(Index j, V g, V* __restrict b) const {
    const Site<T> site(view, K(), j);
    const Code code(g);
    V total{};
    for (int k = 0; k < K(); ++k) total += (b[k] *= code.emission(site, k)) * site.alpha[k];
    const V stay = site.s * inverse(total);
    for (int k = 0; k < K(); ++k) b[k] = b[k] * stay + site.r;
  }

  TPCM_INLINE void count(Index j, V g, const V* __restrict a, V* __restrict b, V weight,
                         V* __restrict counts) const {
    const Site<T> site(view, K(), j);
    const Code code(g);
    V total{}, overlap{};
    for (int k = 0; k < K(); ++k) {
      b[k] *= code.emission(site, k);
      total += b[k] * site.alpha[k];
      overlap += b[k] * a[k];
    }
    const V share = weight / overlap, stay = site.s / total;
    const V ones = where(bits(g == 1), share), zeros = where(bits(g == 0), share);
    for (int k = 0; k < K(); ++k) {
      counts[k] = a[k] * b[k] * ones;
      counts[K() + k] = a[k] * b[k] * zeros;
      counts[2 * K() + k] = b[k] * share * site.w[k];
      b[k] = b[k] * stay + site.r;
    }
  }

  TPCM_INLINE void law(Index j, const V* __restrict a, const V* __restrict b, V* __restrict out) const {
    const Site<T> site(view, K(), j);
    V zero{}, one{};
    for (int k = 0; k < K(); ++k) {
      zero += a[k] * b[k] * site.rest[k];
      one += a[k] * b[k] * site.theta[k];
    }
    out[0] = zero;
    out[1] = one;
  }

  void occupancy(const V* f, const V* b, V* out) const {
    for (int k = 0; k < K(); ++k) out[k] = f[k] * b[k];
  }

  int draw_last(const V* f, const V* b, int lane, Stream& random) const {
    return random.choose(K(), [&](int k) { return f[k][lane] * b[k][lane]; });
  }

  int draw_before(Index j, const V* f, int lane, int next, Stream& random) const {
    const Site<T> to(view, K(), j + 1);
    const T stay = to.s * f[next][lane], total = f[K()][lane];
    if (random.uniform() * (stay + to.w[next] * total) < stay) return next;
    return random.choose(K(), total, [&](int k) { return f[k][lane]; });
  }
};

/// The state is a pair of clusters. Messages are symmetric, so they hold the triangle l <= k, row by row.
/// After it come K more vectors: row sums in a filtered message, and in a forward message the law of one
/// haplotype's cluster.
template <class Scalar, int FixedK>
struct GenotypeChain {
  using T = Scalar;
  using V = Vec<T>;

  const ChainView<T> view;
  V* const spare;

  GenotypeChain(const ChainView<T>& v, Arena& arena) : view(v), spare(arena.take<V>(4 * v.states)) {}

  TPCM_INLINE int K() const { return FixedK ? FixedK : view.states; }
  TPCM_INLINE int M() const { return 3; }
  TPCM_INLINE int pairs() const { return K() * (K() + 1) / 2; }
  TPCM_INLINE int size() const { return pairs() + K(); }
  /// As for haplotypes, for one of a row's two.
  TPCM_INLINE int n_counts() const { return 3 * K(); }
  bool shared() const { return false; }

  static TPCM_INLINE int at(int k, int l) { return k < l ? l * (l + 1) / 2 + k : k * (k + 1) / 2 + l; }

  // The emission of (k, l) is with_zero(k) * (1 - theta[l]) + with_one(k) * theta[l].
  struct Code {
    V is0, is1, is2;  // all three are 1 where the code is missing
    TPCM_INLINE explicit Code(V g) {
      const V one = splat(T(1));
      const Ints missing = bits(g < 0);
      is0 = where(bits(g == 0) | missing, one);
      is1 = where(bits(g == 1) | missing, one);
      is2 = where(bits(g == 2) | missing, one);
    }
    TPCM_INLINE V with_zero(const Site<T>& site, int k) const {
      return is0 * site.rest[k] + is1 * site.theta[k];
    }
    TPCM_INLINE V with_one(const Site<T>& site, int k) const {
      return is1 * site.rest[k] + is2 * site.theta[k];
    }
  };

  void first(V* a) const {
    const Site<T> site(view, K(), 0);
    for (int k = 0; k < K(); ++k) {
      for (int l = 0; l <= k; ++l) a[at(k, l)] = splat(site.alpha[k] * site.alpha[l]);
      a[pairs() + k] = splat(site.alpha[k]);
    }
  }

  template <class Sums>
  TPCM_INLINE void absorb(const Site<T>& site, V g, const V* __restrict a, V* __restrict f,
                          Sums& sums) const {
    const Code code(g);
    repeat<FixedK>(K(), [&](int k) TPCM_INLINED {
      const V zero = code.with_zero(site, k), one = code.with_one(site, k);
      V sum = f[k] = a[k] * (zero * site.rest[k] + one * site.theta[k]);
      for (int l = 0; l < k; ++l) {
        const V value = f[l] = a[l] * (zero * site.rest[l] + one * site.theta[l]);
        sum += value;
        sums[l] += value;
      }
      sums[k] = sum;
      a += k + 1;
      f += k + 1;
    });
  }

  void filter(Index j, V g, const V* a, V* f) const {
    V* sums = f + pairs();
    absorb(Site<T>(view, K(), j), g, a, f, sums);
  }

  TPCM_INLINE V forward(Index j, V g, const V* __restrict a, V* __restrict next) const {
    Local<V, FixedK> u(spare);
    absorb(Site<T>(view, K(), j), g, a, next, u);
    V total{};
    for (int k = 0; k < K(); ++k) total += u[k];
    // next(k, l) = s^2 f(k, l) + w[k] u[l] + w[l] u[k], with u = s * row sums + w / 2.
    const Site<T> to(view, K(), j + 1);
    const V stay = to.s * inverse(total), both = to.s * stay;
    V* row = next;
    repeat<FixedK>(K(), [&](int k) TPCM_INLINED {
      next[pairs() + k] = u[k] * stay + to.w[k];
      const V uk = u[k] = u[k] * stay + T(0.5) * to.w[k], wk = splat(to.w[k]);
      for (int l = 0; l <= k; ++l) row[l] = row[l] * both + wk * u[l] + uk * to.w[l];
      row += k + 1;
    });
    return total;
  }

  // With h = emission * b in `b` and ha = h alpha: b(k, l) = s^2 h(k, l) + v[k] + v[l], where
  // v = s r ha + r^2 / 2, all over alpha' h alpha.
  template <class Sums>
  TPCM_INLINE void spread(const Site<T>& site, V* __restrict b, Sums& ha) const {
    V total{};
    for (int k = 0; k < K(); ++k) total += ha[k] * site.alpha[k];
    const V stay = site.s * inverse(total), both = site.s * stay, single = site.r * stay;
    repeat<FixedK>(K(), [&](int k) TPCM_INLINED {
      const V vk = ha[k] = ha[k] * single + T(0.5) * site.r * site.r;
      for (int l = 0; l <= k; ++l) b[l] = b[l] * both + vk + ha[l];
      b += k + 1;
    });
  }

  // Multiplies b by the emission, and sets ha to the product of that with alpha.
  template <class Sums>
  TPCM_INLINE void observe(const Site<T>& site, const Code& code, V* __restrict b, Sums& ha) const {
    repeat<FixedK>(K(), [&](int k) TPCM_INLINED {
      const V zero = code.with_zero(site, k), one = code.with_one(site, k), ak = splat(site.alpha[k]);
      V sum = (b[k] *= zero * site.rest[k] + one * site.theta[k]) * ak;
      for (int l = 0; l < k; ++l) {
        const V h = b[l] *= zero * site.rest[l] + one * site.theta[l];
        sum += h * site.alpha[l];
        ha[l] += h * ak;
      }
      ha[k] = sum;
      b += k + 1;
    });
  }

  TPCM_INLINE void backward(Index j, V g, V* __restrict b) const {
    const Site<T> site(view, K(), j);
    Local<V, FixedK> ha(spare);
    observe(site, Code(g), b, ha);
    spread(site, b, ha);
  }

  // zero[k] and one[k]: the mass of a * b with this haplotype in k and the other showing allele 0 or 1.
  template <class Sums>
  TPCM_INLINE void partners(const Site<T>& site, const V* __restrict a, const V* __restrict b, Sums& zero,
                            Sums& one) const {
    repeat<FixedK>(K(), [&](int k) TPCM_INLINED {
      const V rest = splat(site.rest[k]), theta = splat(site.theta[k]);
      V sum0 = a[k] * b[k] * rest, sum1 = a[k] * b[k] * theta;
      for (int l = 0; l < k; ++l) {
        const V d = a[l] * b[l];
        sum0 += d * site.rest[l];
        sum1 += d * site.theta[l];
        zero[l] += d * rest;
        one[l] += d * theta;
      }
      zero[k] = sum0;
      one[k] = sum1;
      a += k + 1;
      b += k + 1;
    });
  }

  TPCM_INLINE void count(Index j, V g, const V* __restrict a, V* __restrict b, V weight,
                         V* __restrict counts) const {
    const Site<T> site(view, K(), j);
    const Code code(g);
    Local<V, FixedK> zero(spare), one(spare + K()), ha(spare + 2 * K()), hm(spare + 3 * K());
    partners(site, a, b, zero, one);
    V overlap{};
    for (int k = 0; k < K(); ++k) {
      const V ones = (code.is1 * zero[k] + code.is2 * one[k]) * site.theta[k];
      const V zeros = (code.is0 * zero[k] + code.is1 * one[k]) * site.rest[k];
      overlap += (one[k] = ones) + (zero[k] = zeros);
    }
    const V share = weight / overlap, seen = where(bits(g >= 0), share);
    for (int k = 0; k < K(); ++k) {
      counts[k] = one[k] * seen;
      counts[K() + k] = zero[k] * seen;
    }
    observe(site, code, b, ha);
    // A haplotype that jumps into k leaves the other with its own forward law.
    const V* marginal = a + pairs();
    const V* h = b;
    repeat<FixedK>(K(), [&](int k) TPCM_INLINED {
      const V mk = marginal[k];
      V sum = h[k] * mk;
      for (int l = 0; l < k; ++l) {
        sum += h[l] * marginal[l];
        hm[l] += h[l] * mk;
      }
      hm[k] = sum;
      h += k + 1;
    });
    for (int k = 0; k < K(); ++k) counts[2 * K() + k] = hm[k] * share * site.w[k];
    spread(site, b, ha);
  }

  TPCM_INLINE void law(Index j, const V* __restrict a, const V* __restrict b, V* __restrict out) const {
    const Site<T> site(view, K(), j);
    Local<V, FixedK> zero(spare), one(spare + K());
    partners(site, a, b, zero, one);
    V none{}, half{}, both{};
    for (int k = 0; k < K(); ++k) {
      none += zero[k] * site.rest[k];
      half += zero[k] * site.theta[k];
      both += one[k] * site.theta[k];
    }
    out[0] = none;
    out[1] = half + half;
    out[2] = both;
  }

  void occupancy(const V* f, const V* b, V* out) const {
    for (int k = 0; k < K(); ++k) {
      out[k] = V{};
      for (int l = 0; l < K(); ++l) out[k] += f[at(k, l)] * b[at(k, l)];
    }
  }

  int draw_last(const V* f, const V* b, int lane, Stream& random) const {
    const int pair = random.choose(pairs(), [&, k = 0](int i) mutable {
      if (i == 0) k = 0;
      const bool diagonal = i == at(k, k);
      k += diagonal;
      return f[i][lane] * b[i][lane] * (diagonal ? 1 : 2);
    });
    int k = 0;
    while (at(k, k) < pair) ++k;
    const int l = pair - at(k, 0);
    return random.bits() & 1 ? k * K() + l : l * K() + k;
  }

  int draw_before(Index j, const V* f, int lane, int next, Stream& random) const {
    const Site<T> to(view, K(), j + 1);
    const V* sums = f + pairs();
    int k = next / K(), l = next % K();
    T total = 0;
    for (int i = 0; i < K(); ++i) total += sums[i][lane];
    // Neither haplotype jumped, the second did, the first did, both did.
    const T ways[] = {to.s * to.s * f[at(k, l)][lane], to.s * to.w[l] * sums[k][lane],
                      to.s * to.w[k] * sums[l][lane], to.w[k] * to.w[l] * total};
    const int way = random.choose(4, [&](int i) { return ways[i]; });
    const auto partner = [&](int of) {
      return random.choose(K(), sums[of][lane], [&](int i) { return f[at(of, i)][lane]; });
    };
    if (way == 3) k = random.choose(K(), total, [&](int i) { return sums[i][lane]; });
    if (way == 2) k = partner(l);
    if (way & 1) l = partner(k);
    return k * K() + l;
  }
};

}  // namespace tpcm::detail::TPCM_ISA
