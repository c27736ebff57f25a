// Genotypes at two bits each, as in the body of a PLINK 1 .bed file.
#pragma once

#include <cstdint>

#include "tpcm/array.hpp"
#include "tpcm/context.hpp"

namespace tpcm {

/// One row of ceil(samples / 4) bytes for each variant, the first sample in the low bits. The codes 00, 10
/// and 11 stand for 2, 1 and 0 copies of the counted allele, and 01 for a missing call.
struct Packed {
  Matrix<const std::uint8_t> bytes;
  Index samples = 0;
};

/// out(i, j) = the allele count of samples[i] at variant j, or -1.
void unpack(const Packed& genotypes, Span<const Index> samples, Matrix<std::int8_t> out,
            const Context& context = {});

/// The same genotypes for `samples` alone, still packed.
void subset(const Packed& genotypes, Span<const Index> samples, Matrix<std::uint8_t> out,
            const Context& context = {});

/// For each variant, how many of `samples`, which must not repeat, have 0, 1 and 2 copies, and how many are
/// missing.
void count_genotypes(const Packed& genotypes, Span<const Index> samples, Matrix<Index> out,
                     const Context& context = {});

/// The functions below read variant j as the column (count - centre[j]) * scale[j], with 0 where missing.
struct Standardised {
  Packed genotypes;
  Span<const double> centre, scale;
};

/// out(j, t) = column j . weights.row(t).
void scores(const Standardised& x, Matrix<const float> weights, Matrix<double> out,
            const Context& context = {});

/// out = X beta.
void linear_predictor(const Standardised& x, Span<const double> beta, Span<double> out,
                      const Context& context = {});

/// Minimises |y - X beta - C gamma|^2 / (2 n) + penalty |beta|_1 by coordinate descent from `beta`. The
/// columns of C, (n, c), must be orthonormal. `residual` holds y on entry. False if 5,000 sweeps did not
/// settle it.
bool lasso(const Standardised& x, Matrix<const double> covariates, double penalty, Span<double> beta,
           Span<double> residual, const Context& context = {});

}  // namespace tpcm
