// For many traits, each with a window of variants: its strongest correlation, and that of permuted traits.
#pragma once

#include "columns/cohort.hpp"
#include "columns/panel.hpp"

namespace tpcm::detail {

struct WindowMaxima {
  Indices leads;                 // of each trait, the place that correlates most with it
  std::vector<double> observed;  // that r^2, given the covariates
  Dense permuted;                // (traits, permutations): the largest r^2 in each window
};

/// `traits` and `permuted` have a row for each row of the cohort, whose own y is not read. Trait t's window
/// holds the places from first[t] up to end[t]. All traits share the permuted columns, so they must all hold
/// the same values, as normal scores do.
WindowMaxima window_maxima(const Panel& panel, const Cohort& cohort, Matrix<const double> traits,
                           Span<const Index> first, Span<const Index> end, Matrix<const double> permuted,
                           const Context& context);

}  // namespace tpcm::detail
