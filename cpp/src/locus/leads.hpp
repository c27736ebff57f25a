// The variants that are worth a test, and all tests at each of them.
#pragma once

#include "locus/records.hpp"

namespace tpcm::detail {

/// No weaker slope, or bend, could pass the correction for so many variants with so many other findings.
SlopeBendZ least_lead_scores(Index variants, Index n_clear, const LocusPolicy& policy);

/// (variants, 2 traits): the z of each variant's slope, and of its heterozygotes' distance from that. A row
/// of `residuals` has a variance of 1 over `samples`, and is zero in the files' other samples.
Dense score_variants(const Panel& panel, Span<const Index> samples, Matrix<const float> residuals,
                     const LocusPolicy& policy, const Context& context);

/// Of one chromosome, ascending: the clear associations, and the strongest of each clump of the other
/// promising variants. Those are the lasso's `active` ones, and any whose `scores`, (places, 2), are high.
Indices choose_leads(const Genome& genome, Index contig, Span<const Index> active,
                     Matrix<const double> scores, const Context& context);

/// Of leads that lie close together on one chromosome, and so share their passes.
std::vector<LeadTests> test_leads(const Genome& genome, const Indices& leads, bool are_spot_checks,
                                  const Context& context);

}  // namespace tpcm::detail
