// All tests at one lead: of its nested sets, of its bins, and of it and its closest proxies alone.
#pragma once

#include "locus/choose_neighbours.hpp"
#include "locus/contrast_tests.hpp"
#include "locus/records.hpp"

namespace tpcm::detail {

/// What the variants outside the widest near set leave of the lead, and its |z| by least squares.
struct NearSet {
  NearSet(const Neighbourhood& near, const LeadNeighbours& neighbours, OtherLeads others);

  double leftover, z;
};

class LeadLocus {
 public:
  /// Where least squares makes a clear association of a set, the sets between it and the widest add nothing.
  enum class SetsBetween { skipped, tested };

  LeadLocus(const Neighbourhood& near, const LeadNeighbours& neighbours, bool with_bends);

  void plan_spot_check();
  void plan(SetsBetween between);
  /// Of the planned slopes, by plain least squares.
  double largest_score() const { return largest_score_; }

  LeadTests test();
  /// Whether the tests bore least squares out, wherever that had others skipped. Relatives or rare cases can
  /// make it overstate.
  bool confirms_least_squares() const;

 private:
  /// Nested sets of places, with the lead's contrast in each.
  struct SetContrasts {
    NestedSets sets;
    std::vector<VariantContrast*> contrasts;
  };

  double score_of(const VariantContrast& contrast) const;
  VariantContrast* schedule(VariantContrast& contrast);
  VariantContrast* schedule_jointly(const Indices& group);
  /// Of the sets that leave more of the lead than a smaller one, those whose tests could change the signal.
  SetContrasts schedule_sets(NestedSets sets, SetsBetween between);
  bool may_rely_on(const VariantContrast& contrast, SetsBetween between) const;
  Index selection_factor_of(const VariantContrast& contrast) const;
  /// By least squares, whether narrowing to it would fail at any level.
  bool is_too_weak(const VariantContrast& contrast, const VariantContrast& widest) const;
  GroupScores group_scores(const VariantContrast& contrast) const;
  std::vector<SetDirections> directions_of(const SetContrasts& sets) const;

  const Neighbourhood& near_;
  bool with_bends_;
  const LeadNeighbours& neighbours_;
  const Genome& genome_;
  const LocusPolicy& policy_;
  Index lead_;
  Indices others_;  // the columns of the other clear associations
  Vector scores_;   // each column's z, given those
  ContrastTests tests_;

  std::vector<VariantContrast*> alone_, bins_;
  std::vector<const VariantContrast*> relied_on_;  // those for whose sake others were skipped
  SetContrasts distinct_, fallback_;
  VariantContrast* region_ = nullptr;
  Index region_size_ = 0;
  double largest_score_ = 0;
};

}  // namespace tpcm::detail
