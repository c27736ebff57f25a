#include "stats/candidates.hpp"

#include <map>
#include <numeric>
#include <optional>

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

/// Each column's distance from its mean. A product's goes with its factors'.
std::shared_ptr<const Dense> distances_from_means(const Table& table, const Context& context) {
  auto distances = std::make_shared<Dense>(large_matrix(table.standard.rows(), table.width()));
  parallel_for(context, table.width(), [&](Index c, int) {
    distances->col(c) = table.standard.col(c).cwiseAbs();
    standardise(distances->col(c), table.rows);
  });
  return distances;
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
std::vector<Pair> strongest_pairs(const Table& table, const Vector& y, const std::vector<Pair>& pairs,
                                  Index count, double least, const Context& context) {
  if (pairs.empty() || (length(pairs) <= count && least == 0)) return pairs;
  Indices factors, place(table.width(), -1);
  for (const Pair& pair : pairs) {
    for (const Index c : {pair.first, pair.second}) {
      if (place[c] >= 0) continue;
      place[c] = length(factors);
      factors.push_back(c);
    }
  }
  constexpr Index kPanel = 1024;
  const Kernels& simd = kernels(context);
  const Index k = length(factors), rows = table.standard.rows();
  const auto panel_of = [&](Index first, Index size) -> Dense {
    return table.standard.middleRows(first, size)(Eigen::all, factors);
  };
  Dense normal_equations = sum_over_panels(rows, kPanel, context, [&](Index first, Index size) {
    const Dense z = panel_of(first, size);
    Dense both(k, k + 1);
    both << inner(z, z, simd), inner(z, y.segment(first, size), simd);
    return both;
  });
  normal_equations.diagonal().array() += kRidge;
  const Vector slopes = solve(normal_equations.leftCols(k), normal_equations.col(k));
  // The variance includes the residuals, so that neither large ones nor a rare level rank high by chance.
  const Dense moments = sum_over_panels(rows, kPanel, context, [&](Index first, Index size) {
    const Dense z = panel_of(first, size);
    const Dense weighted = (y.segment(first, size) - combine(z, slopes, simd)).asDiagonal() * z;
    Dense both(k, 2 * k);
    both << inner(weighted, z, simd), inner(weighted.cwiseAbs2(), z.cwiseAbs2(), simd);
    return both;
  });
  const auto sums = moments.leftCols(k), variances = moments.rightCols(k);
  std::vector<double> scores;
  for (const Pair& pair : pairs) {
    const Index i = place[pair.first], j = place[pair.second];
    scores.push_back(variances(i, j) > 0 ? sums(i, j) * sums(i, j) / variances(i, j) : 0);
  }
  std::vector<Pair> kept;
  for (const Index p : largest(scores, std::min(count, length(pairs)))) {
    if (scores[p] >= least * least) kept.push_back(pairs[p]);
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
  Terms(const Table& table, const Vector& y_residual, const std::vector<Coding>& coding, const Policy& policy,
        Pool& pool)
      : table_(table), y_residual_(y_residual), coding_(coding), policy_(policy), pool_(pool) {}

  /// The column itself, unless all tests are regressed on it, and its bends.
  const Indices& of_column(Index c) {
    const auto [entry, is_new] = of_column_.try_emplace(c);
    Indices& terms = entry->second;
    if (!is_new) return terms;
    if (table_.columns[c].shared < 0) terms.push_back(pool_.add_column(data(c)));
    if (can_bend(c)) {
      if (policy_.hinges) add_hinges(c, terms);
      terms.push_back(pool_.add_product(data(c), data(c)));
    }
    arguments.insert(arguments.end(), terms.size(), {c, c});
    return terms;
  }

  Index of_pair(const Pair& pair) {
    const auto [entry, is_new] = of_pair_.try_emplace(pair);
    if (!is_new) return entry->second;
    arguments.push_back(pair);
    return entry->second = pool_.add_product(data(pair.first), data(pair.second));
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
    const auto add = [&](const Vector& u, const Vector& v) { return pool_.add_stored(u.cwiseProduct(v)); };
    entry->second = {add(far_a, b), add(a, far_b), add(far_a, far_b)};
    arguments.insert(arguments.end(), entry->second.size(), pair);
    return entry->second;
  }

  std::vector<Pair> arguments;  // the columns that each term of the pool is a function of

 private:
  bool can_bend(Index c) const {
    if (!policy_.bend || coding_[c] == Coding::genotype) return false;
    return coding_[c] == Coding::measured || !is_indicator(table_.columns[c]);
  }

  void add_hinges(Index c, Indices& terms) {
    std::vector<double> sample;
    for (Index i = 0; i < table_.rows; i += sampling_step(table_, policy_)) sample.push_back(data(c)[i]);
    std::sort(sample.begin(), sample.end());
    for (const double share : {policy_.hinge_quantile, 1 - policy_.hinge_quantile})
      terms.push_back(pool_.add_hinge(data(c), quantile(sample, share)));
    if (coding_[c] == Coding::measured) add_waves(c, sample, terms);
  }

  /// Cosines of the column's rank, each only if y goes with it. A square and two hinges can turn only twice.
  void add_waves(Index c, const std::vector<double>& sample, Indices& terms) {
    // In half periods over the ranks. A category beside a proxy picks up any finer ones.
    constexpr int kBins = 32, kFirstWave = 3, kLastWave = 8;
    // In standard errors. Waves that went with y by chance would flatten the slopes.
    constexpr double kWaveScore = 3.5;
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
    for (Index k = kFirstWave; k <= kLastWave; ++k) {
      double wave[kBins], with_y = 0, squares = 0;
      for (int b = 0; b < kBins; ++b) {
        wave[b] = std::cos(M_PI * static_cast<double>(k) * (b + 0.5) / kBins);
        with_y += wave[b] * sums[b];
        squares += wave[b] * wave[b] * counts[b];
      }
      if (!(std::abs(with_y) > kWaveScore * std::sqrt(variance * squares))) continue;
      terms.push_back(
          pool_.add_stored(table_.standard.col(c).unaryExpr([&](double x) { return wave[bin_of(x)]; })));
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

Common common_neighbours(const Table& table, Indices columns, const Vector& y,
                         const std::vector<Coding>& coding, const Policy& policy, const Context& context) {
  const Index leading = length(columns);
  for (Index c = 0; c < table.width(); ++c) {
    if (table.columns[c].variable == kCovariate) columns.push_back(c);
  }
  const Index covariates = length(columns) - leading;
  Index room = std::min(leading, policy.max_paired) + std::min(covariates, policy.max_paired);
  if (table.width() <= policy.max_paired) {
    room = table.width();
    columns.resize(room);
    std::iota(columns.begin(), columns.end(), 0);
  }
  Common common{columns,
                strongest_pairs(table, y, pairs_among(columns, coding), room * (room - 1) / 2, 0, context)};
  const bool is_narrow =
      static_cast<double>(table.width()) <= policy.factor_share * static_cast<double>(table.rows);
  if (table.width() <= policy.max_paired || table.width() > policy.max_screened || !is_narrow) return common;
  columns.resize(table.width());
  std::iota(columns.begin(), columns.end(), 0);
  const std::vector<Pair> all = pairs_among(columns, coding);
  const double chance = std::sqrt(2 * std::log(2.0 * static_cast<double>(all.size())));
  for (const Pair& pair : strongest_pairs(table, y, all, policy.max_paired, chance, context)) {
    common.pairs.push_back(pair);
    common.interacting.push_back(pair);
    common.columns.insert(common.columns.end(), {pair.first, pair.second});
  }
  return common;
}

}  // namespace

struct CandidateFinder::State {
  const Table& table;
  const Vector& y_residual;
  const Policy& policy;
  const std::vector<Coding> coding;
  const Common common;
  Pool pool;
  Terms terms{table, y_residual, coding, policy, pool};
  std::optional<Correlations> of_distances = {};

  /// Of some columns, ascending, and of those of `pairs` and of the common pairs that lie among them.
  Indices terms_among(const Indices& neighbours, std::vector<Pair> pairs) {
    Indices found;
    for (const Index c : neighbours) {
      for (const Index term : terms.of_column(c)) found.push_back(term);
    }
    const auto is_among = [&](const Pair& pair) {
      return std::binary_search(neighbours.begin(), neighbours.end(), pair.first) &&
             std::binary_search(neighbours.begin(), neighbours.end(), pair.second);
    };
    pairs.insert(pairs.end(), common.pairs.begin(), common.pairs.end());
    std::sort(pairs.begin(), pairs.end());
    pairs.erase(std::unique(pairs.begin(), pairs.end()), pairs.end());
    for (const Pair& pair : pairs) {
      if (is_among(pair)) found.push_back(terms.of_pair(pair));
    }
    for (const Pair& pair : common.interacting) {
      if (!is_among(pair)) continue;
      for (const Index term : terms.of_bent_pair(pair)) found.push_back(term);
    }
    return found;
  }
};

CandidateFinder::CandidateFinder(const Table& table, const Indices& leading, const SharedRegression& shared,
                                 const Policy& policy, bool is_reused, const Context& context) {
  const std::vector<Coding> coding = codings(table, policy);
  Common common = common_neighbours(table, leading, shared.response.weights.scaled(shared.y_centred), coding,
                                    policy, context);
  state_.reset(new State{table, shared.y_scores, policy, coding, std::move(common), Pool(table.rows)});
  const bool has_measured = std::count(coding.begin(), coding.end(), Coding::measured) > 0;
  if (policy.max_scale_proxies > 0 && (has_measured || !policy.spare_genotypes))
    state_->of_distances.emplace(distances_from_means(table, context), is_reused, context);
}

CandidateFinder::~CandidateFinder() = default;

Indices CandidateFinder::common_columns() const { return ascending(state_->common.columns); }

const Pool& CandidateFinder::pool() const { return state_->pool; }

Indices CandidateFinder::columns_of_term(Index term) const {
  const Pair& pair = state_->terms.arguments[term];
  return {pair.first, pair.second};
}

Indices CandidateFinder::common_terms(const Context& context) {
  State& s = *state_;
  const bool is_narrow = s.table.width() <= s.policy.max_screened;
  const Indices found = s.terms_among(is_narrow ? consecutive(0, s.table.width()) : common_columns(), {});
  s.pool.measure(s.y_residual, s.policy, context);
  return found;
}

std::vector<Indices> CandidateFinder::offer(const std::vector<Group>& groups,
                                            const std::vector<Proxies>& proxies, const Context& context) {
  State& s = *state_;
  const Index most = s.policy.max_scale_proxies;
  const std::vector<Proxies> of_distances = s.of_distances
                                                ? find_proxies(*s.of_distances, groups, most, context)
                                                : std::vector<Proxies>(groups.size());
  std::vector<Indices> offered(groups.size());
  for (Index g = 0, last = -1; g < length(groups); ++g) {
    if (groups[g].used.empty()) continue;
    poll(context);
    if (last >= 0 && groups[g] == groups[last]) {
      offered[g] = offered[last];
      continue;
    }
    last = g;
    const Indices by_scale = of_distances[g].above(s.policy.scale_proxy.at(s.table.rows), most);
    Indices all = s.common.columns, outside;
    all.insert(all.end(), proxies[g].columns.begin(), proxies[g].columns.end());
    all.insert(all.end(), by_scale.begin(), by_scale.end());
    all = ascending(all);
    std::set_difference(all.begin(), all.end(), groups[g].columns.begin(), groups[g].columns.end(),
                        std::back_inserter(outside));
    offered[g] = s.terms_among(outside, pairs_among(by_scale, s.coding));
  }
  s.pool.measure(s.y_residual, s.policy, context);
  return offered;
}

}  // namespace tpcm::detail
