#include "locus/leads.hpp"
#include "locus/probes.hpp"
#include "signals/nested_sets.hpp"
#include "stats/distributions.hpp"
#include "tpcm/scan.hpp"

namespace tpcm::detail {
namespace {

/// (variants, 3) by rows: what each call weighs in the z of the heterozygotes' distance from a line.
std::vector<double> bend_contrasts(const Packed& calls, Span<const Index> samples, const LocusPolicy& policy,
                                   const Context& context) {
  const Index count = calls.bytes.rows;
  Indices counts(4 * count);
  count_genotypes(calls, samples, row_major(counts.data(), count, 4), context);
  std::vector<double> table(3 * count);
  for (Index j = 0; j < count; ++j) {
    const Index* carriers = &counts[4 * j];
    if (*std::min_element(carriers, carriers + 3) < std::max<Index>(policy.bend_carriers, 1)) continue;
    double squares = 0;
    for (int call = 0; call < 3; ++call) {
      const double weight = call == 1 ? 2 : -1;
      table[3 * j + call] = weight / static_cast<double>(carriers[call]);
      squares += weight * table[3 * j + call];
    }
    for (int call = 0; call < 3; ++call) table[3 * j + call] /= std::sqrt(squares);
  }
  return table;
}

}  // namespace

SlopeBendZ least_lead_scores(Index variants, Index n_clear, const LocusPolicy& policy) {
  const double count = policy.chance_leads + policy.chance_leads_per_cause * static_cast<double>(n_clear);
  return {std::max(chance_score(count, variants), policy.least_score),
          std::max(chance_score(count * policy.bend_share / (1 - policy.bend_share), variants),
                   policy.least_score)};
}

Dense score_variants(const Panel& panel, Span<const Index> samples, Matrix<const float> residuals,
                     const LocusPolicy& policy, const Context& context) {
  const Indices all = consecutive(0, panel.size());
  const Stored stored = panel.read(all);
  const Dense slopes =
      panel.scores(stored, all, residuals, context) / std::sqrt(static_cast<double>(samples.size));
  Packed calls = stored.calls;
  std::vector<std::uint8_t> rounded;
  if (panel.has_dosages) {
    const Index bytes = ceil_div(panel.n_samples, 4);
    rounded.resize(panel.size() * bytes);
    pack_dosages(stored.dosages, row_major(rounded.data(), panel.size(), bytes), context);
    calls = {row_major(rounded.data(), panel.size(), bytes), panel.n_samples};
  }
  const std::vector<double> table = bend_contrasts(calls, samples, policy, context);
  Dense scores(panel.size(), 2 * residuals.rows);
  for (Index t = 0; t < residuals.rows; ++t) {
    scores.col(2 * t) = slopes.col(t);
    table_scores(calls, row_major(table.data(), panel.size(), 3), {&residuals(t, 0), residuals.cols},
                 {&scores(0, 2 * t + 1), panel.size()}, context);
  }
  // Rounded, so that copies tie.
  for (double& z : Span<double>(scores.data(), scores.size())) z = std::nearbyint(1e4 * z) / 1e4;
  return scores;
}

Indices choose_leads(const Genome& genome, Index contig, Span<const Index> active,
                     Matrix<const double> scores, const Context& context) {
  const Genome::Inputs& in = genome.in;
  require_shape(scores, in.panel.size(), 2, "the scores");
  require_indices(active, in.panel.size(), "the lasso's variants");
  const SlopeBendZ least = least_lead_scores(in.panel.size(), length(genome.clear), in.policy);
  Indices others;
  std::vector<double> sizes;
  for (Index place = 0; place < in.panel.size(); ++place) {
    const double slope = std::abs(scores(place, 0)), bend = std::abs(scores(place, 1));
    const bool is_promising =
        slope > least.slope || bend > least.bend || std::binary_search(active.begin(), active.end(), place);
    if (!is_promising || genome.is_clear(place)) continue;
    others.push_back(place);
    sizes.push_back(std::max(slope, bend));
  }
  Indices queue;
  const auto enqueue = [&](Index place) {
    if (in.layout.contig[place] == contig) queue.push_back(place);
  };
  for (const Index place : genome.clear) enqueue(place);
  const Index n_clear = length(queue);
  for (const Index k : largest(sizes, in.policy.max_leads)) enqueue(others[k]);

  Indices leads = clump(queue, n_clear, in.policy.signals, [&](Index lead, const Indices& waiting) {
    const auto is_in_reach = [&](Index place) { return std::abs(place - lead) <= in.policy.reach; };
    Indices in_reach;
    std::copy_if(waiting.begin(), waiting.end(), std::back_inserter(in_reach), is_in_reach);
    std::vector<double> r2(waiting.size());
    if (in_reach.empty()) return r2;
    const Dense r = Probes::of_variants(in.panel, in.cohort, {lead}, in.policy, context)
                        .abs_correlations(in.panel, in_reach);
    for (Index k = 0, next = 0; k < length(waiting); ++k)
      r2[k] = is_in_reach(waiting[k]) ? std::pow(r(next++), 2) : 0;
    return r2;
  });
  std::sort(leads.begin(), leads.end());
  return leads;
}

}  // namespace tpcm::detail
