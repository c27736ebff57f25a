// The test step's two parts: what all blocks share, and what all hypotheses of one block share.
#pragma once

#include "stats/candidates.hpp"
#include "stats/gaps.hpp"
#include "stats/statistic.hpp"

namespace tpcm {

struct TestStep::Impl {
  /// It keeps views of the leading columns and the covariates, until `copy_kept`.
  static Impl of(const Response& response, const Conditioning& given, const TestOptions& options,
                 const Context& context);
  void copy_kept();

  TestOptions options;
  detail::SharedRegression shared;
  std::unordered_map<Index, detail::Extent> shared_extents;  // of the variables in the shared regression
  Indices leading;                                           // the ids of the strongest variables
  std::vector<detail::Column> kept;                          // their columns, and then the covariates
  Indices unadjusted_factors;
  /// Whether the saddlepoint tail is the method's choice, so that no user has vouched for even noise.
  bool doubts_even_noise = false;
  std::deque<detail::Vector> copies = {};  // what the kept columns view
};

namespace detail {

/// It keeps views of the step and of the block.
class BlockTester {
 public:
  /// `is_reused` says that most of the block's columns will be tested, in several runs.
  BlockTester(const TestStep::Impl& step, const Variables& block, bool is_reused, const Context& context);

  /// With many rows, every test would choose the same few candidates for y's sake. This puts them in the
  /// step's shared regression, which then serves this block alone.
  void share_candidates(SharedRegression& of_step, const Context& context);

  std::vector<TestResult> run(const std::vector<Hypothesis>& hypotheses,
                              const std::vector<ScoreColumns>& scores, const Context& context,
                              const KeepResiduals& keep = {});

  const SharedRegression& shared() const { return step_.shared; }
  /// Standardised and padded: the columns outside some variables that are likeliest to interact with them.
  std::vector<const double*> likely_partners(const Indices& variables) const;

  /// What the shared regression leaves of y, without the columns of some variables.
  Vector y_residual_without(const Indices& variables, const Context& context) const;

 private:
  /// The places in the shared regression of all that depends on some columns, which ascend.
  Indices shared_places(const Indices& columns) const;

  const TestStep::Impl& step_;
  const Table table_;
  const Correlations correlations_;
  GapGuard gaps_;
  Indices sources_of_y_;
  std::optional<CandidateFinder> candidates_;
  Indices shared_terms_;  // of the pool: the last columns of the shared regression
};

}  // namespace detail
}  // namespace tpcm
