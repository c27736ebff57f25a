#include "omnibus/contrasts.hpp"

#include "stats/distributions.hpp"
#include "support.hpp"

namespace tpcm::detail {
namespace {

TestResult led_by(const std::vector<TestResult>& tests, Index lead) {
  TestResult joined = tests[lead];
  for (const TestResult& test : tests) {
    joined.rows = std::max(joined.rows, test.rows);
    joined.gappiest_proxy = std::max(joined.gappiest_proxy, test.gappiest_proxy);
  }
  return joined;
}

}  // namespace

TestResult join_learned(const std::vector<TestResult>& tests, const std::vector<ContrastSize>& sizes,
                        bool has_independent_rows) {
  require(!tests.empty() && tests.size() == sizes.size(), "each contrast needs one test");
  const auto is_tested = [](const TestResult& test) { return test.status == Status::tested; };
  const Index first = std::find_if(tests.begin(), tests.end(), is_tested) - tests.begin();
  TestResult joined = led_by(tests, first % length(tests));
  if (tests.size() == 1 || first == length(tests)) return joined;
  // Dependent rows could correlate the contrasts in any way.
  const auto add_spread = [&](double total, double part) {
    return has_independent_rows ? std::hypot(total, part) : total + part;
  };
  double sum = 0, spread = 0;
  joined.estimate = joined.standard_error = 0;
  for (Index c = 0; c < length(tests); ++c) {
    if (!is_tested(tests[c])) continue;
    const auto rows = static_cast<double>(sizes[c].rows), share = rows / static_cast<double>(sizes[0].rows);
    const double weight = std::sqrt(tests[c].xi_variance * rows / sizes[c].variance);
    sum += weight * tests[c].statistic;
    spread = add_spread(spread, weight);
    joined.estimate += share * tests[c].estimate;
    joined.standard_error = add_spread(joined.standard_error, share * tests[c].standard_error);
  }
  joined.statistic = sum / spread;
  return joined;
}

JoinedTest join_two_sided(const std::vector<TestResult>& tests, bool has_independent_rows) {
  Index strongest = 0, freedom = 0;
  double squares = 0, largest_size = -1;
  for (Index c = 0; c < length(tests); ++c) {
    if (tests[c].status != Status::tested) continue;
    const double size = std::abs(tests[c].statistic);
    if (size > largest_size) strongest = c;
    largest_size = std::max(largest_size, size);
    squares += size * size;
    ++freedom;
  }
  JoinedTest joined{led_by(tests, strongest), strongest};
  if (freedom <= 1) return joined;
  const double neg_log10_p =
      has_independent_rows ? neg_log10_chi_square(squares, freedom)
                           : neg_log10_pvalue(largest_size) - std::log10(2 * static_cast<double>(freedom));
  joined.test.statistic = std::copysign(two_sided_score(neg_log10_p), joined.test.statistic);
  return joined;
}

}  // namespace tpcm::detail
