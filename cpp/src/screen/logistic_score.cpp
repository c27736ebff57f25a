// The logistic score test of a block of variants.
#include "screen/marginal.hpp"
#include "screen/subsets.hpp"
#include "tpcm/scan.hpp"
#include "tpcm/statistics.hpp"

namespace tpcm::detail {
namespace {

/// The rows of a variant, by stratum and then by allele count: how many each cell has, and their mean count.
struct RiskCells {
  std::vector<double> sizes, copies;
};

/// (variants, 4), by rows: how many of `samples` have 0, 1 and 2 copies, and how many have no call.
Indices tally_calls(const Panel& block, const Stored& stored, Span<const Index> samples,
                    const Context& context) {
  const Index p = block.has_dosages ? stored.dosages.rows : stored.calls.bytes.rows;
  Indices counts(4 * p);
  if (block.has_dosages) {
    std::vector<double> sums(2 * p);
    tally_dosages(stored.dosages, samples, row_major(counts.data(), p, 4), row_major(sums.data(), p, 2),
                  context);
  } else {
    count_genotypes(stored.calls, samples, row_major(counts.data(), p, 4), context);
  }
  return counts;
}

/// For each standardised variant x, the sum of variance x^2.
std::vector<double> weighted_squares_of_calls(const LogisticScan& scan, const Panel& block,
                                              const Stored& stored, const Context& context) {
  const Index p = block.size();
  std::vector<double> squares(3 * p), sums(p);
  for (Index j = 0; j < p; ++j) {
    for (int c = 0; c < 3; ++c) squares[3 * j + c] = (c - block.mean[j]) * (c - block.mean[j]);
  }
  table_scores(stored.calls, row_major(squares.data(), p, 3), scan.variances, sums, context);
  const Indices counts = tally_calls(block, stored, scan.samples, context);
  for (Index j = 0; j < p; ++j) {
    double unweighted = 0;
    for (int c = 0; c < 3; ++c) unweighted += static_cast<double>(counts[4 * j + c]) * squares[3 * j + c];
    sums[j] *= static_cast<double>(length(scan.samples)) / unweighted;
  }
  return sums;
}

std::vector<double> weighted_squares_of_dosages(const LogisticScan& scan, const Panel& block,
                                                const Stored& stored, const Context& context) {
  const Kernels& simd = kernels(context);
  const Index n = block.n_samples;
  std::vector<double> sums(block.size());
  Scratch scratch(context);
  parallel_for(context, block.size(), [&](Index j, int worker) {
    const std::uint16_t* row = &stored.dosages(j, 0);
    const auto centre = static_cast<float>(block.mean[j] * kOneAllele);
    float* weighted = scratch.get<float>(worker, n * static_cast<Index>(sizeof(float)));
    // Missing dosages get a weight too, which the kernel skips.
    for (Index i = 0; i < n; ++i) weighted[i] = (static_cast<float>(row[i]) - centre) * scan.variances[i];
    simd.dosage_dots(row, centre, weighted, 1, 0, n, &sums[j]);
    sums[j] /= (block.sd[j] * kOneAllele) * (block.sd[j] * kOneAllele);
  });
  return sums;
}

std::vector<RiskCells> cells_of_calls(const LogisticScan& scan, const Panel& block, const Stored& stored,
                                      const Indices& variants, const Context& context) {
  const Index bytes = stored.calls.bytes.cols, count = length(variants);
  std::vector<std::uint8_t> rows(count * bytes);
  for (Index v = 0; v < count; ++v) std::copy_n(&stored.calls.bytes(variants[v], 0), bytes, &rows[v * bytes]);
  const Stored chosen{{row_major(rows.data(), count, bytes), block.n_samples}, {}, {}};
  std::vector<RiskCells> cells(count);
  const Index* samples = scan.samples.data();
  for (const Index size : scan.stratum_sizes) {
    const Indices counts = tally_calls(block, chosen, {samples, size}, context);
    samples += size;
    for (Index v = 0; v < count; ++v) {
      for (int c = 0; c < 3; ++c) {
        cells[v].sizes.push_back(static_cast<double>(counts[4 * v + c]));
        cells[v].copies.push_back(c);
      }
    }
  }
  return cells;
}

/// The bins divide the variant's range evenly.
RiskCells cells_of_dosages(const LogisticScan& scan, const std::uint16_t* row, Index bins) {
  int least = kMissingDosage, most = 0;
  for (const Index sample : scan.samples) {
    if (row[sample] == kMissingDosage) continue;
    least = std::min<int>(least, row[sample]);
    most = std::max<int>(most, row[sample]);
  }
  const double range = std::max(most - least, 1);
  const Index count = bins * length(scan.stratum_sizes);
  RiskCells cells{std::vector<double>(count), std::vector<double>(count)};
  const Index* sample = scan.samples.data();
  for (Index stratum = 0; stratum < length(scan.stratum_sizes); ++stratum) {
    for (const Index* end = sample + scan.stratum_sizes[stratum]; sample < end; ++sample) {
      const int dosage = row[*sample];
      if (dosage == kMissingDosage) continue;
      const Index cell =
          stratum * bins + std::llrint((dosage - least) / range * static_cast<double>(bins - 1));
      cells.sizes[cell] += 1;
      cells.copies[cell] += dosage;
    }
  }
  for (Index c = 0; c < count; ++c) cells.copies[c] /= kOneAllele * std::max(cells.sizes[c], 1.0);
  return cells;
}

/// The normal score of the saddlepoint tail of a sum over the cells that lies z standard errors out.
double saddlepoint_of_cells(const LogisticScan& scan, const RiskCells& cells, double z) {
  const Index count = length(cells.sizes), per_stratum = count / length(scan.stratum_risks);
  std::vector<double> risks(count), variances(count), weights(count);
  double total = 0, centre = 0, variance = 0;
  for (Index c = 0; c < count; ++c) {
    risks[c] = scan.stratum_risks[c / per_stratum];
    variances[c] = cells.sizes[c] * risks[c] * (1 - risks[c]);
    total += variances[c];
    centre += variances[c] * cells.copies[c];
  }
  for (Index c = 0; c < count; ++c) {
    weights[c] = cells.copies[c] - centre / total;
    variance += variances[c] * weights[c] * weights[c];
  }
  const double sum = z * std::sqrt(variance);
  double score = 0;
  class_scores(row_major(cells.sizes.data(), 1, count), row_major(weights.data(), 1, count), risks, {&sum, 1},
               {&score, 1});
  return score;
}

}  // namespace

std::vector<MarginalTest> test_marginally(const LogisticScan& scan, const Panel& block, const Stored& stored,
                                          const ScreenPolicy& policy, const Context& context) {
  const Index p = block.size(), n_samples = block.n_samples;
  require(length(scan.variances) == n_samples, "the scan was prepared for other files");
  const Dense scores =
      block.scores(stored, consecutive(0, p),
                   row_major(scan.weights.data(), length(scan.weights) / n_samples, n_samples), context);
  const std::vector<double> squares = block.has_dosages
                                          ? weighted_squares_of_dosages(scan, block, stored, context)
                                          : weighted_squares_of_calls(scan, block, stored, context);
  const Indices of_cases = tally_calls(block, stored, scan.cases, context);
  const auto two_sided = [](double z) {
    return std::max(0.0, neg_log10_pvalue(std::abs(z)) - M_LN2 / M_LN10);
  };

  std::vector<MarginalTest> tests(p);
  std::vector<double> z(p);
  Indices far;
  for (Index j = 0; j < p; ++j) {
    tests[j].n_cases = static_cast<double>(length(scan.cases) - of_cases[4 * j + 3]);
    double information = squares[j];
    for (Index a = 1; a < scores.cols(); ++a) information -= scores(j, a) * scores(j, a);
    if (!(information > kDeterminedByCovariates * squares[j])) continue;
    z[j] = (block.is_flipped(j) ? -1 : 1) * scores(j, 0) / std::sqrt(information);
    tests[j].standard_error = 1 / std::sqrt(information) / block.sd[j];
    tests[j].beta = z[j] * tests[j].standard_error;
    tests[j].neg_log10_p = two_sided(z[j]);
    if (std::abs(z[j]) > policy.saddlepoint_from) far.push_back(j);
  }
  if (far.empty()) return tests;

  std::vector<RiskCells> cells(far.size());
  if (!block.has_dosages) cells = cells_of_calls(scan, block, stored, far, context);
  parallel_for(context, length(far), [&](Index v, int) {
    const Index j = far[v];
    if (block.has_dosages) cells[v] = cells_of_dosages(scan, &stored.dosages(j, 0), policy.dosage_bins);
    const double tail = saddlepoint_of_cells(scan, cells[v], z[j]);
    tests[j].neg_log10_p = two_sided(tail);
    // The standard error is the one that gives the p-value.
    if (z[j] * tail > 0) tests[j].standard_error *= z[j] / tail;
  });
  return tests;
}

}  // namespace tpcm::detail
