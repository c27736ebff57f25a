#include "screen/families.hpp"

#include <map>
#include <queue>
#include <utility>

#include "genotypes/kinship.hpp"
#include "screen/subsets.hpp"
#include "stats/distributions.hpp"

namespace tpcm::detail {
namespace {

/// KING's bounds of kinship: between twins and first-degree relatives, and between those and second-degree
/// ones.
constexpr double kTwinKinship = M_SQRT1_2 / 2, kFirstDegreeKinship = M_SQRT1_2 / 4;

/// The kinship at the first `variants` that lies so many standard errors above strangers'. Those are taken
/// from the upper half alone, since people of different ancestry make a long lower tail.
double kinship_beyond_chance(const Packed& calls, Index variants, const StrangerPairs& strangers,
                             double standard_errors, const Context& context) {
  constexpr double kOneDeviationUp = 0.841;
  const Index n_pairs = strangers.first.size;
  std::vector<double> kinships =
      kinship_of_pairs(calls, variants, strangers.first, strangers.second, context);
  std::sort(kinships.begin(), kinships.end());
  const auto at_share = [&](double share) {
    const double rank = share * static_cast<double>(n_pairs - 1);
    const Index below = static_cast<Index>(rank), above = std::min(below + 1, n_pairs - 1);
    return kinships[below] + (rank - static_cast<double>(below)) * (kinships[above] - kinships[below]);
  };
  return at_share(0.5) + standard_errors * (at_share(kOneDeviationUp) - at_share(0.5));
}

/// How many samples each one seems related to, judged from `n_probed` of them.
double relatives_per_sample(const Packed& calls, Span<const Index> samples, Index n_probed,
                            double least_kinship, Context context) {
  context.progress = nullptr;
  Indices probed = evenly_spread(samples.size, n_probed);
  for (Index& position : probed) position = samples[position];
  const Index pairs = length(find_relatives(calls, probed, {0, 0, least_kinship}, context));
  return static_cast<double>(2 * pairs * samples.size) / static_cast<double>(length(probed) * length(probed));
}

}  // namespace

Indices join_families(const std::vector<Relatives>& pairs, Index n, Index largest_family) {
  Indices parent = consecutive(0, n), size(n, 1);
  const auto root_of = [&](Index i) {
    while (parent[i] != i) i = parent[i];
    return i;
  };
  std::vector<double> kinships;
  for (const Relatives& pair : pairs) kinships.push_back(pair.kinship);
  for (const Index k : largest(kinships, length(pairs))) {
    Index root = root_of(pairs[k].first), joined = root_of(pairs[k].second);
    if (root == joined || size[root] + size[joined] > largest_family) continue;
    // The larger family keeps its root, so that paths stay short; of two equal ones, the earlier.
    if (size[root] < size[joined] || (size[root] == size[joined] && joined < root)) std::swap(root, joined);
    parent[joined] = root;
    size[root] += size[joined];
  }
  for (Index i = 0; i < n; ++i) parent[i] = root_of(i);
  return parent;
}

Indices join_homes(const std::vector<Relatives>& pairs, Index n, double least_mean_kinship) {
  Indices parent = consecutive(0, n), size(n, 1);
  std::vector<std::map<Index, double>> kinship_sums(n);
  std::priority_queue<std::tuple<double, Index, Index>> closest;
  const auto mean_kinship = [&](Index a, Index b) {
    return kinship_sums[a][b] / static_cast<double>(size[a] * size[b]);
  };
  for (const Relatives& pair : pairs) {
    kinship_sums[pair.first][pair.second] = kinship_sums[pair.second][pair.first] = pair.kinship;
    closest.emplace(pair.kinship, pair.first, pair.second);
  }
  while (!closest.empty()) {
    auto [mean, home, joined] = closest.top();
    closest.pop();
    // An entry is out of date once either of its homes has grown.
    if (parent[home] != home || parent[joined] != joined || mean != mean_kinship(home, joined)) continue;
    if (mean < least_mean_kinship) break;
    if (size[home] < size[joined]) std::swap(home, joined);
    parent[joined] = home;
    size[home] += size[joined];
    for (const auto& [other, sum] : std::exchange(kinship_sums[joined], {})) {
      kinship_sums[other].erase(joined);
      if (other != home) kinship_sums[other][home] = kinship_sums[home][other] += sum;
    }
    for (const auto& link : kinship_sums[home])
      closest.emplace(mean_kinship(home, link.first), home, link.first);
  }
  for (Index& root : parent) {
    while (parent[root] != root) root = parent[root];
  }
  return parent;
}

FamilySearch find_families(const Packed& calls, Span<const Index> samples, const StrangerPairs& strangers,
                           bool is_one_chromosome, const ScreenPolicy& policy, const Context& context) {
  const Index n = samples.size, variants = calls.bytes.rows;
  FamilySearch search;
  search.labels = search.homes = consecutive(0, n);
  if (variants == 0 || n < 2) return search;
  require(strangers.first.size > 0, "the bounds of kinship need pairs of strangers");
  const auto beyond_chance = [&](Index first_variants, double standard_errors) {
    return kinship_beyond_chance(calls, first_variants, strangers, standard_errors, context);
  };
  const double errors = normal_score(std::log10(static_cast<double>(n) / (2 * policy.chance_pairs)));
  const double in_all = std::max(policy.least_kinship, beyond_chance(variants, errors));
  if (in_all > kTwinKinship) return search;
  search.was_possible = true;
  LeastKinship least{
      std::clamp(beyond_chance(kFirstKinshipLook, policy.first_look_errors), -1.0, kFirstDegreeKinship),
      std::clamp(beyond_chance(kSecondKinshipLook, policy.second_look_errors), -1.0, in_all), in_all};
  // In a biobank, many share a short stretch.
  search.is_crowded =
      is_one_chromosome && relatives_per_sample(calls, samples, strangers.first.size, in_all, context) >
                               static_cast<double>(policy.family_size);
  if (search.is_crowded) least = {kTwinKinship, kTwinKinship, kTwinKinship};
  search.least_kinship = least.in_all;
  std::vector<Relatives> pairs = find_relatives(calls, samples, least, context);
  for (const Relatives& pair : pairs) {
    if (pair.kinship > kTwinKinship) {
      ++search.twins;
    } else if (pair.kinship > kFirstDegreeKinship) {
      ++search.first_degree;
    } else {
      ++search.more_distant;
    }
  }
  search.pairs = pairs;
  search.labels = join_families(pairs, n, std::max(policy.family_size, n / policy.least_families));

  // Among the offspring of few founders, no one pair of siblings stands out from strangers, but a litter
  // does.
  if (in_all > kFirstDegreeKinship && !search.is_crowded && !pairs.empty() &&
      relatives_per_sample(calls, samples, strangers.first.size, kFirstDegreeKinship, context) <
          policy.first_degree_relatives) {
    const LeastKinship loose{policy.least_kinship, policy.least_kinship, kFirstDegreeKinship};
    pairs = find_relatives(calls, samples, loose, context);
  }
  const auto is_distant = [](const Relatives& pair) { return pair.kinship <= kFirstDegreeKinship; };
  pairs.erase(std::remove_if(pairs.begin(), pairs.end(), is_distant), pairs.end());
  search.homes = join_homes(pairs, n, policy.least_kinship);
  return search;
}

}  // namespace tpcm::detail
