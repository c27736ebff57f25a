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
  /// Of centred columns, on all shared ones and the fixed effects.
  Dense project(const Dense& columns, const Kernels& simd) const;

  /// U, for some of the shared columns.
  Dense left_out_basis(const Indices& columns) const;
  /// For each group of dependent rows, the leverage of b's direction within it, in the regression without W
  /// and with some more directions. Empty if there are no groups.
  Vector group_leverage(const Vector& b, const Eigen::Ref<const Dense>& left_out,
                        const std::vector<Vector>& added) const;

  Observed response;
  FixedEffects fixed_effects;
  Dense q, inverse_factor;
  Vector leverage;              // on the intercept and all shared columns
  Vector y_fitted, y_residual;  // likewise
  Vector y_scores;              // what a candidate's score for y is its product with
  Vector y_centred;
  double y_squares;  // of that

 private:
  void fit_y(const Kernels& simd);
};

/// A centred column, and its projection on all shared columns.
struct Projected {
  Eigen::Ref<const Vector> column, projection;
};

/// Terms of the pool, and their (2, terms) products with a group's two `Residuals::for_scores`.
struct Candidates {
  Indices terms;
  Dense products;
};

/// Terms of the pool with their projections, which neighbouring groups often choose alike.
class ProjectedTerms {
 public:
  ProjectedTerms(const SharedRegression& shared, const Pool& terms, const Kernels& simd)
      : pool(terms), shared_(shared), simd_(simd) {}

  /// Of the first term, until the next call. If that is new, the others are projected in the same pass.
  Projected first_of(const Indices& terms);

  const Pool& pool;

 private:
  struct Batch {
    Indices terms;
    Dense columns, projections;
  };
  const SharedRegression& shared_;
  const Kernels& simd_;
  std::deque<Batch> batches_;
};

/// One group's two residuals, as its regression grows: a is that of y - m_G, and b that of xi.
class Residuals {
 public:
  /// `left_out` is W, of which it keeps a view.
  Residuals(const SharedRegression& shared, const Eigen::Ref<const Dense>& left_out, const Projected& means,
            const Projected& xi, const Kernels& simd);

  /// Regresses on v too, unless all that the regression leaves of it is rounding, or at most `noise`.
  void add(const Projected& v, double noise = 0);

  /// Puts m_G back into a, and then regresses on it only if y rises with it. An m of few rows may only add
  /// noise; and where it holds other folds' y, a fall is that leak.
  void refit_tower(const Projected& means, double noise);

  /// The test is biased only through functions of the other variables that both residuals correlate with.
  /// So, as in double selection, a candidate joins if either does, strongest first, while b's sum of squares
  /// exceeds `floor`. Returns those that joined.
  Indices add_candidates(ProjectedTerms& projected, Candidates offered, double floor, const Policy& policy,
                         const Kernels& simd);

  /// Some terms, with what they are multiplied with to score them. It lasts until the next call.
  Pool::Request for_scores(const Indices& terms);

  Vector group_leverage() const { return shared_.group_leverage(b, left_out_, added_); }

  Vector a, b, leverage;

 private:
  Vector residual(const Projected& v) const;
  /// Adds W W' v to `left`.
  void restore_left_out_fit(const Eigen::Ref<const Vector>& v, Vector& left) const;
  /// The sizes of the correlations that candidates have with a and b, from their products.
  Dense in_standard_errors(const Dense& products, const Pool::Request& scored) const;

  const SharedRegression& shared_;
  Eigen::Ref<const Dense> left_out_;
  const Kernels& simd_;
  std::vector<Vector> added_;
  Vector weighted_a_, weighted_b_;  // empty without weights
};

}  // namespace tpcm::detail
