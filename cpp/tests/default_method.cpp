// The default method, on a table and on a genome.
#include <tpcm/omnibus.hpp>

#include "checks.hpp"
#include "locus/bins.hpp"
#include "locus/findings.hpp"
#include "locus/leads.hpp"

using namespace tpcm;

void default_on_a_table(const Context& context) {
  // Columns 0 and 1 are near copies, of which y follows the first. 3 to 5 are a category's levels.
  for (const Index p : {8, 150}) {
    constexpr Index n = 131;
    Doubles x = uniform(n * p, 1), y = uniform(n, 2);
    Indices ids = detail::consecutive(-2, p);
    std::copy_n(Indices{0, 1, 2, 3, 3, 3}.begin(), 6, ids.begin());
    for (Index i = 0; i < n; ++i) {
      x[n + i] = x[i] + 0.002 * x[n + i];
      for (Index level = 0; level < 3; ++level) x[(3 + level) * n + i] = i % 3 == level;
      y[i] += 2 * x[i];
    }
    x[2 * n + 5] = NAN;
    const Predictors table{{column_major(x.data(), n, p), ids, {}}};
    const OmnibusResult result = omnibus({{{y, OutcomeKind::quantitative}}}, table, {}, {}, {}, context);
    CHECK(detail::length(result.units) == p - 2 && !result.signals.empty());
    CHECK((result.signals[0].members == Indices{0, 1}) && result.signals[0].driver == Driver::slope);
    CHECK(throws<InvalidArgument>([&] { omnibus({}, table); }));
    CHECK(throws<InvalidArgument>([&] { select_signals(result.nested, 1, 0.1, Correction::bh); }));
  }
}

void default_on_a_genome(const Context& context) {
  using namespace detail;
  // Variant 21 is a copy of 20, which y follows. One call in fifty is missing.
  constexpr Index n = 1003, p = 60, bytes = 251;
  const Doubles draws = uniform(2 * n * p, 3, 0, 1);
  Doubles y = uniform(n, 4), mean(p), sd(p, 0.7);
  std::vector<std::uint8_t> calls(p * bytes);
  for (Index j = 0; j < p; ++j) {
    for (Index i = 0; i < n; ++i) {
      const double* draw = &draws[2 * ((j - (j == 21)) * n + i)];
      const int count = (draw[0] < 0.45) + (draw[1] < 0.45), code = draw[0] > 0.98 ? 1
                                                                    : count == 2   ? 0
                                                                                   : 3 - count;
      calls[j * bytes + i / 4] |= static_cast<std::uint8_t>(code << i % 4 * 2);
      mean[j] += static_cast<double>(count) / n;
      y[i] += j == 20 ? 0.2 * count : 0;
    }
  }
  const auto read = [&](Span<const Index> places) {
    auto rows = std::make_shared<std::vector<std::uint8_t>>();
    for (const Index j : places) rows->insert(rows->end(), &calls[j * bytes], &calls[j * bytes] + bytes);
    return Stored{{row_major(rows->data(), places.size, bytes), n}, {}, rows};
  };
  const Panel panel{read, n, false, mean, sd, 16};
  const Indices samples = consecutive(0, n), contig(p), edges{0, 15, 30, p};
  const Doubles basis(n, 1 / std::sqrt(n)), unscanned(p);
  const Cohort cohort{samples, {y, OutcomeKind::quantitative}, {}, {basis.data(), n, 1}};
  const FittedBackground none{{read, n, false, {}, {}, 16}, {}, 0, {}, {}};
  const Genome genome(
      {panel, {contig, {edges}}, cohort, none, unscanned, false, {true, {}, {}, omnibus_test_policy()}, {}},
      context);

  const std::vector<float> weights = genome.scan_weights();
  const Dense scores = score_variants(panel, samples, row_major(weights.data(), 1, n), {}, context);
  const Indices leads = choose_leads(genome, 0, {}, column_major(scores.data(), p, 2), context);
  std::vector<LeadTests> tests = test_leads(genome, leads, false, context);
  for (LeadTests& each : tests) unpack_record(packed(each), each);
  std::vector<BinTests> bins;
  for (const Index g : choose_bins(genome, 0, {scores.data(), p}))
    bins.push_back(test_bin(genome, 0, g, context));
  std::vector<LevelTests> learned;
  for (const Index count : {p, Index{3}})
    learned.push_back({Doubles(count, NAN), std::vector(count, Status::unused), Doubles(count), {}, {}});
  const GenomeFindings found = summarise(genome, tests, bins, learned, 0.01, Correction::bh);
  CHECK(found.signals.size() == 1 && (found.signals[0].members == Indices{20, 21}));
  CHECK(!bins.empty() && found.levels[1].statistics[1] > 8);
  CHECK(throws<InvalidArgument>([&] { unpack_record(Doubles{1, 0, 9}, tests[0]); }));
}
