// Vectors of the native width. TPCM_ISA names this build's namespace and TPCM_BYTES gives the width.
#pragma once

#include <cstdint>
#include <type_traits>
#include <utility>

#include "simd/kernels.hpp"

// The header of all intrinsics takes over a second to parse.
#if defined(__AVX2__)
#include <immintrin.h>
#elif defined(__x86_64__)
#include <emmintrin.h>
#endif

// Under a sanitizer every copy of a loop gets its own checks, which would take minutes to compile.
#if defined(__SANITIZE_ADDRESS__) || defined(__SANITIZE_THREAD__)
#define TPCM_INLINED
#define TPCM_UNROLL
#define TPCM_ROLLED
#else
#define TPCM_INLINED __attribute__((always_inline))
#define TPCM_UNROLL _Pragma("GCC unroll 16")
#define TPCM_ROLLED _Pragma("GCC unroll 1")
#endif
#define TPCM_INLINE inline TPCM_INLINED
// For long code with several callers, which is neither inlined nor cloned for their constant arguments.
#ifdef __clang__
#define TPCM_COMPILED_ONCE __attribute__((noinline))
#else
#define TPCM_COMPILED_ONCE __attribute__((noinline, noclone))
#endif

namespace tpcm::detail::TPCM_ISA {

typedef float Floats __attribute__((vector_size(TPCM_BYTES)));
typedef double Doubles __attribute__((vector_size(TPCM_BYTES)));
typedef std::int32_t Ints __attribute__((vector_size(TPCM_BYTES)));
typedef std::int64_t Longs __attribute__((vector_size(TPCM_BYTES)));

template <class T>
struct Lanes;
template <>
struct Lanes<float> {
  using Vector = Floats;
  using Bits = Ints;
  static constexpr int width = TPCM_BYTES / 4, mantissa = 23, bias = 127;
};
template <>
struct Lanes<double> {
  using Vector = Doubles;
  using Bits = Longs;
  static constexpr int width = TPCM_BYTES / 8, mantissa = 52, bias = 1023;
};
template <class T>
using Vec = typename Lanes<T>::Vector;

template <class T>
TPCM_INLINE T lesser(T a, T b) {
  return a < b ? a : b;
}
template <class T>
TPCM_INLINE T greater(T a, T b) {
  return a > b ? a : b;
}
TPCM_INLINE Floats splat(float x) { return x - Floats{}; }
TPCM_INLINE Doubles splat(double x) { return x - Doubles{}; }

template <class T>
TPCM_INLINE Vec<T> load(const T* from) {
  Vec<T> v;
  __builtin_memcpy(&v, from, sizeof v);
  return v;
}
template <class T>
TPCM_INLINE void store(T* to, Vec<T> v) {
  __builtin_memcpy(to, &v, sizeof v);
}

TPCM_INLINE void store_doubles(double* to, Doubles v) { store(to, v); }
TPCM_INLINE void store_doubles(double* to, Floats v) {
#if defined(__AVX512F__) && TPCM_BYTES == 64
  store(to, _mm512_maskz_cvtps_pd(0xff, _mm512_maskz_extractf32x8_ps(0xff, v, 0)));
  store(to + 8, _mm512_maskz_cvtps_pd(0xff, _mm512_maskz_extractf32x8_ps(0xff, v, 1)));
#else
  typedef double Widened __attribute__((vector_size(2 * TPCM_BYTES), aligned(8), may_alias));
  *reinterpret_cast<Widened*>(to) = __builtin_convertvector(v, Widened);
#endif
}

/// Writes the first `count` lanes as doubles, `stride` apart.
template <class V>
TPCM_INLINE void scatter(double* to, Index stride, int count, V v) {
  constexpr int W = sizeof v / sizeof v[0];
  if (count < W) {
    TPCM_ROLLED for (int i = 0; i < count; ++i) to[i * stride] = v[i];
  } else if (stride == 1) {
    store_doubles(to, v);
  } else {
    TPCM_UNROLL for (int i = 0; i < W; ++i) to[i * stride] = v[i];
  }
}

/// Writes each lane of a and b as two adjacent doubles, `stride` apart.
TPCM_INLINE void scatter_pairs(double* to, Index stride, Floats a, Floats b) {
#if defined(__AVX2__) && TPCM_BYTES == 32
  const auto write = [&](int i, __m128 pairs) TPCM_INLINED {
    _mm256_storeu2_m128d(to + (i + 1) * stride, to + i * stride, _mm256_cvtps_pd(pairs));
  };
  const __m256 low = _mm256_unpacklo_ps(a, b), high = _mm256_unpackhi_ps(a, b);
  write(0, _mm256_castps256_ps128(low));
  write(2, _mm256_castps256_ps128(high));
  write(4, _mm256_extractf128_ps(low, 1));
  write(6, _mm256_extractf128_ps(high, 1));
#else
  TPCM_UNROLL for (int i = 0; i < Lanes<float>::width; ++i) {
    to[i * stride] = a[i];
    to[i * stride + 1] = b[i];
  }
#endif
}

/// Comparisons as plain bits. Combining those is cheap on every instruction set; combining the compiler's
/// own masks of 64-bit lanes is not.
template <class Mask>
TPCM_INLINE Ints bits(Mask mask) {
  return reinterpret_cast<Ints>(mask);
}
template <class V>
TPCM_INLINE V where(Ints mask, V v) {
  return reinterpret_cast<V>(mask & reinterpret_cast<Ints>(v));
}
template <class V>
TPCM_INLINE V pick(Ints mask, V yes, V no) {
  return reinterpret_cast<V>((mask & reinterpret_cast<Ints>(yes)) | (~mask & reinterpret_cast<Ints>(no)));
}

TPCM_INLINE bool all_set(Ints mask) {
  bool all = true;
  TPCM_ROLLED for (int i = 0; i < Lanes<float>::width; ++i) all &= mask[i] != 0;
  return all;
}

/// 1 in the first `count` lanes, and 0 in the rest.
TPCM_INLINE Floats first_lanes(int count) {
  Floats v{};
  TPCM_ROLLED for (int i = 0; i < count; ++i) v[i] = 1;
  return v;
}

#if defined(__x86_64__)
/// N bytes, followed by zeros.
template <int N>
TPCM_INLINE __m128i low_bytes(const std::int8_t* from) {
  if constexpr (N == 16) return _mm_loadu_si128(reinterpret_cast<const __m128i*>(from));
  if constexpr (N == 8) return _mm_loadl_epi64(reinterpret_cast<const __m128i*>(from));
  std::conditional_t<N == 2, std::uint16_t, std::int32_t> word;
  __builtin_memcpy(&word, from, sizeof word);
  return _mm_cvtsi32_si128(word);
}
#endif

/// Compilers widen bytes one at a time, which costs more than a short step of a chain, to run and to compile.
TPCM_INLINE Ints load_bytes(const std::int8_t* from) {
  constexpr int W = Lanes<float>::width;
#if defined(__AVX512F__) && TPCM_BYTES == 64
  return reinterpret_cast<Ints>(_mm512_maskz_cvtepi8_epi32(0xffff, low_bytes<W>(from)));
#elif defined(__AVX2__) && TPCM_BYTES == 32
  return reinterpret_cast<Ints>(_mm256_cvtepi8_epi32(low_bytes<W>(from)));
#elif defined(__x86_64__) && TPCM_BYTES == 16
  const __m128i bytes = low_bytes<W>(from), twice = _mm_unpacklo_epi8(bytes, bytes);
  return reinterpret_cast<Ints>(_mm_srai_epi32(_mm_unpacklo_epi16(twice, twice), 24));
#else
  Ints v{};
  for (int i = 0; i < W; ++i) v[i] = from[i];
  return v;
#endif
}

template <class T>
TPCM_INLINE Vec<T> load_codes(const std::int8_t* codes) {
  if constexpr (std::is_same_v<T, float>) {
    return __builtin_convertvector(load_bytes(codes), Floats);
  } else {
    constexpr int W = Lanes<T>::width;
#if defined(__AVX512F__) && TPCM_BYTES == 64
    return __builtin_convertvector(
        reinterpret_cast<Longs>(_mm512_maskz_cvtepi8_epi64(0xff, low_bytes<W>(codes))), Doubles);
#elif defined(__AVX2__) && TPCM_BYTES == 32
    return _mm256_cvtepi32_pd(_mm_cvtepi8_epi32(low_bytes<W>(codes)));
#elif defined(__x86_64__) && TPCM_BYTES == 16
    const __m128i bytes = low_bytes<W>(codes), twice = _mm_unpacklo_epi8(bytes, bytes);
    return _mm_cvtepi32_pd(_mm_srai_epi32(_mm_unpacklo_epi16(twice, twice), 24));
#else
    Vec<T> v{};
    for (int i = 0; i < W; ++i) v[i] = codes[i];
    return v;
#endif
  }
}

template <class V>
TPCM_INLINE double lane_sum(V v) {
  double total = 0;
  constexpr int W = sizeof v / sizeof v[0];
  TPCM_UNROLL for (int i = 0; i < W; ++i) total += v[i];
  return total;
}

// Which lane of a, or past W of b, is one of the two terms of lane i. The first two folds add neighbours
// within each 128 bits, which takes one instruction a term. In the others, lanes with bit H clear get a's two
// lanes that differ in H, and the rest get b's.
constexpr int folded_lane(int W, int H, int i, int term) {
  if (H < 4) return (i & 2 ? W : 0) + (i & ~3) + 2 * (i & 1) + term;
  return (i & H ? W : 0) + (term ? i ^ H : i);
}

template <int H, class V, int... I>
TPCM_INLINE V fold(V a, V b, std::integer_sequence<int, I...>) {
  constexpr int W = sizeof...(I);
#ifdef __clang__
  return __builtin_shufflevector(a, b, folded_lane(W, H, I, 0)...) +
         __builtin_shufflevector(a, b, folded_lane(W, H, I, 1)...);
#else
  constexpr Ints first{folded_lane(W, H, I, 0)...}, second{folded_lane(W, H, I, 1)...};
  return __builtin_shuffle(a, b, first) + __builtin_shuffle(a, b, second);
#endif
}

/// Lane i of the result is the sum of v[i]'s lanes, for Floats or Ints.
template <int N = Lanes<float>::width, class V>
TPCM_INLINE V lane_sums(const V* v) {
  if constexpr (N == 1) {
    return v[0];
  } else {
    return fold<N / 2>(lane_sums<N / 2>(v), lane_sums<N / 2>(v + N / 2),
                       std::make_integer_sequence<int, Lanes<float>::width>());
  }
}

/// Relative error below 1e-15; the argument is clamped to [-700, 700].
TPCM_INLINE Doubles exp(Doubles x) {
  x = lesser(greater(x, splat(-700.0)), splat(700.0));
  // Adding 1.5 * 2^52 rounds to an integer, and leaves it in the low bits.
  const Doubles shifted = x * 1.4426950408889634 + 0x1.8p52;
  const Doubles k = shifted - 0x1.8p52;
  const Doubles r = (x - k * 0x1.62e42feep-1) - k * 0x1.a39ef35793c76p-33;
  const Doubles r2 = r * r, r4 = r2 * r2;
  const Doubles low = (1.0 + r) + r2 * (1.0 / 2 + r * (1.0 / 6));
  const Doubles middle = (1.0 / 24 + r * (1.0 / 120)) + r2 * (1.0 / 720 + r * (1.0 / 5040));
  const Doubles high = (1.0 / 40320 + r * (1.0 / 362880)) + r2 * (1.0 / 3628800 + r * (1.0 / 39916800));
  const Doubles series = low + r4 * (middle + r4 * (high + r4 * (1.0 / 479001600)));
  return series * reinterpret_cast<Doubles>(((reinterpret_cast<Longs>(shifted) + 1023) & 2047) << 52);
}

TPCM_INLINE Doubles sigmoid(Doubles x) { return 1.0 / (1.0 + exp(-x)); }

/// Hart's (1968) rational form, with absolute error below 1e-14.
TPCM_INLINE Doubles normal_cdf(Doubles x) {
  constexpr double top[] = {0.700383064443688, 6.37396220353165, 33.912866078383,
                            112.079291497871,  221.213596169931, 220.206867912376};
  constexpr double bottom[] = {1.75566716318264, 16.064177579207,  86.7807322029461, 296.564248779674,
                               637.333633378831, 793.826512519948, 440.413735824752};
  const Doubles z = lesser(greater(x, -x), splat(30.0));
  Doubles p = splat(3.52624965998911e-02), q = splat(8.83883476483184e-02);
  TPCM_UNROLL for (const double c : top) p = p * z + c;
  TPCM_UNROLL for (const double c : bottom) q = q * z + c;
  const Doubles tail = exp(-0.5 * z * z) * p / q;
  return x > 0.0 ? 1.0 - tail : tail;
}

/// Treats denormal numbers as zero while it lives: they are slow, and below what a message resolves.
class FlushDenormals {
 public:
#if defined(__x86_64__)
  FlushDenormals() : saved_(_mm_getcsr()) { _mm_setcsr(saved_ | 0x8040U); }
  ~FlushDenormals() { _mm_setcsr(saved_); }

 private:
  unsigned saved_;
#elif defined(__aarch64__)
  FlushDenormals() {
    __asm__ volatile("mrs %0, fpcr" : "=r"(saved_));
    __asm__ volatile("msr fpcr, %0" : : "r"(saved_ | (1ULL << 24)) : "memory");
  }
  ~FlushDenormals() { __asm__ volatile("msr fpcr, %0" : : "r"(saved_) : "memory"); }

 private:
  std::uint64_t saved_;
#else
  FlushDenormals() {}
#endif
};

/// Call this last. GCC leaves it out after calls that pass vectors, and the caller's 128-bit code then runs
/// at half speed on Intel's cores.
TPCM_INLINE void clear_upper_halves() {
#if defined(__AVX2__)
  _mm256_zeroupper();
#endif
}

/// Hands out consecutive pieces of a caller's scratch memory.
class Arena {
 public:
  explicit Arena(void* memory) : next_(static_cast<char*>(memory)) {}

  template <class T>
  T* take(Index count) {
    T* piece = reinterpret_cast<T*>(next_);
    next_ += (count * static_cast<Index>(sizeof(T)) + kVectorBytes - 1) / kVectorBytes * kVectorBytes;
    return piece;
  }

 private:
  char* next_;
};

}  // namespace tpcm::detail::TPCM_ISA
