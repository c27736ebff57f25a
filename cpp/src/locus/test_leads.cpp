// Takes a batch of leads from a first look, through their neighbourhoods, to their tests.
#include "locus/lead_locus.hpp"
#include "locus/leads.hpp"
#include "stats/cholesky.hpp"
#include "stats/distributions.hpp"
#include "stats/proxies.hpp"

namespace tpcm::detail {
namespace {

/// The |z| of each lead's slope and bend, given the clear associations nearby.
std::vector<SlopeBendZ> first_look(const Genome& genome, const Indices& leads, const Indices& nearby,
                                   const std::shared_ptr<const Targets>& targets, const Context& context) {
  const Neighbourhood plain(genome, united(nearby, leads), targets, Neighbourhood::Gaps::at_means, nullptr,
                            context);
  const Neighbourhood near(plain, plain.columns_of(leads));
  std::vector<SlopeBendZ> found;
  for (Index k = 0; k < length(leads); ++k) {
    Indices given = plain.columns_of(without(nearby, leads[k]));
    double along[2] = {};
    const Index columns[] = {plain.column_of(leads[k]), plain.size() + k};
    for (int t = 0; t < 2; ++t) {
      const Vector weights = near.contrast(columns[t], given);
      const double squares = weights.dot(near.gram * weights);
      if (squares > kDetermined * static_cast<double>(near.rows()))
        along[t] = weights.dot(near.with_y) / std::sqrt(squares);
      given.push_back(columns[t]);
    }
    const double total = targets->residual.squaredNorm(),
                 left = total - Vector(near.slopes(given, near.with_y)).dot(near.with_y);
    const double noise =
        std::sqrt(std::max({left, 1e-30 * total, 1e-300}) / static_cast<double>(near.rows()));
    found.push_back({std::abs(along[0]) / noise, std::abs(along[1]) / noise});
  }
  return found;
}

/// What the leads of a batch share.
class LeadBatch {
 public:
  LeadBatch(const Genome& genome, const SharedWindow& window, const Context& context)
      : clear_proxies(genome, window, context), genome_(genome), window_(window), context_(context) {
    leave_out_window();
  }

  /// It lasts until the next is read.
  const Neighbourhood& read(const LeadNeighbours& neighbours) {
    const Stretch with_flanks = neighbours.window().widened(genome_.in.policy.flank);
    if (window_.grow_to_hold(with_flanks, neighbours.lead)) leave_out_window();
    const Indices places = united(neighbours.places(), nearby);
    const auto with = genome_.background_holds(places, window_.places)
                          ? genome_.targets_without(window_.places, places, context_)
                          : targets;
    last_ = std::make_unique<Neighbourhood>(genome_, places, with, Neighbourhood::Gaps::imputed, last_.get(),
                                            context_);
    return *last_;
  }

  Indices nearby;  // the clear associations in the window
  std::shared_ptr<const Targets> targets;
  ClearProxies clear_proxies;

 private:
  void leave_out_window() {
    nearby = genome_.clear_within(window_.places);
    targets = genome_.targets_without(window_.places, {}, context_);
  }

  const Genome& genome_;
  SharedWindow window_;
  const Context& context_;
  std::unique_ptr<Neighbourhood> last_;
};

/// Widens the lead's sets if that could leave clearly more of it, and reads their neighbourhood. It lacks the
/// middle sets if least squares makes a clear association of a near one.
const Neighbourhood& read_sets(LeadBatch& batch, LeadNeighbours& neighbours, double lead_z) {
  const Genome& genome = neighbours.genome;
  const double distant = neighbours.distant_r_squared();
  if (distant <= genome.in.policy.widening_r_squared) {
    const Neighbourhood& near = batch.read(neighbours);
    const double leftover = NearSet(near, neighbours, OtherLeads::included).leftover;
    if (leftover * genome.in.policy.signals.least_leftover_ratio >= 1) return near;
  }
  neighbours.widen(batch.clear_proxies);
  if (lead_z * std::sqrt(std::max(1 - distant, 0.0)) > genome.clear_score()) {
    const Neighbourhood& near = batch.read(neighbours);
    if (NearSet(near, neighbours, OtherLeads::excluded).z > genome.clear_score()) return near;
  }
  neighbours.add_middle_sets();
  return batch.read(neighbours);
}

LeadTests spot_check(LeadBatch& batch, const LeadNeighbours& neighbours, bool with_bends) {
  LeadLocus locus(batch.read(neighbours), neighbours, with_bends);
  locus.plan_spot_check();
  LeadTests found = locus.test();
  found.is_spot_check = true;
  return found;
}

LeadTests test_lead(LeadBatch& batch, LeadNeighbours& neighbours, const SlopeBendZ& promise,
                    const SlopeBendZ& least) {
  const Genome& genome = neighbours.genome;
  const bool with_bends = promise.bend > genome.in.policy.least_bend;
  LeadLocus locus(read_sets(batch, neighbours, promise.slope), neighbours, with_bends);
  locus.plan(LeadLocus::SetsBetween::skipped);
  // A weak lead often owes its score to neighbours, which every test is given.
  if (!genome.is_clear(neighbours.lead) && promise.bend < least.bend && locus.largest_score() < least.slope)
    return {neighbours.lead};
  LeadTests found = locus.test();
  if (locus.confirms_least_squares()) return found;

  neighbours.add_middle_sets();
  LeadLocus whole(batch.read(neighbours), neighbours, with_bends);
  whole.plan(LeadLocus::SetsBetween::tested);
  return whole.test();
}

}  // namespace

std::vector<LeadTests> test_leads(const Genome& genome, const Indices& leads, bool are_spot_checks,
                                  const Context& context) {
  const Genome::Inputs& in = genome.in;
  require_ascending(leads, in.panel.size(), "the leads");
  require(!leads.empty() && in.layout.contig[leads.front()] == in.layout.contig[leads.back()],
          "a batch needs leads of one chromosome");
  std::vector<std::vector<Stretch>> bins(leads.size());
  Stretch window{leads.front(), leads.back() + 1};
  std::vector<LeadTests> found;
  for (Index k = 0; k < length(leads); ++k) {
    for (Index w = 0; w < length(in.layout.edges) && !are_spot_checks; ++w)
      bins[k].push_back(in.layout.bin(w, in.layout.bin_of(w, leads[k])));
    window = window.joined(search_window(genome, {leads[k], leads[k] + 1}, bins[k]));
    found.push_back({leads[k]});
  }
  const Stretch chromosome = in.layout.chromosome(leads.front());
  window = window.widened(in.policy.flank).within(chromosome);
  LeadBatch batch(genome, {window, {leads.front(), leads.back() + 1}, chromosome}, context);
  const std::vector<SlopeBendZ> promises = first_look(genome, leads, batch.nearby, batch.targets, context);
  const SlopeBendZ least = least_lead_scores(in.panel.size(), length(genome.clear), in.policy);
  Indices kept, kept_places;
  for (Index k = 0; k < length(leads); ++k) {
    if (!are_spot_checks && promises[k].slope < least.slope && promises[k].bend < least.bend) continue;
    kept.push_back(k);
    kept_places.push_back(leads[k]);
  }
  if (kept.empty()) return found;

  const Probes probes = Probes::of_variants(in.panel, in.cohort, kept_places, in.policy, context);
  const Indices in_window = window.places();
  const Dense with_window = probes.abs_correlations(in.panel, in_window);
  const Dense with_clear =
      probes.abs_correlations(in.background.panel, consecutive(0, in.background.n_clear));
  for (Index probe = 0; probe < length(kept); ++probe) {
    const Index k = kept[probe];
    std::vector<double> of_clear(genome.clear.size());
    for (Index c = 0; c < length(of_clear); ++c)
      of_clear[std::lower_bound(genome.clear.begin(), genome.clear.end(), in.background.places[c]) -
               genome.clear.begin()] = with_clear(c, probe);
    Linked linked{in_window, {&with_window(0, probe), &with_window(0, probe) + window.size()}};
    linked.add(genome.clear, of_clear.data());
    LeadNeighbours neighbours(genome, leads[k], bins[k], std::move(linked), probes, probe);
    found[k] = are_spot_checks ? spot_check(batch, neighbours, promises[k].bend > in.policy.least_bend)
                               : test_lead(batch, neighbours, promises[k], least);
  }
  return found;
}

}  // namespace tpcm::detail
