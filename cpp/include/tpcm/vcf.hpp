// The samples' columns of one line of a VCF.
#pragma once

#include <cstdint>

#include "tpcm/array.hpp"

namespace tpcm {

constexpr std::int16_t kMissingAllele = -1, kNoSecondAllele = -2;

struct VcfLine {
  Index samples = 0;      ///< columns that were read before the end, or before one that is malformed or extra
  bool complete = false;  ///< whether those were all of the text, and one for each sample
  Index ploidy = 0, values = 0;  ///< the most alleles and numbers in any of them; the surplus is not stored
};

/// Reads the fields numbered `call_field` and `value_field`, from 0, or neither where -1. `alleles` is
/// (2, samples). `values` is (samples, any width), and gets NaN where a number is missing.
VcfLine read_vcf_samples(Span<const char> text, Index call_field, Index value_field,
                         Matrix<std::int16_t> alleles, Matrix<float> values);

}  // namespace tpcm
