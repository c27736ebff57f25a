// One site of a chain with a full transition matrix, for a vector of rows.
//
// Every chain has this interface. At site j, `a` is the forward message before the site emits, `b` the
// backward message after it, and `g` holds the codes, negative where missing. Messages are scaled.
#pragma once

#include "random.hpp"
#include "simd/vector.hpp"

namespace tpcm::detail::TPCM_ISA {

/// N vectors that can live in registers, or with N = 0 a piece of scratch of any length.
template <class V, int N>
struct Local {
  V data[N];
  TPCM_INLINE explicit Local(V*) {}
  TPCM_INLINE V& operator[](int i) { return data[i]; }
};
template <class V>
struct Local<V, 0> {
  V* __restrict data;
  TPCM_INLINE explicit Local(V* scratch) : data(scratch) {}
  TPCM_INLINE V& operator[](int i) { return data[i]; }
};

template <class Body, int... I>
TPCM_INLINE void repeat(std::integer_sequence<int, I...>, Body&& body) {
  (body(I), ...);
}

/// body(0), ..., body(n - 1). With N = n known at compile time it is written out, which compilers do not
/// do by themselves for the outer loop over a triangle.
template <int N, class Body>
TPCM_INLINE void repeat(int n, Body&& body) {
  if constexpr (N > 0) {
    repeat(std::make_integer_sequence<int, N>(), body);
  } else {
    for (int i = 0; i < n; ++i) body(i);
  }
}

/// 1 / total. Where double precision is still too little, or a row is impossible, it stays finite.
template <class V>
TPCM_INLINE V inverse(V total) {
  if constexpr (std::is_same_v<V, Doubles>) total += 1e-290;
  return 1 / total;
}

/// FixedK and FixedM are the sizes where they are known at compile time, else 0.
template <class Scalar, int FixedK, int FixedM>
struct DiscreteChain {
  using T = Scalar;
  using V = Vec<T>;

  const ChainView<T> view;
  V* const spare;

  DiscreteChain(const ChainView<T>& v, Arena& arena)
      : view(v), spare(arena.take<V>(4 * v.states + v.alphabet)) {}

  TPCM_INLINE int K() const { return FixedK ? FixedK : view.states; }
  TPCM_INLINE int M() const { return FixedM ? FixedM : view.alphabet; }
  TPCM_INLINE int size() const { return K(); }
  /// Counts of a site: transitions without their own probability as a factor, emissions, then occupancy.
  TPCM_INLINE int n_counts() const { return K() * (K() + M() + 1); }
  bool shared() const { return view.transition_stride == 0 && view.emission_stride == 0; }

  void first(V* a) const {
    for (int k = 0; k < K(); ++k) a[k] = splat(view.start[k]);
  }

  template <class Emissions, class Indicators>
  TPCM_INLINE void emit(Index j, V g, Emissions& e, Indicators& is) const {
    const T* table = view.emission + j * view.emission_stride;
    const V one = splat(T(1)), missing = where(bits(g < 0), one);
    for (int v = 0; v < M(); ++v) is[v] = where(bits(g == T(v)), one);
    for (int k = 0; k < K(); ++k) {
      V sum = missing;
      for (int v = 0; v < M(); ++v) sum += is[v] * table[k * M() + v];
      e[k] = sum;
    }
  }

  /// Writes the message of site j + 1, and returns P(x_j | the sites before).
  TPCM_INLINE V forward(Index j, V g, const V* __restrict a, V* __restrict next) const {
    Local<V, FixedK> f(spare);
    Local<V, FixedM> is(spare + 4 * K());
    emit(j, g, f, is);
    V total = f[0] *= a[0];
    for (int k = 1; k < K(); ++k) total += f[k] *= a[k];
    const V scale = inverse(total);
    const T* move = view.transition + j * view.transition_stride;
    for (int l = 0; l < K(); ++l) {
      V sum = f[0] * move[l];
      for (int k = 1; k < K(); ++k) sum += f[k] * move[k * K() + l];
      next[l] = sum * scale;
    }
    return total;
  }

  /// Turns the message of site j > 0 into that of site j - 1.
  TPCM_INLINE void backward(Index j, V g, V* __restrict b) const {
    Local<V, FixedK> h(spare);
    Local<V, FixedM> is(spare + 4 * K());
    emit(j, g, h, is);
    V total = h[0] *= b[0];
    for (int k = 1; k < K(); ++k) total += h[k] *= b[k];
    const V scale = inverse(total);
    const T* move = view.transition + (j - 1) * view.transition_stride;
    for (int k = 0; k < K(); ++k) {
      V sum = h[0] * move[k * K()];
      for (int l = 1; l < K(); ++l) sum += h[l] * move[k * K() + l];
      b[k] = sum * scale;
    }
  }

  /// Adds the site's expected counts and steps `b` back. Here `b` carries emission times backward message of
  /// site j + 1, so that the transition's counts need no second forward message.
  TPCM_INLINE void count(Index j, V g, const V* __restrict a, V* __restrict b, V weight,
                         V* __restrict counts) const {
    Local<V, FixedK> e(spare), h(spare + K()), after(spare + 2 * K());
    Local<V, FixedM> is(spare + 4 * K());
    emit(j, g, e, is);
    const T* move = view.transition + j * view.transition_stride;
    V overlap{}, total{};
    for (int k = 0; k < K(); ++k) after[k] = b[k];
    for (int k = 0; k < K(); ++k) {
      V sum = after[0] * move[k * K()];
      for (int l = 1; l < K(); ++l) sum += after[l] * move[k * K() + l];
      total += h[k] = sum * e[k];
      overlap += a[k] * h[k];
    }
    const V share = weight / overlap, scale = 1 / total;
    const V moves = j + 1 < view.sites ? share : V{};
    for (int k = 0; k < K(); ++k) {
      b[k] = h[k] * scale;
      const V from = a[k] * e[k] * moves, posterior = a[k] * h[k] * share;
      for (int l = 0; l < K(); ++l) counts[k * K() + l] += from * after[l];
      for (int v = 0; v < M(); ++v) counts[K() * K() + k * M() + v] += posterior * is[v];
      if (j == 0) counts[K() * (K() + M()) + k] += posterior;
    }
  }

  /// Proportional to P(X_j = v | the other sites).
  TPCM_INLINE void law(Index j, const V* __restrict a, const V* __restrict b, V* __restrict out) const {
    const T* table = view.emission + j * view.emission_stride;
    for (int v = 0; v < M(); ++v) {
      V sum{};
      for (int k = 0; k < K(); ++k) sum += a[k] * b[k] * table[k * M() + v];
      out[v] = sum;
    }
  }

  /// The forward message after the site emits.
  void filter(Index j, V g, const V* a, V* f) const {
    Local<V, 0> is(spare + 4 * K());
    emit(j, g, f, is);
    for (int k = 0; k < K(); ++k) f[k] *= a[k];
  }

  void occupancy(const V* f, const V* b, V* out) const {
    for (int k = 0; k < K(); ++k) out[k] = f[k] * b[k];
  }

  void prepare_draws(const V*, const V*) const {}

  int draw_last(const V* f, const V* b, int lane, Stream& random) const {
    return random.choose(K(), [&](int k) { return f[k][lane] * b[k][lane]; });
  }

  /// The state at site j, given the one at j + 1.
  int draw_before(Index j, const V* f, int lane, int next, Stream& random) const {
    const T* move = view.transition + j * view.transition_stride;
    return random.choose(K(), [&](int k) { return f[k][lane] * move[k * K() + next]; });
  }
};

}  // namespace tpcm::detail::TPCM_ISA
