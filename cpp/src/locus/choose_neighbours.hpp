// Chooses the variants that a lead's law is given, and builds its nested sets from them.
#pragma once

#include "locus/neighbourhood.hpp"
#include "locus/probes.hpp"
#include "signals/nested_sets.hpp"

namespace tpcm::detail {

/// The places that are searched for the proxies of a stretch: all in reach of it, or just beyond its bins.
Stretch search_window(const Genome& genome, const Stretch& tested, const std::vector<Stretch>& bins);

/// Some places, ascending, and each one's absolute correlation with a lead.
struct Linked {
  Indices places;
  std::vector<double> r;

  /// Those that it holds already keep their correlations.
  void add(const Indices& more, const double* correlations);
  /// The indices of the most correlated of those that `is_outside` accepts.
  Indices strongest(Index count, const std::function<bool(Index place)>& is_outside) const;
};

/// Ascending: the nearest on each side of a stretch of one chromosome.
Indices flanks_of(const Genome& genome, const Stretch& stretch, Index count);

class LeadNeighbours {
 public:
  /// The lead is the probe of that number. `linked` holds its window and the clear associations.
  LeadNeighbours(const Genome& genome, Index lead, std::vector<Stretch> bins, Linked linked,
                 const Probes& probes, Index probe, const Context& context);

  /// From then on the sets reach as far as the lead's linkage does, to the whole chromosome if need be.
  void widen();
  bool is_widened() const { return !other_r_squared_.empty(); }
  /// Whether a variant beyond the near sets is linked closely enough that wider sets are likely to help.
  bool has_distant_proxy() const;

  /// Ascending: the nearest, the most correlated, and those that say most from outside each wide set and bin.
  Indices places() const;
  /// Of places. Correlations come from the neighbourhood where it has them.
  NestedSets sets(const Neighbourhood& near, OtherLeads others) const;

  const Index lead;
  const std::vector<Stretch> bins;

 private:
  void add_correlations(const Indices& places);
  /// Those beyond the window count if they are close proxies, as a copy on another chromosome is.
  bool counts(Index k) const;
  Index distance_to(Index place) const;
  std::vector<SetReach> reaches() const;
  std::vector<Neighbour> in_window() const;

  const Genome& genome_;
  const LocusPolicy& policy_;
  const Probes& probes_;
  Index probe_;
  const Context& context_;
  Stretch window_;
  Linked linked_;
  std::vector<double> other_r_squared_;  // once widened: for each place of the window, as a Neighbour's
};

}  // namespace tpcm::detail
