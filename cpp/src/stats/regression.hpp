// The adjustment: least squares of both residuals on functions of the variables outside a group.
//
// With the shared columns A centred and scaled, and L L' = A'A + ridge, the projection on all of them is
// Q Q', where Q = A L^-T. Leaving out a group's own columns takes away W W', where W = Q U and U is an
// orthonormal basis of those columns of L^-1. That is exact for any ridge, so collinear columns need no
// decision about rank, and the projection depends on nothing of the group. Any fixed effects are first taken
// out of A, and their fit is added to the projection.
#pragma once

#include "stats/fixed_effects.hpp"
#include "stats/pool.hpp"
#include "stats/tails.hpp"

namespace tpcm::detail {

constexpr Index kMaxShared = 4000;

/// What all groups share.
struct SharedRegression {
  /// `columns` is A, with `covariates` covariates first.
  SharedRegression(const Response& y, Dense columns, Index covariates, const Context& context,
                   const std::vector<Span<const Index>>& absorbed = {});

  /// Appends centred columns of length one to A.
  void extend(Dense columns, const Context& context);
  /// Takes from centred columns their fit to all shared ones and the fixed effects, and gives Q' times them.
  /// If there is a `basis`, Q times that is written into as many further columns, in the same pass.
  Dense residualise(Dense& columns, const Kernels& simd, const Dense& basis = {}) const;

  /// U, for some of the shared columns.
  Dense left_out_basis(const Indices& columns) const;
  /// For each group of dependent rows, the leverage of b's direction within it, in the regression without W
  /// and with some more directions. Empty if there are no groups.
  Vector group_leverage(const Vector& b, const Eigen::Ref<const Dense>& left_out,
                        const std::vector<Vector>& added) const;

  Observed response;
  FixedEffects fixed_effects;
  Dense q, inverse_factor;
  Vector leverage;    // on the intercept and all shared columns
  Vector y_residual;  // likewise
  Vector y_on_q;
  Vector y_scores;  // what a candidate's score for y is its product with
  Vector y_centred;
  double y_squares;  // of that

 private:
  void fit_y(const Kernels& simd);
};

/// A centred column, by what the shared regression leaves of it and by its products with Q.
struct Projected {
  Eigen::Ref<const Vector> residual, on_q;
  double squares;  // of the whole column
};

/// What a group's regression lacks of the shared one: W, and U.
struct LeftOut {
  Eigen::Ref<const Dense> columns, basis;
};

/// Terms of the pool with their projections, which neighbouring groups often choose alike.
class ProjectedTerms {
 public:
  ProjectedTerms(const SharedRegression& shared, const Pool& terms, const Kernels& simd)
      : pool(terms), shared_(shared), simd_(simd) {}

  /// Those that are new share one pass.
  void prepare(const Indices& terms);
  /// Of the first term, until the next call. If that is new, the others are prepared with it.
  Projected first_of(const Indices& terms);

  const Pool& pool;

 private:
  struct Batch {
    Indices terms;
    Dense residuals, on_q;
    Vector squares;
  };
  const Batch* holder(Index term) const;

  const SharedRegression& shared_;
  const Kernels& simd_;
  std::deque<Batch> batches_;
};

/// One group's two residuals, as its regression grows: a is that of y - m_G, and b that of xi.
class Residuals {
 public:
  /// It keeps the views of `left_out`.
  Residuals(const SharedRegression& of, const LeftOut& left_out, const Projected& means, const Projected& xi,
            const Kernels& simd);

  /// With an m_G of zero.
  Residuals(const SharedRegression& of, const LeftOut& left_out, const Projected& xi, const Kernels& simd);

  /// Regresses on v too, unless all that the regression leaves of it is rounding, or at most `noise`.
  void add(const Projected& v, double noise = 0);

  /// Puts m_G back into a, and then regresses on it only if y rises with it. An m of few rows may only add
  /// noise; and where it holds other folds' y, a fall is that leak.
  void refit_tower(const Projected& means, double noise);

  /// Some terms, with what they are multiplied with to score them. It lasts until the next call.
  Pool::Request for_scores(const Indices& terms);

  Vector leverage() const;
  Vector group_leverage() const { return shared.group_leverage(b, left_out_.columns, added_); }

  const SharedRegression& shared;
  Vector a, b;

 private:
  Vector residual(const Projected& v) const;
  /// Adds W W' v to `left`.
  void restore_left_out_fit(const Vector& v_on_q, Vector& left) const;

  LeftOut left_out_;
  const Kernels& simd_;
  std::vector<Vector> added_;
  Vector weighted_a_, weighted_b_;  // empty without weights
};

}  // namespace tpcm::detail
