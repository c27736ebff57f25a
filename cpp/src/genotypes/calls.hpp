// Access to two-bit calls.
#pragma once

#include "support.hpp"
#include "tpcm/genotypes.hpp"

namespace tpcm::detail {

inline void check_calls(const Packed& g) {
  require(g.samples >= 1, "packed genotypes need at least one sample");
  require_shape(g.bytes, g.bytes.rows, ceil_div(g.samples, 4), "the packed genotypes");
  require(g.bytes.col_stride == 1 || g.bytes.cols == 1 || g.bytes.rows == 0,
          "each variant's bytes must be contiguous");
}

inline const std::uint8_t* variant(const Packed& g, Index j) { return &g.bytes(j, 0); }
inline int code_of(const std::uint8_t* bytes, Index sample) {
  return bytes[sample >> 2] >> (sample & 3) * 2 & 3;
}

template <class Work>
void each_variant(const Packed& g, const Context& context, Work&& work) {
  constexpr Index kVariantsPerTask = 64;
  parallel_blocks(context, g.bytes.rows, kVariantsPerTask, [&](Index first, Index count, int) {
    for (Index j = first; j < first + count; ++j) work(j, variant(g, j));
  });
}

}  // namespace tpcm::detail
