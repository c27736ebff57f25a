// Runs the slopes, bends and learned direction of some sets through each contrast's test step.
#pragma once

#include "omnibus/contrasts.hpp"
#include "omnibus/units.hpp"

namespace tpcm::detail {

/// One set's tests, joined over the contrasts.
struct SetScores {
  std::vector<JoinedTest> slopes;  // for each term
  std::vector<double> bends;       // z for each term, or NaN
  double learned;                  // likewise
};

class SetTester {
 public:
  /// The shared regression takes the `leading` units first, and then those that the regressor rests on.
  SetTester(const std::vector<Contrast>& contrasts, const Predictors& x, const Units& units,
            const Regressor& regressor, const Indices& leading, const OmnibusOptions& options,
            const Context& context);

  std::vector<SetScores> test(const std::vector<const SetResiduals*>& sets, const Context& context) const;
  Indices unadjusted_factors() const;

 private:
  struct ContrastStep {
    Indices rows;
    Dense values;  // of X on those, unless they are all
    std::vector<double> imputed;
    Variables block;
    TestStep step;
  };

  /// In the order of `hypotheses`: for each set, each term's slope and bend, and then the learned direction.
  std::vector<TestResult> run(const ContrastStep& contrast, const std::vector<const SetResiduals*>& sets,
                              const std::vector<Hypothesis>& hypotheses, const Towers* towers,
                              const Context& context) const;

  const Units& units_;
  const Regressor& regressor_;
  std::vector<ContrastStep> steps_;
  std::vector<ContrastSize> sizes_;
  bool has_independent_rows_;
};

}  // namespace tpcm::detail
