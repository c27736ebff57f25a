// Products and triangular systems of matrices with any shape and strides.
#pragma once

#include "simd/vector.hpp"

namespace tpcm::detail::TPCM_ISA {

/// A tile of sums takes three vectors in each of these columns, which is three quarters of the registers.
constexpr int kTileColumns = TPCM_BYTES == 64 ? 8 : 4, kTileRows = 3 * Lanes<double>::width;
static_assert(kProductRows % kTileRows == 0);

/// Copies (rows, depth) of `a` in strips of `Height` rows. Each is by columns, and filled up with zeros.
template <int Height>
TPCM_COMPILED_ONCE void pack_strips(Operand a, Index rows, Index depth, double* out) {
  constexpr int W = Lanes<double>::width;
  for (Index first = 0; first < rows; first += Height, out += Height * depth) {
    const double* from = a.data + first * a.row_stride;
    const Index count = lesser<Index>(Height, rows - first);
    for (Index k = 0; k < depth; ++k, from += a.col_stride) {
      double* to = out + k * Height;
      if (count == Height && a.row_stride == 1) {
        TPCM_UNROLL for (int i = 0; i < Height; i += W) store(to + i, load(from + i));
      } else {
        TPCM_UNROLL for (int i = 0; i < Height; i += W) store(to + i, Doubles{});
        for (Index i = 0; i < count; ++i) to[i] = from[i * a.row_stride];
      }
    }
  }
}

/// Adds to (rows, cols) of `out`, from a packed strip and kTileColumns columns of b.
TPCM_COMPILED_ONCE inline void add_tile(const double* strip, const Operand& b, const Product& p, Index rows,
                                        Index cols, double* out) {
  constexpr int W = Lanes<double>::width;
  Doubles sums[kTileColumns][3] = {};
  for (Index l = 0; l < cols; ++l) {
    TPCM_UNROLL for (int i = 0; i < kTileRows; i += 8) __builtin_prefetch(out + l * p.out_stride + i);
  }
  const double* weights = b.data;
  for (Index k = 0; k < p.depth; ++k, strip += kTileRows, weights += b.row_stride) {
    const Doubles column[3] = {load(strip), load(strip + W), load(strip + 2 * W)};
    TPCM_UNROLL for (int l = 0; l < kTileColumns; ++l) {
      const Doubles weight = splat(weights[l * b.col_stride]);
      TPCM_UNROLL for (int v = 0; v < 3; ++v) sums[l][v] += column[v] * weight;
    }
  }
  double tile[kTileColumns][kTileRows];
  TPCM_UNROLL for (int l = 0; l < kTileColumns; ++l) {
    TPCM_UNROLL for (int v = 0; v < 3; ++v) store(tile[l] + v * W, sums[l][v]);
  }
  const double factor = p.factor;
  TPCM_ROLLED for (Index l = 0; l < cols; ++l, out += p.out_stride) {
    Index i = 0;
    for (; i + W <= rows; i += W) store(out + i, load(out + i) + factor * load(tile[l] + i));
    TPCM_ROLLED for (; i < rows; ++i) out[i] += factor * tile[l][i];
  }
}

inline void add_by_tiles(const Product& p, double* scratch) {
  alignas(kVectorBytes) double packed[kTileColumns * kProductDepth];
  pack_strips<kTileRows>(p.a, p.rows, p.depth, scratch);
  for (Index l = 0; l < p.cols; l += kTileColumns) {
    const Index cols = lesser<Index>(kTileColumns, p.cols - l);
    Operand b{p.b.data + l * p.b.col_stride, p.b.row_stride, p.b.col_stride};
    if (b.row_stride != 1 || cols < kTileColumns) {
      pack_strips<kTileColumns>({b.data, b.col_stride, b.row_stride}, cols, p.depth, packed);
      b = {packed, kTileColumns, 1};
    }
    for (Index i = 0; i < p.rows; i += kTileRows) {
      if (i + kTileRows + p.superdiagonals <= l) continue;
      add_tile(scratch + i * p.depth, b, p, lesser<Index>(kTileRows, p.rows - i), cols,
               p.out + l * p.out_stride + i);
    }
  }
}

/// Entries (i, l) to (i + A - 1, l + B - 1).
template <int A, int B>
TPCM_INLINE void add_dots(const Product& p, Index i, Index l) {
  constexpr int W = Lanes<double>::width;
  const double *a = p.a.data + i * p.a.row_stride, *b = p.b.data + l * p.b.col_stride;
  Doubles sums[A][B] = {};
  Index k = 0;
  for (; k + W <= p.depth; k += W) {
    TPCM_UNROLL for (int r = 0; r < A; ++r) {
      const Doubles row = load(a + r * p.a.row_stride + k);
      TPCM_UNROLL for (int c = 0; c < B; ++c) sums[r][c] += row * load(b + c * p.b.col_stride + k);
    }
  }
  double totals[A][B];
  TPCM_UNROLL for (int r = 0; r < A; ++r) {
    TPCM_UNROLL for (int c = 0; c < B; ++c) totals[r][c] = lane_sum(sums[r][c]);
  }
  TPCM_ROLLED for (int r = 0; r < A; ++r) {
    TPCM_ROLLED for (int c = 0; c < B; ++c) {
      double total = totals[r][c];
      TPCM_ROLLED for (Index t = k; t < p.depth; ++t) total +=
          a[r * p.a.row_stride + t] * b[c * p.b.col_stride + t];
      p.out[(l + c) * p.out_stride + i + r] += p.factor * total;
    }
  }
}

template <int A>
TPCM_INLINE void add_rows_of_dots(const Product& p, Index i) {
  const Index cols = lesser(p.cols, i + A + p.superdiagonals);
  Index l = 0;
  for (; l + 3 <= cols; l += 3) add_dots<A, 3>(p, i, l);
  for (; l < cols; ++l) add_dots<A, 1>(p, i, l);
}

inline void add_by_dots(const Product& p) {
  Index i = 0;
  for (; i + 4 <= p.rows; i += 4) add_rows_of_dots<4>(p, i);
  for (; i < p.rows; ++i) add_rows_of_dots<1>(p, i);
}

/// Columns k to k + A - 1 of a, into column l.
template <int A>
TPCM_INLINE void add_multiples(const Product& p, Index k, Index l) {
  constexpr int W = Lanes<double>::width;
  const Index rows = p.rows, stride = p.a.col_stride;
  const double* a = p.a.data + k * stride;
  double weights[A], *out = p.out + l * p.out_stride;
  TPCM_UNROLL for (int c = 0; c < A; ++c) {
    weights[c] = p.factor * p.b.data[(k + c) * p.b.row_stride + l * p.b.col_stride];
  }
  Index i = 0;
  for (; i + W <= rows; i += W) {
    Doubles sum = load(out + i);
    TPCM_UNROLL for (int c = 0; c < A; ++c) sum += weights[c] * load(a + c * stride + i);
    store(out + i, sum);
  }
  TPCM_ROLLED for (; i < rows; ++i) {
    double sum = out[i];
    TPCM_UNROLL for (int c = 0; c < A; ++c) sum += weights[c] * a[c * stride + i];
    out[i] = sum;
  }
}

inline void add_by_columns(const Product& p) {
  Index k = 0;
  for (; k + 4 <= p.depth; k += 4) {
    for (Index l = 0; l < p.cols; ++l) add_multiples<4>(p, k, l);
  }
  for (; k < p.depth; ++k) {
    for (Index l = 0; l < p.cols; ++l) add_multiples<1>(p, k, l);
  }
}

inline void substitute(Operand lower, Index size, const Output& x, Index count) {
  constexpr int W = Lanes<double>::width;
  double reciprocals[kProductRows];
  for (Index j = 0; j < size; ++j) reciprocals[j] = 1 / lower.data[j * (lower.row_stride + lower.col_stride)];
  // A lane holds one right-hand side.
  alignas(kVectorBytes) double rows[kProductRows][W];
  for (Index first = 0; first < count; first += W) {
    const int lanes = static_cast<int>(lesser<Index>(W, count - first));
    double* sides = x.data + first * x.col_stride;
    for (Index i = 0; i < size; ++i) {
      store(rows[i], Doubles{});
      for (int c = 0; c < lanes; ++c) rows[i][c] = sides[i * x.row_stride + c * x.col_stride];
    }
    for (Index j = 0; j < size; ++j) {
      const Doubles solved = load(rows[j]) * reciprocals[j];
      const double* column = lower.data + j * lower.col_stride;
      for (Index i = j + 1; i < size; ++i)
        store(rows[i], load(rows[i]) - column[i * lower.row_stride] * solved);
      scatter(sides + j * x.row_stride, x.col_stride, lanes, solved);
    }
  }
}

}  // namespace tpcm::detail::TPCM_ISA
