// Tall matrices in single precision, which are worked on a strip of rows at a time.
#pragma once

#include "simd/kernels.hpp"
#include "support.hpp"

namespace tpcm::detail {

/// So many rows of a few dozen columns stay in the cache.
constexpr Index kStripRows = 512;

inline Index whole(Index count, Index unit) { return ceil_div(count, unit) * unit; }

/// Calls work(first, count) for each strip. The last one is padded to a multiple of kVectorBytes.
template <class Work>
void each_strip(Index rows, Work&& work) {
  for (Index first = 0; first < rows; first += kStripRows)
    work(first, std::min(kStripRows, whole(rows, kVectorBytes) - first));
}

/// Where a strip of each of some columns starts.
using Strips = std::vector<float*>;

/// Columns with room for the padding. They start uninitialised.
class Singles {
 public:
  // One more cache line keeps the same rows of different columns from competing for a place in the cache.
  Singles(Index rows, Index cols)
      : cols_(cols),
        stride_(whole(rows, kVectorBytes) + kVectorBytes / 4),
        memory_(OnLines<float>::allocate(stride_ * cols)) {}

  /// Rounded, and padded with zeros.
  explicit Singles(const Matrix<const double>& from) : Singles(from.rows, from.cols) {
    for (Index j = 0; j < cols_; ++j) {
      float* to = col(j);
      for (Index i = 0; i < from.rows; ++i) to[i] = static_cast<float>(from(i, j));
      std::fill(to + from.rows, to + stride_, 0.0F);
    }
  }

  Index cols() const { return cols_; }
  float* col(Index j) const { return memory_.get() + j * stride_; }

  Strips from(Index row = 0) const {
    Strips strips(cols_);
    for (Index j = 0; j < cols_; ++j) strips[j] = col(j) + row;
    return strips;
  }

 private:
  struct Free {
    void operator()(float* memory) const { OnLines<float>::deallocate(memory, 0); }
  };
  Index cols_, stride_;
  std::unique_ptr<float, Free> memory_;
};

/// Adds a weights to `out`. The weights are by columns.
inline void add_combined(const Strips& a, const float* weights, Index count, const Strips& out,
                         const Kernels& simd) {
  simd.single_combine(a.data(), length(a), weights, length(out), count, out.data());
}

}  // namespace tpcm::detail
