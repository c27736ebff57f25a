// Joins the tests of one hypothesis in the contrasts of a y. docs/outcomes.md has the formulas.
#pragma once

#include "tpcm/test_step.hpp"

namespace tpcm::detail {

/// What weighs a contrast.
struct ContrastSize {
  Index rows;
  double variance;  // of its y
};

/// A weighted sum of the one-sided z. Each weighs as much as its contrast would show if m were true.
TestResult join_learned(const std::vector<TestResult>& tests, const std::vector<ContrastSize>& sizes,
                        bool has_independent_rows);

struct JoinedTest {
  TestResult test;
  Index strongest;
};

/// The chi-square test, as a z with the sign and the estimates of the strongest contrast.
JoinedTest join_two_sided(const std::vector<TestResult>& tests, bool has_independent_rows);

}  // namespace tpcm::detail
