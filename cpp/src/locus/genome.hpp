// What all loci of one trait share.
#pragma once

#include "columns/cohort.hpp"
#include "columns/panel.hpp"
#include "locus/policy.hpp"
#include "screen/subsets.hpp"
#include "signals/directions.hpp"

namespace tpcm::detail {

/// The places from `first` up to `end`.
struct Stretch {
  Index first, end;

  Index size() const { return end - first; }
  bool holds(Index place) const { return first <= place && place < end; }
  Stretch widened(Index by) const { return {first - by, end + by}; }
  Stretch joined(const Stretch& other) const {
    return {std::min(first, other.first), std::max(end, other.end)};
  }
  Stretch within(const Stretch& other) const {
    return {std::max(first, other.first), std::min(end, other.end)};
  }
  Indices places() const { return consecutive(first, std::max<Index>(size(), 0)); }
};

/// How the places fall into chromosomes and bins.
struct GenomeLayout {
  Span<const Index> contig;              // for each place, ascending
  std::vector<Span<const Index>> edges;  // for each width: bin g holds the places edges[g] up to edges[g + 1]

  Stretch chromosome(Index place) const;
  Index bin_of(Index width, Index place) const;
  Stretch bin(Index width, Index number) const { return {edges[width][number], edges[width][number + 1]}; }
};

/// A joint fit of y to some variants: first the clear associations, and then any markers of a polygenic term.
struct FittedBackground {
  Panel panel;  // of those variants alone
  Span<const Index> places;
  Index n_clear;
  Span<const double> beta;
  Matrix<const double> inverse;  // of the penalised Gram matrix
};

/// What the columns of a locus are multiplied with, beside each other.
struct Targets {
  Targets(const Cohort& cohort, Vector y_residual);

  Vector residual;  // what the covariates and the rest of the genome leave of y
  Dense by_row;     // (basis + 1, rows): the covariates' basis and that, in the order that `scores` reads
};

/// The slope's and the bend's z of one hypothesis; NaN where there is none.
struct SlopeBendZ {
  double slope = NAN, bend = NAN;
  /// If its group holds other clear associations, half of the level goes to their joint test, which is
  /// one-sided.
  bool has_joint = false;
  double joint = NAN;

  /// Adds their tests, with `share` of the level that a learned direction leaves.
  void add_to(DirectionTests& tests, double share, bool has_learned, const LocusPolicy& policy) const;
};

class Genome {
 public:
  struct Inputs {
    Panel panel;
    GenomeLayout layout;
    Cohort cohort;
    FittedBackground background;
    Span<const double> marginal_strength;  // each place's -log10 p in the marginal scan
    bool has_learned;                      // whether a user's regressor takes a share of the level
    TestOptions options;
    LocusPolicy policy;
    /// For each row, what variants outside the panel explain of y. It is empty if there are none.
    Span<const double> offset = {};
  };
  Genome(Inputs inputs, const Context& context);

  /// With exactly the fit of the background that never saw the stretch, nor those further places.
  std::shared_ptr<const Targets> targets_without(const Stretch& stretch, const Indices& further,
                                                 const Context& context) const;
  /// Whether the background holds one of the places outside the stretch.
  bool background_holds(const Indices& places, const Stretch& outside) const;
  Indices clear_within(const Stretch& stretch) const;
  bool is_clear(Index place) const { return std::binary_search(clear.begin(), clear.end(), place); }
  /// The |z| that a clear association needs.
  double clear_score() const;
  /// Ascending. A proxy anywhere in the genome has about the lead's own marginal z.
  Indices similar_scores(Index place) const;

  /// For the files' samples: what the whole background leaves, with a variance of 1; and 0 outside the
  /// cohort.
  std::vector<float> scan_weights() const;

  const Inputs in;
  Indices clear;                         // the clear associations' places, ascending
  std::shared_ptr<const Targets> whole;  // with the whole background

 private:
  Vector residual_of(const Vector& beta, const Context& context) const;
  /// Each fit of the background needs its own, since the variants that it leaves out may have stood in for a
  /// curve.
  Vector without_curves(const Vector& left, const Context& context) const;

  Dense curves_;  // an orthonormal basis of the functions of the covariates that y goes with
  std::vector<double> marginal_z_;
  Indices by_marginal_z_, background_places_;
};

}  // namespace tpcm::detail
