// Imputed genotypes at sixteen bits each, and the exact test of Hardy-Weinberg proportions.
#pragma once

#include <cstdint>

#include "tpcm/array.hpp"
#include "tpcm/context.hpp"

namespace tpcm {

/// A dosage is a whole number from 0 to 2 * kOneAllele, or else kMissingDosage.
constexpr std::uint16_t kOneAllele = 16384, kMissingDosage = 65535;

/// One contiguous row of samples for each variant.
using Dosages = Matrix<const std::uint16_t>;

/// Rounds expected allele counts. Those above 2 become 2, and negative ones and NaN are missing.
void encode_dosages(Span<const float> counts, Span<std::uint16_t> out, const Context& context = {});

/// out(i, j) = the expected allele count of samples[i] at variant j, or NaN.
void decode_dosages(const Dosages& dosages, Span<const Index> samples, Matrix<double> out,
                    const Context& context = {});

/// The nearest calls in PLINK 1's two-bit coding, a contiguous row for each variant. Unused bits are zero.
void pack_dosages(const Dosages& dosages, Matrix<std::uint8_t> out, const Context& context = {});

/// For each variant, over `samples`, which must not repeat: calls(j, c) is how many dosages lie within 0.1 of
/// c = 0, 1 and 2, calls(j, 3) how many are missing, and sums(j, k) the sum of the (k + 1)th powers of the
/// rest.
void tally_dosages(const Dosages& dosages, Span<const Index> samples, Matrix<Index> calls,
                   Matrix<double> sums, const Context& context = {});

/// Variant j as the column (dosage - centre[j]) * scale[j], with 0 where missing. The functions below are
/// those of genotypes.hpp.
struct StandardisedDosages {
  Dosages dosages;
  Span<const double> centre, scale;
};

void scores(const StandardisedDosages& x, Matrix<const float> weights, Matrix<double> out,
            const Context& context = {});

void linear_predictor(const StandardisedDosages& x, Span<const double> beta, Span<double> out,
                      const Context& context = {});

bool lasso(const StandardisedDosages& x, Matrix<const double> covariates, double penalty, Span<double> beta,
           Span<double> residual, const Context& context = {});

/// The logarithm of each variant's exact p-value: the mass of all tables with its allele count that are no
/// likelier than its own. A row of `counts` has the diploid samples with 0, 1 and 2 copies, then the haploid
/// ones with 0 and 1. With `mid_p`, ties count half. A sum stops once it passes `enough`, also a logarithm.
void hardy_weinberg(Matrix<const Index> counts, bool mid_p, double enough, Span<double> out,
                    const Context& context = {});

}  // namespace tpcm
