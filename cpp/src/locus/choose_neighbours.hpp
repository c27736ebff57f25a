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

/// The places that the leads of a batch share their passes over.
struct SharedWindow {
  /// Grows until it holds a stretch around one lead, and as much around the others. False if it did already.
  bool grow_to_hold(const Stretch& stretch, Index lead);

  Stretch places, leads, chromosome;
};

/// The r^2 of the clear associations in a window with all of its places, which neighbouring leads share.
class ClearProxies {
 public:
  /// Nothing is computed until it is asked for.
  ClearProxies(const Genome& genome, const SharedWindow& window, const Context& context)
      : genome_(genome), context_(context), window_(window) {}

  /// For each place of a stretch, the largest with one in it other than the lead; infinite if it is one.
  std::vector<double> largest_r_squared(const Stretch& stretch, Index lead);

 private:
  const Genome& genome_;
  const Context& context_;
  SharedWindow window_;
  Indices clear_;
  Dense r_squared_;  // (window, clear)
};

/// A lead's sets are near, or else wide. Of those, all but the widest are middle sets.
class LeadNeighbours {
 public:
  /// The lead is the probe of that number. `linked` holds its window and the clear associations.
  LeadNeighbours(const Genome& of, Index lead, std::vector<Stretch> bins, Linked linked, const Probes& probes,
                 Index probe);

  /// Adds a set that reaches as far as the lead's linkage does, to the whole chromosome if need be.
  void widen(ClearProxies& clear_proxies);
  /// Adds those between the near sets and that one, if there is one. Their neighbours join every law, which
  /// guards against weak causes far off, and takes about a twelfth from a near set's z.
  void add_middle_sets() { has_middle_sets_ = true; }
  const Stretch& window() const { return window_; }
  bool lacks_middle_sets() const { return !other_r_squared_.empty() && !has_middle_sets_; }
  /// The largest r^2 with a variant of the window that lies outside the near sets.
  double distant_r_squared() const;

  /// Ascending: the nearest, the most correlated, and those that say most from outside each wide set and bin.
  Indices places() const;
  /// Of places. Correlations come from the neighbourhood where it has them.
  NestedSets sets(const Neighbourhood& near, OtherLeads others) const;
  NestedSets near_sets(const Neighbourhood& near, OtherLeads others) const;

  const Genome& genome;
  const Index lead;
  const std::vector<Stretch> bins;

 private:
  void add_correlations(const Indices& places);
  /// Those beyond the window count if they are close proxies, as a copy on another chromosome is.
  bool counts(Index k) const;
  Index distance_to(Index place) const;
  std::vector<SetReach> near_reaches() const;
  std::vector<SetReach> reaches() const;
  NestedSets sets_of(const std::vector<SetReach>& reaches, const Neighbourhood& near,
                     OtherLeads others) const;
  std::vector<Neighbour> in_window() const;

  const LocusPolicy& policy_;
  const Probes& probes_;
  Index probe_;
  Stretch window_;
  Linked linked_;
  std::vector<double> other_r_squared_;  // once widened: for each place of the window, as a Neighbour's
  bool has_middle_sets_ = false;
};

}  // namespace tpcm::detail
