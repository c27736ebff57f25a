// fastPHASE's chain for one haplotype, with the interface of chain_discrete.hpp. A transition is s I + 1 w',
// where r is the jump probability, s = 1 - r and w = r alpha.
#pragma once

#include "simd/chain_discrete.hpp"

namespace tpcm::detail::TPCM_ISA {

template <class T>
struct Site {
  const T *theta, *rest, *w, *alpha;  // rest = 1 - theta
  T r, s;

  TPCM_INLINE Site(const ChainView<T>& view, int K, Index j)
      : theta(view.clusters + j * (4 * K + 2)),
        rest(theta + K),
        w(rest + K),
        alpha(w + K),
        r(alpha[K]),
        s(alpha[K + 1]) {}
};

template <class Scalar, int FixedK>
struct HaplotypeChain {
  using T = Scalar;
  using V = Vec<T>;

  const ChainView<T> view;

  HaplotypeChain(const ChainView<T>& v, Arena&) : view(v) {}

  TPCM_INLINE int K() const { return FixedK ? FixedK : view.states; }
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

  void prepare_draws(const V*, const V*) const {}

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

}  // namespace tpcm::detail::TPCM_ISA
