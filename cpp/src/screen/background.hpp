// What the rest of the genome explains of y: clear causes by least squares, and a polygenic term by a ridge.
#pragma once

#include "screen/cross_products.hpp"

namespace tpcm::detail {

/// Those of the polygenic term, and their xx. They do not depend on y.
struct PolygenicMarkers {
  Indices places;
  Dense xx;
};

/// There are none unless relatedness or ancestry makes distant variants correlate beyond chance. Two variants
/// are distant on different contigs, whose numbers ascend, or more than `reach` places apart.
PolygenicMarkers find_markers(const Panel& panel, Span<const Index> contigs, Index reach,
                              const Cohort& cohort, const ScreenPolicy& policy, const Context& context);

/// A joint fit of y to the variants at `places`: first the clear causes, and then any markers.
struct BackgroundFit {
  Indices places;
  Index n_clear;
  Dense beta;           // one column
  Dense inverse;        // of the penalised Gram matrix
  double heritability;  // the markers' share of what the clear causes leave
};

/// The clear causes are chosen from `candidates`. `markers` and `marker_xx` are from find_markers.
BackgroundFit fit_background(const Panel& panel, const Cohort& cohort, Span<const Index> candidates,
                             Span<const Index> markers, Matrix<const double> marker_xx,
                             const ScreenPolicy& policy, const Context& context);

}  // namespace tpcm::detail
