// Tables with an entry of `width` numbers for each byte of a quad; see CallColumns.
#pragma once

#include "simd/kernels.hpp"

namespace tpcm::detail {

inline int count_in(int byte, Index variant) { return byte >> 2 * (variant % 4) & 3; }

/// Calls work(byte) for each byte that the counts of the first `known` variants can make.
template <class Work>
void each_byte(int known, Work&& work) {
  for (int byte = 0; byte < 1 << 2 * known; ++byte) {
    if ((byte & byte >> 1 & 0x55) == 0) work(byte);
  }
}

/// Each entry becomes the sum of the four variants' weights, (4, width), times their counts.
inline void tabulate(const float* weights, Index width, float* table) {
  for (Index t = 0; t < width; ++t) table[t] = 0;
  for (int k = 0; k < 4; ++k) {
    each_byte(k, [&](int byte) {
      for (int count = 1; count <= 2; ++count) {
        float* entry = table + (byte | count << 2 * k) * width;
        for (Index t = 0; t < width; ++t)
          entry[t] = table[byte * width + t] + static_cast<float>(count) * weights[k * width + t];
      }
    });
  }
}

/// The reverse: each variant's sum of the entries times its counts. It uses up the table.
inline void fold(double* table, Index width, double* sums) {
  for (int k = 3; k >= 0; --k) {
    for (Index t = 0; t < width; ++t) sums[k * width + t] = 0;
    each_byte(k, [&](int byte) {
      const double *one = table + (byte | 1 << 2 * k) * width, *two = table + (byte | 2 << 2 * k) * width;
      for (Index t = 0; t < width; ++t) {
        sums[k * width + t] += one[t] + 2 * two[t];
        table[byte * width + t] += one[t] + two[t];
      }
    });
  }
}

}  // namespace tpcm::detail
