// Hands the hypotheses of one neighbourhood to the test step.
#pragma once

#include "locus/neighbourhood.hpp"

namespace tpcm::detail {

/// "y does not depend on `group`, given all else". The lists hold columns.
struct LocalHypothesis {
  Indices group;
  Indices used;   // those that xi is about
  Indices given;  // those that m_G is fitted to, and that xi is orthogonal to
};

/// What the tests of a neighbourhood may be adjusted for, beside the covariates.
struct LocalAdjustment {
  Indices shared;   // columns that may matter to y, the closest first, since only the first are paired
  Indices proxies;  // of the tested columns
};

/// Of those that may matter to y, the ones that are near or linked to a tested column. m_G and the law take
/// out the others.
Indices close_to_tested(const Neighbourhood& near, const Indices& adjusted, const Indices& tested);

/// The `count` of the predictors that are most linked to a column.
Indices closest_of(const Neighbourhood& near, Index column, const Indices& predictors, Index count);

/// `xi` is (rows, hypotheses). The last argument is the tail to take if the user left it open.
std::vector<TestResult> test_locally(const Neighbourhood& near,
                                     const std::vector<LocalHypothesis>& hypotheses, const Dense& xi,
                                     const LocalAdjustment& adjustment,
                                     Tail automatic_tail = Tail::automatic);

}  // namespace tpcm::detail
