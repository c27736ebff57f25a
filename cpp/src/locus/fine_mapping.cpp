#include "locus/fine_mapping.hpp"

#include <optional>

#include "locus/choose_neighbours.hpp"
#include "screen/cross_products.hpp"
#include "screen/family_effect.hpp"
#include "stats/cholesky.hpp"
#include "stats/proxies.hpp"

namespace tpcm::detail {
namespace {

struct CandidatePlaces {
  Stretch window;
  Indices closest_first;
  Indices given;  // ascending: the window's clear associations that are no candidates
  Indices owned;  // ascending: the signal's members, and the proxies of the associations that it takes in
};

bool is_member(const Signal& signal, Index place) {
  return std::binary_search(signal.members.begin(), signal.members.end(), place);
}

/// The signal that holds a place; else the first that is no further from it than the signal has members.
const Signal* signal_at(const std::vector<Signal>& signals, Index place) {
  const Signal* around = nullptr;
  for (const Signal& signal : signals) {
    const Index margin = length(signal.members) - 1;
    if (place < signal.members.front() - margin || place > signal.members.back() + margin) continue;
    if (is_member(signal, place)) return &signal;
    around = around ? around : &signal;
  }
  return around;
}

CandidatePlaces find_candidates(const Genome& genome, const std::vector<Signal>& signals,
                                const Signal& signal, const Context& context) {
  const Genome::Inputs& in = genome.in;
  const FineMappingPolicy& policy = in.policy.fine_mapping;
  const Stretch chromosome = in.layout.chromosome(signal.lead);
  const Stretch span = Stretch{signal.members.front(), signal.members.back() + 1}.within(chromosome);
  CandidatePlaces found{search_window(genome, {signal.lead, signal.lead + 1}, {span}), {}, {}, {}};
  const Indices places = united(found.window.places(), signal.members);
  // A wide signal can hold several clear associations, and keep others nearby from having one of their own.
  Indices leads{signal.lead};
  for (const Index place : places) {
    if (place != signal.lead && genome.is_clear(place) && signal_at(signals, place) == &signal)
      leads.push_back(place);
  }
  const Dense r =
      Probes::of_variants(in.panel, in.cohort, leads, in.policy, context).abs_correlations(in.panel, places);
  std::vector<double> priority;
  for (Index k = 0; k < length(places); ++k) {
    Index closest;
    const double r2 = r.row(k).cwiseAbs2().maxCoeff(&closest);
    const bool is_clear = genome.is_clear(places[k]), is_held = is_member(signal, places[k]);
    const bool is_candidate = r2 > policy.least_r_squared || is_held;
    // The clear associations come first, since each is an effect of the fit.
    priority.push_back(places[k] == signal.lead ? 4 : is_candidate ? 1 + is_clear + r2 : 0);
    if (is_clear && !is_candidate) found.given.push_back(places[k]);
    if (is_held || (r2 > policy.tagging_r_squared && !is_member(signal, leads[closest])))
      found.owned.push_back(places[k]);
  }
  for (const Index k : largest(priority, policy.max_candidates)) {
    if (priority[k] > 0) found.closest_first.push_back(places[k]);
  }
  return found;
}

/// Whether heterozygotes lie off the line at one of the columns, in what `left` holds of y.
bool shows_dominance(const Neighbourhood& near, const Indices& columns, const Vector& left) {
  const Neighbourhood bent(near, columns);
  const double noise = left.norm() / std::sqrt(static_cast<double>(near.rows()));
  Dense sums(length(columns), 3);
  near.x->bend_sums(columns, {left.data(), left.size()}, view_of(sums), near.context);
  for (Index k = 0; k < length(columns); ++k) {
    const Index j = columns[k], bend = near.size() + k;
    const double squares = bent.gram(bend, bend) - std::pow(bent.gram(bend, j), 2) / bent.gram(j, j);
    if (squares > 1 && std::abs(sums(k, 2)) > near.genome.in.policy.least_bend * noise * std::sqrt(squares))
      return true;
  }
  return false;
}

/// The products of the columns and then of y, once the effect that a family shares is taken out.
Dense products_within_families(const Neighbourhood& near, const FamilyEffect& families) {
  constexpr Index kDecodedAtOnce = 16;
  const Index m = near.size();
  Dense products(m + 1, m + 1);
  products << near.gram, near.with_y, near.with_y.transpose(), near.targets->residual.squaredNorm();
  if (families.share() == 0) return products;
  Dense sums(families.count(), m + 1);
  for (Index first = 0; first < m; first += kDecodedAtOnce) {
    Dense values(near.rows(), std::min(kDecodedAtOnce, m - first));
    near.x->columns(consecutive(first, values.cols()), true, view_of(values), near.context);
    sums.middleCols(first, values.cols()) = families.weighted_sums(values);
  }
  sums.leftCols(m) -=
      product(families.weighted_sums(near.genome.in.cohort.basis), near.on_covariates, near.context);
  sums.col(m) = families.weighted_sums(near.targets->residual);
  return products - gram_matrix(sums, near.context);
}

/// What the given columns leave of the others.
void partial_out(Dense& products, const Indices& given, const Context& context) {
  if (given.empty()) return;
  const Dense with_given = submatrix(products, given, consecutive(0, products.cols()));
  products -=
      gram_matrix(Cholesky(submatrix(products, given, given), context).solve_lower(with_given), context);
}

/// A count x, plus a multiple of its heterozygosity x (2 - x).
struct AlleleCoding {
  Index column, bend;
  double of_count, of_bend, prior;
};

/// Additive; and for the bent columns dominant, recessive and heterozygous too.
std::vector<AlleleCoding> allele_codings(const Indices& columns, const Indices& bent, Index first_bend,
                                         const FineMappingPolicy& policy) {
  std::vector<AlleleCoding> codings;
  for (Index k = 0; k < length(columns); ++k) {
    const Index j = columns[k];
    codings.push_back({j, j, 1, 0, bent.empty() ? 1 : 1 - policy.curved_share});
    if (k >= length(bent)) continue;
    for (const auto& [of_count, of_bend] : {std::pair(1, 1), std::pair(1, -1), std::pair(0, 1)})
      codings.push_back({j, first_bend + k, 1.0 * of_count, 1.0 * of_bend, policy.curved_share / 3});
  }
  return codings;
}

CandidateFeatures candidates_of(const Neighbourhood& near, const Dense& products,
                                const std::vector<AlleleCoding>& codings) {
  const Index count = length(codings), y = products.cols() - 1;
  Dense with_all(products.rows(), count);
  for (Index f = 0; f < count; ++f) {
    const AlleleCoding& c = codings[f];
    with_all.col(f) = c.of_count * products.col(c.column) + c.of_bend * products.col(c.bend);
  }
  CandidateFeatures found{
      {Dense(count, count), with_all.row(y), products(y, y), 0, Vector(count), 0}, {}, {}};
  FeatureProducts& sums = found.sums;
  Vector scales(count);
  for (Index f = 0; f < count; ++f) {
    const AlleleCoding& c = codings[f];
    sums.gram.row(f) = c.of_count * with_all.row(c.column) + c.of_bend * with_all.row(c.bend);
    // A recessive coding of a variant with no rare homozygote is zero.
    const bool varies = sums.gram(f, f) > kDetermined * near.gram(c.column, c.column);
    scales[f] = varies ? 1 / std::sqrt(sums.gram(f, f)) : 0;
    sums.priors[f] = varies * c.prior;
    found.variable.push_back(near.places[c.column]);
    found.is_curved.push_back(c.of_bend != 0);
  }
  sums.gram = scales.asDiagonal() * sums.gram * scales.asDiagonal();
  sums.with_y.array() *= scales.array();
  return found;
}

}  // namespace

SignalEffects fine_map_signal(const Genome& genome, const std::vector<Signal>& signals, Index number,
                              const Context& context) {
  require(0 <= number && number < length(signals), "there is no signal ", number);
  const Signal& signal = signals[number];
  require_ascending(signal.members, genome.in.panel.size(), "a signal's members");
  for (const Signal& each : signals) require(is_member(each, each.lead), "a signal must hold its lead");
  const Cohort& cohort = genome.in.cohort;
  const FineMappingPolicy& policy = genome.in.policy.fine_mapping;
  const CandidatePlaces chosen = find_candidates(genome, signals, signal, context);
  Indices places = chosen.closest_first;
  std::sort(places.begin(), places.end());
  places = united(places, chosen.given);
  const Neighbourhood plain(genome, places, genome.targets_without(chosen.window, places, context),
                            Neighbourhood::Gaps::imputed, nullptr, context);

  const Index lead = plain.column_of(signal.lead);
  const Indices given = plain.columns_of(chosen.given),
                fitted = united(plain.columns_of(genome.clear), {lead});
  Indices outside;
  for (const Index j : fitted) {
    if (!is_member(signal, plain.places[j])) outside.push_back(j);
  }
  Dense weights = Dense::Zero(plain.size(), 3);
  weights(lead, 0) = 1;
  weights.col(2) = plain.contrast(lead, outside);
  weights.col(1) = plain.slopes(fitted, plain.with_y);
  const Dense combined = plain.combine(weights);
  const Vector left = plain.targets->residual - combined.col(1);

  Indices columns, bent;
  for (const Index place : chosen.closest_first) columns.push_back(plain.column_of(place));
  if (signal.driver == Driver::bend || shows_dominance(plain, {lead}, left))
    bent.assign(columns.begin(), columns.begin() + std::min(policy.curved_candidates, length(columns)));
  std::optional<Neighbourhood> with_bends;
  const Neighbourhood& near = bent.empty() ? plain : with_bends.emplace(plain, bent);

  const FamilyEffect families = FamilyEffect::by_moments(cohort.response.row_groups, left);
  Dense products = products_within_families(near, families);
  partial_out(products, given, context);
  CandidateFeatures candidates =
      candidates_of(near, products, allele_codings(columns, bent, plain.size(), policy));
  candidates.sums.freedom = static_cast<double>(cohort.rows() - cohort.basis.cols() - length(given));
  candidates.sums.other_variables =
      static_cast<double>(std::max<Index>(chosen.window.size() - length(columns), 0));
  candidates.sums.inflation =
      score_inflation(families.whitened(combined.col(0)), families.whitened(left), cohort.response);

  // Only the signals nearby can hold a candidate.
  std::vector<Signal> nearby{signal};
  nearby[0].members = chosen.owned;
  for (const Signal& other : signals) {
    if (&other != &signal && other.members.front() <= places.back() && places.front() <= other.members.back())
      nearby.push_back(other);
  }
  SignalEffects found = map_signals(candidates, length(fitted) - length(given), nearby, policy, context)[0];
  for (CredibleSet& set : found.sets) set.signal = number;
  if (plain.leftover(weights.col(2), plain.gram(lead, lead)) > 0) {
    const double squares = combined.col(2).squaredNorm(),
                 noise = left.squaredNorm() / candidates.sums.freedom;
    found.lead_slope = weights.col(2).dot(plain.with_y) / squares;
    found.lead_error = std::sqrt(noise / squares * score_inflation(combined.col(2), left, cohort.response));
  }
  return found;
}

}  // namespace tpcm::detail
