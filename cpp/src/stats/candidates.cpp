#include "stats/candidates.hpp"

#include <map>
#include <numeric>

namespace tpcm::detail {
namespace {

using Pair = std::pair<Index, Index>;  // of columns, ascending

/// What a column's values say about the functions of it that are worth offering.
enum class Coding {
  measured,  // numbers of any kind
  coded,     // 0, 1 and 2
  genotype   // such codes, in a wide X that holds nothing else
};

Index sampling_step(const Table& table, const Policy& policy) {
  return std::max<Index>(1, table.rows / std::max<Index>(policy.sampled_rows, 1));
}

std::vector<Coding> codings(const Table& table, const Policy& policy) {
  std::vector<Coding> found;
  Index in_x = 0, coded_in_x = 0;
  for (const Column& column : table.columns) {
    double codes = 0, seen = 0;
    for (Index i = 0; i < table.rows; i += sampling_step(table, policy)) {
      codes += column[i] == 0 || column[i] == 1 || column[i] == 2 || std::isnan(column[i]);
      seen += 1;
    }
    found.push_back(codes / seen < policy.code_share ? Coding::measured : Coding::coded);
    in_x += column.variable != kCovariate;
    coded_in_x += column.variable != kCovariate && found.back() == Coding::coded;
  }
  if (!policy.spare_genotypes || in_x <= policy.max_paired || coded_in_x < in_x) return found;
  for (Index c = 0; c < table.width(); ++c) {
    if (table.columns[c].variable != kCovariate) found[c] = Coding::genotype;
  }
  return found;
}

/// Any function of an indicator is linear in it.
bool is_indicator(const Column& column) {
  Vector filled(padded(column.values.rows));
  column.fill(filled);
  return std::all_of(filled.begin(), filled.end(), [](double v) { return v == 0 || v == 1; });
}

/// The columns whose distance from their mean goes with a group's, as a product's goes with its factors'.
std::vector<Indices> scale_proxies(const Offer& offer, const Policy& policy, const Context& context) {
  const Table& table = offer.table;
  Dense distances(table.standard.rows(), table.width());
  parallel_for(context, table.width(), [&](Index c, int) {
    distances.col(c) = table.standard.col(c).cwiseAbs();
    standardise(distances.col(c), table.rows);
  });
  std::vector<Indices> found;
  for (const Proxies& proxies : find_proxies(distances, offer.groups, policy.max_scale_proxies, context)) {
    found.push_back(proxies.above(policy.scale_proxy.at(table.rows), policy.max_scale_proxies));
  }
  return found;
}

/// All pairs of `columns`, except that a genotype is multiplied only with a measured column.
std::vector<Pair> pairs_among(Indices columns, const std::vector<Coding>& coding) {
  std::sort(columns.begin(), columns.end());
  std::vector<Pair> pairs;
  for (Index i = 0; i < length(columns); ++i) {
    for (Index j = i + 1; j < length(columns); ++j) {
      const Coding a = coding[columns[i]], b = coding[columns[j]];
      const bool measured = a == Coding::measured || b == Coding::measured;
      const bool genotype = a == Coding::genotype || b == Coding::genotype;
      if (measured || !genotype) pairs.emplace_back(columns[i], columns[j]);
    }
  }
  return pairs;
}

/// The `count` pairs whose products go most with what their factors leave of y, and by at least `least`
/// standard errors. No other can bias a test much.
std::vector<Pair> strongest_pairs(const Offer& offer, const std::vector<Pair>& pairs, Index count,
                                  double least, const Kernels& simd) {
  if (pairs.empty() || (length(pairs) <= count && least == 0)) return pairs;
  Indices factors, place(offer.table.width(), -1);
  for (const Pair& pair : pairs) {
    for (const Index c : {pair.first, pair.second}) {
      if (place[c] >= 0) continue;
      place[c] = length(factors);
      factors.push_back(c);
    }
  }
  const Dense z = gather(offer.table.standard, factors);
  Dense gram = inner(z, z, simd);
  gram.diagonal().array() += kRidge;
  const Vector residual = offer.y - z * solve(gram, z.transpose() * offer.y);
  const Dense weighted = residual.asDiagonal() * z;
  const Dense sums = inner(weighted, z, simd);
  // The variance includes the residuals, so that neither large ones nor a rare level rank high by chance.
  const Dense variances = inner(weighted.cwiseAbs2(), z.cwiseAbs2(), simd);
  std::vector<double> scores;
  for (const Pair& pair : pairs) {
    const Index i = place[pair.first], j = place[pair.second];
    scores.push_back(variances(i, j) > 0 ? sums(i, j) * sums(i, j) / variances(i, j) : 0);
  }
  std::vector<Pair> kept;
  for (const Index k : largest(scores, std::min(count, length(pairs)))) {
    if (scores[k] >= least * least) kept.push_back(pairs[k]);
  }
  return kept;
}

/// Interpolated between the order statistics.
double quantile(const std::vector<double>& sorted, double share) {
  const double position = share * static_cast<double>(sorted.size() - 1);
  const auto below = static_cast<std::size_t>(position);
  const double low = sorted[below], high = sorted[std::min(below + 1, sorted.size() - 1)];
  return low + (position - static_cast<double>(below)) * (high - low);
}

/// Puts each function in the pool when it is first asked for.
class Terms {
 public:
  Terms(const Offer& offer, const std::vector<Coding>& coding, const Policy& policy, Pool& pool)
      : table_(offer.table), y_residual_(offer.y_residual), coding_(coding), policy_(policy), pool_(pool) {}

  /// The column itself, unless all tests are regressed on it, and its bends.
  const Indices& of_column(Index c) {
    const auto [entry, is_new] = of_column_.try_emplace(c);
    Indices& terms = entry->second;
    if (!is_new) return terms;
    if (table_.columns[c].shared < 0) terms.push_back(pool_.add_column(data(c)));
    if (!policy_.bend || coding_[c] == Coding::genotype) return terms;
    if (coding_[c] == Coding::coded && is_indicator(table_.columns[c])) return terms;
    if (policy_.hinges) add_hinges(c, terms);
    terms.push_back(pool_.add_product(data(c), data(c)));
    return terms;
  }

  Index of_pair(const Pair& pair) {
    const auto [entry, is_new] = of_pair_.try_emplace(pair);
    if (is_new) entry->second = pool_.add_product(data(pair.first), data(pair.second));
    return entry->second;
  }

  /// The products in which one factor, or both, is a column's distance from its mean. With the plain product,
  /// they span any interaction of two genotypes.
  const Indices& of_bent_pair(const Pair& pair) {
    const auto [entry, is_new] = of_bent_pair_.try_emplace(pair);
    if (!is_new) return entry->second;
    const Vector a = table_.standard.col(pair.first), b = table_.standard.col(pair.second);
    Vector far_a = a.cwiseAbs(), far_b = b.cwiseAbs();
    standardise(far_a, table_.rows);
    standardise(far_b, table_.rows);
    const auto add = [&](const Vector& u, const Vector& v) { return pool_.add_own(u.cwiseProduct(v)); };
    entry->second = {add(far_a, b), add(a, far_b), add(far_a, far_b)};
    return entry->second;
  }

 private:
  void add_hinges(Index c, Indices& terms) {
    std::vector<double> sample;
    for (Index i = 0; i < table_.rows; i += sampling_step(table_, policy_)) sample.push_back(data(c)[i]);
    std::sort(sample.begin(), sample.end());
    for (const double share : {policy_.hinge_quantile, 1 - policy_.hinge_quantile}) {
      // The pool reads it beside a column of ones, whose padding hides the hinge's.
      terms.push_back(pool_.add_own((table_.standard.col(c).array() - quantile(sample, share)).abs()));
    }
    if (coding_[c] == Coding::measured) add_waves(c, sample, terms);
  }

  /// Cosines of the column's rank, each only if y goes with it. A square and two hinges can turn only twice.
  void add_waves(Index c, const std::vector<double>& sample, Indices& terms) {
    constexpr int kBins = 32, kFirstWave = 3;
    double edges[kBins] = {}, sums[kBins] = {}, counts[kBins] = {};
    for (int b = 1; b < kBins; ++b) edges[b] = quantile(sample, 1.0 * b / kBins);
    const auto bin_of = [&](double x) {
      int bin = 0;
      for (int step = kBins / 2; step > 0; step /= 2) bin += x > edges[bin + step] ? step : 0;
      return bin;
    };
    for (Index i = 0; i < table_.rows; ++i) {
      const int bin = bin_of(data(c)[i]);
      sums[bin] += y_residual_[i];
      counts[bin] += 1;
    }
    const double variance = y_residual_.squaredNorm() / static_cast<double>(table_.rows);
    for (Index k = kFirstWave; k <= policy_.last_wave; ++k) {
      double wave[kBins], with_y = 0, squares = 0;
      for (int b = 0; b < kBins; ++b) {
        wave[b] = std::cos(M_PI * static_cast<double>(k) * (b + 0.5) / kBins);
        with_y += wave[b] * sums[b];
        squares += wave[b] * wave[b] * counts[b];
      }
      if (!(std::abs(with_y) > policy_.wave_score * std::sqrt(variance * squares))) continue;
      terms.push_back(
          pool_.add_own(table_.standard.col(c).unaryExpr([&](double x) { return wave[bin_of(x)]; })));
    }
  }

  const double* data(Index c) const { return &table_.standard(0, c); }

  const Table& table_;
  const Vector& y_residual_;
  const std::vector<Coding>& coding_;
  const Policy& policy_;
  Pool& pool_;
  std::map<Index, Indices> of_column_;
  std::map<Pair, Index> of_pair_;
  std::map<Pair, Indices> of_bent_pair_;
};

/// The neighbours of every group, and the pairs of them that are multiplied.
struct Common {
  Indices columns;
  std::vector<Pair> pairs;
  std::vector<Pair> interacting = {};  // those of them that go with y beyond chance
};

Common common_neighbours(const Offer& offer, const std::vector<Coding>& coding, const Policy& policy,
                         const Kernels& simd) {
  const Table& table = offer.table;
  Indices columns = offer.leading;
  for (Index c = 0; c < table.width(); ++c) {
    if (table.columns[c].variable == kCovariate) columns.push_back(c);
  }
  const Index leading = length(offer.leading), covariates = length(columns) - leading;
  Index room = std::min(leading, policy.max_paired) + std::min(covariates, policy.max_paired);
  if (table.width() <= policy.max_paired) {
    room = table.width();
    columns.resize(room);
    std::iota(columns.begin(), columns.end(), 0);
  }
  Common common{columns,
                strongest_pairs(offer, pairs_among(columns, coding), room * (room - 1) / 2, 0, simd)};
  const bool is_narrow =
      static_cast<double>(table.width()) <= policy.factor_share * static_cast<double>(table.rows);
  if (table.width() <= policy.max_paired || table.width() > policy.max_screened || !is_narrow) return common;
  columns.resize(table.width());
  std::iota(columns.begin(), columns.end(), 0);
  const std::vector<Pair> all = pairs_among(columns, coding);
  const double chance = std::sqrt(2 * std::log(2.0 * static_cast<double>(all.size())));
  for (const Pair& pair : strongest_pairs(offer, all, policy.max_paired, chance, simd)) {
    common.pairs.push_back(pair);
    common.interacting.push_back(pair);
    common.columns.insert(common.columns.end(), {pair.first, pair.second});
  }
  return common;
}

}  // namespace

std::vector<Indices> offer_candidates(const Offer& offer, const Policy& policy, Pool& pool,
                                      const Context& context) {
  const std::vector<Coding> coding = codings(offer.table, policy);
  const Common common = common_neighbours(offer, coding, policy, kernels(context));
  std::vector<Indices> by_scale(offer.groups.size());
  const bool has_measured = std::count(coding.begin(), coding.end(), Coding::measured) > 0;
  if (policy.max_scale_proxies > 0 && (has_measured || !policy.spare_genotypes)) {
    by_scale = scale_proxies(offer, policy, context);
  }
  Terms terms(offer, coding, policy, pool);
  std::vector<Indices> offered(offer.groups.size());
  for (Index g = 0; g < length(offered); ++g) {
    if (offer.groups[g].used.empty()) continue;
    poll(context);
    std::vector<char> is_neighbour(offer.table.width(), false);
    for (const Index c : offer.proxies[g].columns) is_neighbour[c] = true;
    for (const Index c : by_scale[g]) is_neighbour[c] = true;
    for (const Index c : common.columns) is_neighbour[c] = true;
    for (const Index c : offer.groups[g].columns) is_neighbour[c] = false;
    Indices& own = offered[g];
    for (Index c = 0; c < offer.table.width(); ++c) {
      if (!is_neighbour[c]) continue;
      for (const Index term : terms.of_column(c)) own.push_back(term);
    }
    std::vector<Pair> pairs = pairs_among(by_scale[g], coding);
    pairs.insert(pairs.end(), common.pairs.begin(), common.pairs.end());
    std::sort(pairs.begin(), pairs.end());
    pairs.erase(std::unique(pairs.begin(), pairs.end()), pairs.end());
    for (const Pair& pair : pairs) {
      if (is_neighbour[pair.first] && is_neighbour[pair.second]) own.push_back(terms.of_pair(pair));
    }
    for (const Pair& pair : common.interacting) {
      if (!is_neighbour[pair.first] || !is_neighbour[pair.second]) continue;
      for (const Index term : terms.of_bent_pair(pair)) own.push_back(term);
    }
  }
  pool.measure(offer.y_residual, policy, context);
  return offered;
}

}  // namespace tpcm::detail
