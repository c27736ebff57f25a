// Runs each direction of some sets through each contrast's test step.
#pragma once

#include <optional>

#include "omnibus/contrasts.hpp"
#include "omnibus/interactions.hpp"
#include "omnibus/joint_direction.hpp"

namespace tpcm::detail {

/// One set's tests, joined over the contrasts.
struct SetScores {
  std::vector<JoinedTest> slopes;  // for each term
  std::vector<double> bends;       // z for each term, or NaN
  double learned;                  // likewise
  // Likewise, and empty where X gives no such direction. The second has paid for the choice of a product.
  std::optional<double> joint, interaction;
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
    Span<const double> y;
    JointDirections joint;
  };

  /// For each set: each term's slope and bend, and then the learned direction, the joint one and an
  /// interaction.
  std::vector<TestResult> run(const ContrastStep& contrast, const std::vector<const SetResiduals*>& sets,
                              const Towers* towers, const Context& context) const;
  std::vector<Hypothesis> hypotheses_of(const ContrastStep& contrast, const SetResiduals& set) const;

  const Units& units_;
  const Regressor& regressor_;
  std::vector<ContrastStep> steps_;
  std::vector<ContrastSize> sizes_;
  bool has_independent_rows_;
  Index joint_folds_;
  std::optional<Treatments> treatments_;
};

}  // namespace tpcm::detail
