#include "locus/choose_neighbours.hpp"

#include "stats/proxies.hpp"

namespace tpcm::detail {

Stretch search_window(const Genome& genome, const Stretch& tested, const std::vector<Stretch>& bins) {
  Stretch window = tested.widened(genome.in.policy.reach);
  for (const Stretch& bin : bins) window = window.joined(bin.widened(genome.in.policy.flank));
  return window.within(genome.in.layout.chromosome(tested.first));
}

Indices flanks_of(const Genome& genome, const Stretch& stretch, Index count) {
  const Stretch whole = stretch.widened(count).within(genome.in.layout.chromosome(stretch.first));
  return united(Stretch{whole.first, stretch.first}.places(), Stretch{stretch.end, whole.end}.places());
}

void Linked::add(const Indices& more, const double* correlations) {
  Linked both;
  for (Index a = 0, b = 0; a < length(places) || b < length(more);) {
    const bool is_known = b == length(more) || (a < length(places) && places[a] <= more[b]);
    both.places.push_back(is_known ? places[a] : more[b]);
    both.r.push_back(is_known ? r[a++] : correlations[b]);
    b += b < length(more) && more[b] == both.places.back();
  }
  *this = std::move(both);
}

Indices Linked::strongest(Index count, const std::function<bool(Index)>& is_outside) const {
  std::vector<double> sizes(r.size());
  for (Index k = 0; k < length(r); ++k) sizes[k] = is_outside(places[k]) ? r[k] : -1;
  Indices found = largest(sizes, count);
  while (!found.empty() && sizes[found.back()] < 0) found.pop_back();
  return found;
}

bool SharedWindow::grow_to_hold(const Stretch& stretch, Index lead) {
  const Stretch before = places, wanted = stretch.within(chromosome);
  if (wanted.first < places.first) places.first = wanted.first - (lead - leads.first);
  if (wanted.end > places.end) places.end = wanted.end + (leads.end - 1 - lead);
  places = places.within(chromosome);
  return places.size() > before.size();
}

std::vector<double> ClearProxies::largest_r_squared(const Stretch& stretch, Index lead) {
  const Indices others = without(genome_.clear_within(stretch), lead);
  std::vector<double> largest(stretch.size());
  if (others.empty()) return largest;
  if (window_.grow_to_hold(stretch, lead) || clear_.empty()) {
    clear_ = genome_.clear_within(window_.places);
    const Genome::Inputs& in = genome_.in;
    r_squared_ = Probes::of_variants(in.panel, in.cohort, clear_, in.policy, context_)
                     .abs_correlations(in.panel, window_.places.places())
                     .cwiseAbs2();
  }
  for (const Index place : others) {
    const Index k = std::lower_bound(clear_.begin(), clear_.end(), place) - clear_.begin();
    for (Index j = 0; j < stretch.size(); ++j)
      largest[j] = std::max(largest[j], r_squared_(stretch.first - window_.places.first + j, k));
    largest[place - stretch.first] = INFINITY;
  }
  return largest;
}

LeadNeighbours::LeadNeighbours(const Genome& of, Index place, std::vector<Stretch> its_bins, Linked linked,
                               const Probes& probes, Index probe)
    : genome(of),
      lead(place),
      bins(std::move(its_bins)),
      policy_(genome.in.policy),
      probes_(probes),
      probe_(probe),
      window_(search_window(genome, {lead, lead + 1}, bins)),
      linked_(std::move(linked)) {
  add_correlations(genome.similar_scores(lead));
  if (probes.are_thinned()) {
    // So that the choice does not hang on which samples were looked at, twice as many as it takes get all.
    Indices close = linked_.strongest(2 * policy_.correlated, [](Index) { return true; });
    for (const Stretch& bin : bins) {
      for (const Index k : linked_.strongest(2 * policy_.linked, [&](Index at) { return !bin.holds(at); }))
        close.push_back(k);
    }
    std::sort(close.begin(), close.end());
    close.erase(std::unique(close.begin(), close.end()), close.end());
    Indices at;
    for (const Index k : close) at.push_back(linked_.places[k]);
    const Dense exact = probes.exact_abs_correlations(genome.in.panel, at, probe);
    for (Index k = 0; k < length(close); ++k) linked_.r[close[k]] = exact(k);
  }
}

void LeadNeighbours::add_correlations(const Indices& places) {
  Indices fresh;
  std::set_difference(places.begin(), places.end(), linked_.places.begin(), linked_.places.end(),
                      std::back_inserter(fresh));
  linked_.add(fresh, probes_.abs_correlations(genome.in.panel, fresh, probe_).data());
}

bool LeadNeighbours::counts(Index k) const {
  const Index rows = genome.in.cohort.rows();
  const bool is_near = window_.holds(linked_.places[k]);
  return linked_.r[k] > (is_near ? policy_.least_correlation : genome.in.options.policy.close_proxy).at(rows);
}

Index LeadNeighbours::distance_to(Index place) const {
  return window_.holds(place) ? std::abs(place - lead) : Neighbour::kApart;
}

double LeadNeighbours::distant_r_squared() const {
  double distant = 0;
  const Indices closest = linked_.strongest(policy_.near_proxies, [](Index) { return true; });
  for (Index k = 0; k < length(linked_.r); ++k) {
    const double r2 = linked_.r[k] * linked_.r[k];
    const bool is_near = distance_to(linked_.places[k]) <= policy_.near_distance ||
                         (r2 >= policy_.least_r_squared && std::count(closest.begin(), closest.end(), k) > 0);
    if (!is_near && window_.holds(linked_.places[k]) && counts(k)) distant = std::max(distant, r2);
  }
  return distant;
}

void LeadNeighbours::widen(ClearProxies& clear_proxies) {
  const Stretch chromosome = genome.in.layout.chromosome(lead);
  const auto is_linked = [&](const Stretch& edge) {
    Index count = 0;
    for (Index k = 0; k < length(linked_.r); ++k) count += edge.holds(linked_.places[k]) && counts(k);
    return static_cast<double>(count) > policy_.linked_share * static_cast<double>(edge.size());
  };
  for (Index before = 0; before < window_.size();) {
    before = window_.size();
    const Index left = lead - window_.first, right = window_.end - lead;
    if (is_linked({window_.first, lead - left / 2})) window_.first -= left;
    if (is_linked({lead + right / 2, window_.end})) window_.end += right;
    window_ = window_.within(chromosome);
    add_correlations(window_.places());
  }
  other_r_squared_ = clear_proxies.largest_r_squared(window_, lead);
}

std::vector<SetReach> LeadNeighbours::near_reaches() const {
  std::vector<SetReach> found = growing_proxies(policy_.near_proxies, policy_.signals);
  for (Index distance = policy_.first_distance; distance <= policy_.near_distance; distance *= 2)
    found.push_back({policy_.near_proxies, distance});
  return found;
}

std::vector<SetReach> LeadNeighbours::reaches() const {
  std::vector<SetReach> found = near_reaches();
  const Index farthest =
      other_r_squared_.empty() ? 0 : std::max(lead - window_.first, window_.end - 1 - lead);
  for (SetReach wide = found.back(); wide.distance < farthest;) {
    wide = {2 * wide.proxies, std::max<Index>(2 * wide.distance, 1)};
    if (has_middle_sets_ || wide.distance >= farthest) found.push_back(wide);
  }
  return found;
}

std::vector<Neighbour> LeadNeighbours::in_window() const {
  std::vector<Neighbour> neighbours;
  for (Index k = 0; k < length(linked_.r) && !other_r_squared_.empty(); ++k) {
    const Index place = linked_.places[k];
    if (window_.holds(place))
      neighbours.push_back(
          {place, linked_.r[k] * linked_.r[k], other_r_squared_[place - window_.first], distance_to(place)});
  }
  return neighbours;
}

Indices LeadNeighbours::places() const {
  const Stretch chromosome = genome.in.layout.chromosome(lead);
  Indices chosen =
      Stretch{lead, lead + 1}.widened(policy_.near_distance + policy_.flank).within(window_).places();
  Linked counted;
  for (Index k = 0; k < length(linked_.r); ++k) {
    if (!counts(k)) continue;
    counted.places.push_back(linked_.places[k]);
    counted.r.push_back(linked_.r[k]);
  }
  const auto add_strongest = [&](Index count, const std::function<bool(Index)>& is_outside) {
    for (const Index k : counted.strongest(count, is_outside)) chosen.push_back(counted.places[k]);
  };
  const auto add_flanks = [&](const Stretch& stretch) {
    for (const Index place : flanks_of(genome, stretch, policy_.flank)) chosen.push_back(place);
  };
  add_strongest(policy_.correlated, [](Index) { return true; });
  for (const Stretch& bin : bins) {
    add_strongest(policy_.linked, [&](Index place) { return !bin.holds(place); });
    add_flanks(bin);
  }

  const std::vector<Neighbour> neighbours = in_window();
  for (const SetReach& reach : neighbours.empty() ? std::vector<SetReach>{} : reaches()) {
    if (reach.distance < policy_.near_distance) continue;
    add_flanks(Stretch{lead, lead + 1}.widened(reach.distance).within(window_).within(chromosome));
    for (const OtherLeads others : {OtherLeads::included, OtherLeads::excluded}) {
      Indices members =
          build_nested_sets(lead, neighbours, {reach}, policy_.least_r_squared, others, policy_.signals)
              .members;
      std::sort(members.begin(), members.end());
      add_strongest(policy_.linked,
                    [&](Index place) { return !std::binary_search(members.begin(), members.end(), place); });
    }
  }
  for (const Index place : genome.clear_within(window_)) chosen.push_back(place);
  std::sort(chosen.begin(), chosen.end());
  chosen.erase(std::unique(chosen.begin(), chosen.end()), chosen.end());
  return chosen;
}

NestedSets LeadNeighbours::sets(const Neighbourhood& near, OtherLeads others) const {
  return sets_of(reaches(), near, others);
}

NestedSets LeadNeighbours::near_sets(const Neighbourhood& near, OtherLeads others) const {
  return sets_of(near_reaches(), near, others);
}

NestedSets LeadNeighbours::sets_of(const std::vector<SetReach>& reaches, const Neighbourhood& near,
                                   OtherLeads others) const {
  std::vector<Neighbour> neighbours;
  for (const Neighbour& each : in_window()) {
    if (!std::binary_search(near.places.begin(), near.places.end(), each.variable))
      neighbours.push_back(each);
  }
  const Index column = near.column_of(lead);
  const Indices clear = near.columns_of(genome.clear);
  for (Index j = 0; j < near.size(); ++j) {
    Neighbour each{near.places[j], near.r_squared(j, column), 0, distance_to(near.places[j])};
    for (const Index other : clear) {
      if (other != column)
        each.other_r_squared =
            std::max(each.other_r_squared, other == j ? INFINITY : near.r_squared(j, other));
    }
    neighbours.push_back(each);
  }
  return build_nested_sets(lead, neighbours, reaches, policy_.least_r_squared, others, policy_.signals);
}

}  // namespace tpcm::detail
