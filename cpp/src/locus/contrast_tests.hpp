// The tests within one neighbourhood, each of what the variants outside a group leave of a variant in it.
#pragma once

#include <deque>

#include "locus/local_test.hpp"

namespace tpcm::detail {

struct VariantContrast {
  Index column;
  Indices group, predictors;
  Vector weights;
  double leftover;

  bool is_scheduled = false;
  /// Those of the other clear associations in the group, if the best sum of all their directions is wanted.
  std::vector<const VariantContrast*> partners = {};
  // Once the scheduled ones are tested.
  TestResult slope = {};
  SlopeBendZ scores = {};
};

class ContrastTests {
 public:
  /// Every test is adjusted for the columns that may matter to y, unless its group holds them.
  ContrastTests(const Neighbourhood& near, Indices adjusted)
      : near_(near), adjustment_columns_(std::move(adjusted)) {}

  /// The same one may come as a variant, as a set and as a bin. `group` ascends.
  VariantContrast& residualise(Index column, const Indices& group);

  /// Tests the scheduled contrasts.
  void test(bool with_bends);

 private:
  /// A hypothesis, with the weights of its xi on all columns.
  struct Direction {
    LocalHypothesis hypothesis;
    Vector weights;
  };

  /// The columns that may matter, and the closest proxies, outside the group.
  Indices given(const VariantContrast& contrast, Index proxies) const;
  /// What all slopes and the closest others' bends leave of the variant's own bend.
  Vector bend_weights(const Neighbourhood& with_bends, const Indices& bent,
                      const VariantContrast& contrast) const;
  static Direction best_sum(const Neighbourhood& near, const std::vector<Direction>& parts);

  const Neighbourhood& near_;
  Indices adjustment_columns_;
  std::deque<VariantContrast> contrasts_;
};

}  // namespace tpcm::detail
