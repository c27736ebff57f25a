// The correlations of many variants with a few vectors.
#pragma once

#include "columns/cohort.hpp"
#include "columns/panel.hpp"
#include "locus/policy.hpp"

namespace tpcm::detail {

/// A few vectors, less their fits on the covariates. In a large cohort they are also kept on just enough of
/// the samples to rank their proxies roughly, and to tell those from chance.
class Probes {
 public:
  /// `values` is (rows, probes), in copies of an allele.
  Probes(const Panel& panel, const Cohort& cohort, Dense values, const LocusPolicy& policy,
         const Context& context);
  static Probes of_variants(const Panel& panel, const Cohort& cohort, const Indices& places,
                            const LocusPolicy& policy, const Context& context);

  bool are_thinned() const { return runs_ > 0; }

  /// (places, probes): absolute correlations with all probes, or with just one.
  Dense abs_correlations(const Panel& panel, const Indices& places, Index only = kAll) const;
  /// The same on all samples.
  Dense exact_abs_correlations(const Panel& panel, const Indices& places, Index only = kAll) const;

  static constexpr Index kAll = -1;

 private:
  /// (probes, samples of the files) by rows, and what turns each one's scores into correlations.
  struct Weights {
    std::vector<float> values;
    std::vector<double> scales;

    Matrix<const float> rows(Index only) const;
    Dense correlations(Dense scores, Index only) const;
  };

  const Context& context_;
  Weights whole_, few_;
  Index step_ = 0, runs_ = 0;
};

}  // namespace tpcm::detail
