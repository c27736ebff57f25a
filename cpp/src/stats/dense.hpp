// Tall matrices of rows, padded with zeros to a multiple of kTile, and their products on the SIMD kernels.
#pragma once

#include <Eigen/Core>
#include <functional>

#include "simd/kernels.hpp"
#include "support.hpp"

namespace tpcm::detail {

using Vector = Eigen::VectorXd;
using Dense = Eigen::MatrixXd;

/// Added to the diagonal of a Gram matrix of unit columns, so that collinear ones need no decision on rank.
constexpr double kRidge = 1e-9;
/// A vector with less than this share of its sum of squares left lies in a span, up to the ridge.
constexpr double kSpanned = 1e-8;
/// With less of its sum of squares left, other columns determine a column, up to the single precision in
/// which laws of X and dosages hold it.
constexpr double kDetermined = 1e-6;
/// A vector this much shorter than the one that it was computed from is rounding.
constexpr double kRounding = 1e-13;

inline Index padded(Index rows) { return ceil_div(rows, kTile) * kTile; }

/// An unset matrix. A large one asks for huge pages, whose first use costs far less than that of small ones.
Dense large_matrix(Index rows, Index cols);

/// The sum of part(first row, rows) over panels of the rows, in an order that no thread count changes.
Dense sum_over_panels(Index rows, Index panel, const Context& context,
                      const std::function<Dense(Index first, Index count)>& part);

/// Column c of `from` into `to`, with zeros after it.
void copy_column(const Matrix<const double>& from, Index c, Eigen::Ref<Vector> to);
/// The same for one that must be finite.
void read_column(const Matrix<const double>& from, Index c, Eigen::Ref<Vector> to, const char* name);

void centre(Eigen::Ref<Vector> v, Index rows);

/// Centres v and gives it length one; a constant becomes zero.
void standardise(Eigen::Ref<Vector> v, Index rows);
/// The same into padded memory. False if an entry was not finite, or too large.
bool standardise(const Eigen::Ref<const Vector>& from, Eigen::Ref<Vector> to);
Dense standardised(const Matrix<const double>& x, const char* name, const Context& context);

Dense gather(const Dense& a, const Indices& columns);

/// a' b.
Dense inner(const Dense& a, const Dense& b, const Kernels& simd);

/// The leading columns of `a` times `b`.
Dense combine(const Dense& a, const Dense& b, const Kernels& simd);

/// The x with gram x = right, for a positive definite `gram`.
Vector solve(const Dense& gram, const Vector& right);

/// The inverse of the lower Cholesky factor of a' a + ridge.
Dense inverse_gram_factor(const Dense& a, const Context& context);

/// first, first + 1, ..., so many of them.
Indices consecutive(Index first, Index count);

/// Sorted, with no repeats.
Indices ascending(Indices numbers);

Indices without(Indices list, Index entry);

/// The places of the `count` largest scores, largest first, and the earlier of equal ones.
Indices largest(const std::vector<double>& scores, Index count);

}  // namespace tpcm::detail
