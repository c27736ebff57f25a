// The sums of products from which the background is fitted.
#pragma once

#include "columns/cohort.hpp"
#include "columns/panel.hpp"
#include "screen/policy.hpp"

namespace tpcm::detail {

/// Of standardised variants and y, all less their fits on the covariates. A missing call takes the mean.
struct CrossProducts {
  Dense xx, xy;  // the second is one column
  double yy;
  double freedom;
  Dense on_basis = {};  // (basis, variants), before those fits are taken out
};

/// The lengths of consecutive runs of `samples` that fit into `bytes` as columns. A call takes two bits,
/// unless its run has so many gaps that it is read as a dosage. For dosages, `stored` is not read.
Indices row_runs(const Panel& panel, const Stored& stored, Index n_variants, Span<const Index> samples,
                 Index bytes, const Context& context);

/// The corner of xx that belongs to the last `n_known` variants is left for the caller to fill.
CrossProducts cross_products_of(const Panel& panel, const Indices& places, Index n_known,
                                const Cohort& cohort, const ScreenPolicy& policy, const Context& context);

}  // namespace tpcm::detail
