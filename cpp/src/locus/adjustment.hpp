// The stages of SharedStep::run.
#pragma once

#include "locus/shared_step.hpp"
#include "stats/regression.hpp"

namespace tpcm::detail {

struct SharedStep::Impl {
  TestOptions options;
  Index screening_rows;
  SharedRegression shared;
  Singles covariates;  // centred, with a variance of 1
  Singles basis;
  Vector basis_means;
  Vector y_without_copies;
};

/// The arguments of one run.
struct LocusRun {
  const SharedStep::Impl& step;
  const Columns& x;
  const LocusSums& sums;
  const Factors& factors;
  const std::vector<LocusHypothesis>& hypotheses;
  const Context& context;

  const Policy& policy() const { return step.options.policy; }
  Vector on_covariates(Index j) const;
  /// Of the column as it is, with the covariates' part.
  double raw_squares(Index j) const { return sums.gram(j, j) + on_covariates(j).squaredNorm(); }
  Indices offered() const;
};

inline bool holds(const Indices& list, Index j) {
  return std::find(list.begin(), list.end(), j) != list.end();
}

/// What the guards of a TestStep say of one hypothesis.
struct Verdict {
  Status status = Status::tested;
  Indices skipped_rows;
};

std::vector<Verdict> guard_locus(const LocusRun& run);

/// The product of a column with a column or with a covariate.
struct Term {
  Index column, other;
  bool is_with_covariate;

  bool operator==(const Term& t) const {
    return column == t.column && other == t.other && is_with_covariate == t.is_with_covariate;
  }
};
using TermList = std::vector<Term>;

/// For each hypothesis, the terms outside its group that go with y or with its xi, as in double selection.
std::vector<TermList> choose_terms(const LocusRun& run, const Singles& xi);

/// Regresses y and each xi on the covariates, the given columns, the terms and their factors. It leaves the
/// residuals of xi in their place, and returns those of y. xi must be orthogonal to all but the terms, unless
/// `has_skipped_rows`.
Singles take_out(const LocusRun& run, const std::vector<TermList>& terms, bool has_skipped_rows,
                 const Singles& xi);

}  // namespace tpcm::detail
