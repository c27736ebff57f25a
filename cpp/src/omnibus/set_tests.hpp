// Runs each direction of some sets through each contrast's test step.
#pragma once

#include <deque>
#include <optional>

#include "omnibus/contrasts.hpp"
#include "omnibus/gains.hpp"
#include "omnibus/interactions.hpp"
#include "omnibus/joint_direction.hpp"
#include "stats/block_tester.hpp"

namespace tpcm::detail {

/// The places of one set's directions among its hypotheses, their scores and their results.
struct DirectionLayout {
  Index terms;

  Index slope(Index term) const { return 2 * term; }
  Index bend(Index term) const { return 2 * term + 1; }
  Index learned() const { return 2 * terms; }
  Index joint() const { return 2 * terms + 1; }
  Index interaction() const { return 2 * terms + 2; }
  Index size() const { return 2 * terms + 3; }
  /// Most sets have neither of the last two.
  Index usual_size() const { return joint(); }
};

/// One set's tests, joined over the contrasts.
struct SetZ {
  std::vector<JoinedTest> slopes;  // for each term
  std::vector<double> bends;       // z for each term, or NaN
  double learned;                  // likewise
  // Likewise, and empty where X gives no such direction. The second has paid for the choice of a product.
  std::optional<double> joint, interaction;
  std::vector<ExplainedSquares> explained;  // of each contrast, if gains were asked for
};

class SetTester {
 public:
  /// The shared regression takes the `leading` units first, and then those that the regressor rests on.
  SetTester(const std::vector<Contrast>& contrasts, const Predictors& x, const Units& units,
            const Regressor& regressor, const Indices& leading, const OmnibusOptions& options,
            const Context& context);

  std::vector<SetZ> test(const std::vector<const SetResiduals*>& sets, bool with_gains,
                         const Context& context);
  /// The mean sampling weight of each contrast's rows.
  std::vector<double> mean_weights() const;
  Indices unadjusted_factors() const;

 private:
  /// A test step and its block, which absorb all factors but some.
  struct PreparedStep {
    PreparedStep(TestStep::Impl made, const Variables& block, const Context& context);

    TestStep::Impl step;
    BlockTester tester;
  };

  struct ContrastStep {
    Indices rows;
    Dense values, covariate_values;  // on those, unless they are all
    std::vector<double> imputed, strengths;
    std::vector<Indices> codes;  // of each factor on those, from 0 up
    Variables block;
    Matrix<const double> covariates;
    Response response;
    TestOptions options;
    bool chooses_saddlepoint;  // where the user left the tail open
    std::optional<JointDirections> joint;
    std::unique_ptr<PreparedStep> absorbing_all;

    std::unique_ptr<PreparedStep> prepare(const Indices& kept_factors, const Context& context) const;
  };

  /// For each set, in its `DirectionLayout`.
  std::vector<std::vector<TestResult>> run(const ContrastStep& contrast,
                                           const std::vector<const SetResiduals*>& sets, const Towers* towers,
                                           std::vector<ExplainedSquares>* explained,
                                           const Context& context) const;
  std::vector<Hypothesis> hypotheses_of(const ContrastStep& contrast, const SetResiduals& set) const;
  /// The scores of those hypotheses. `made` keeps the directions that are new. A product that is too weak
  /// loses its hypothesis.
  std::vector<ScoreColumns> scores_of(const ContrastStep& contrast, const BlockTester& tester,
                                      const SetResiduals& set, const ScoreColumns& learned,
                                      std::vector<Hypothesis>& hypotheses, std::deque<Vector>& made,
                                      const Context& context) const;
  bool has_joint_direction(const ContrastStep& contrast, const SetResiduals& set) const;

  const Units& units_;
  const Regressor& regressor_;
  const OmnibusPolicy& policy_;
  std::deque<ContrastStep> steps_;
  std::vector<ContrastSize> sizes_;
  bool has_independent_rows_;
  std::optional<Treatments> treatments_;
};

}  // namespace tpcm::detail
