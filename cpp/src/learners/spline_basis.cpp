#include <Eigen/Eigenvalues>

#include "learners/additive.hpp"
#include "stats/cholesky.hpp"

namespace tpcm::detail {
namespace {

constexpr int kSplineOrder = 4;

/// Order statistics, which must be asked for in ascending order.
class Ranks {
 public:
  explicit Ranks(std::vector<double> values) : values_(std::move(values)) {}

  double at(Index rank) {
    if (rank >= settled_) {
      std::nth_element(values_.begin() + settled_, values_.begin() + rank, values_.end());
      settled_ = rank + 1;
    }
    return values_[rank];
  }

 private:
  std::vector<double> values_;
  Index settled_ = 0;
};

/// Sets the ends and the knots. A few outlying rows would otherwise set a curve's most extreme values.
void place_knots(const std::vector<double>& x, Index n_knots, SplineBasis& basis) {
  const auto last = static_cast<double>(x.size() - 1);
  const auto nearest = [&](double share) { return static_cast<Index>(std::nearbyint(share * last)); };
  std::vector<double> places;
  Indices wanted{nearest(0.01), nearest(0.99)};
  for (Index k = 1; k <= n_knots; ++k) {
    places.push_back(last * static_cast<double>(k) / static_cast<double>(n_knots + 1));
    wanted.insert(wanted.end(), {static_cast<Index>(places.back()), static_cast<Index>(places.back()) + 1});
  }
  Ranks ranks(x);
  for (const Index rank : ascending(wanted)) ranks.at(rank);
  basis.low = ranks.at(nearest(0.01));
  basis.high = ranks.at(nearest(0.99));
  if (basis.low == basis.high) {
    basis.low = *std::min_element(x.begin(), x.end());
    basis.high = *std::max_element(x.begin(), x.end());
  }
  if (basis.low == basis.high) return;
  const auto unit = [&](Index rank) {
    return std::clamp((ranks.at(rank) - basis.low) / (basis.high - basis.low), 0.0, 1.0);
  };
  basis.knots.assign(kSplineOrder, 0);
  for (const double place : places) {
    const auto below = static_cast<Index>(place);
    const double exact = unit(below) + (place - std::floor(place)) * (unit(below + 1) - unit(below));
    const double knot = std::nearbyint(exact * 1e4) / 1e4;
    if (basis.knots.back() < knot && knot < 1) basis.knots.push_back(knot);
  }
  basis.knots.insert(basis.knots.end(), kSplineOrder, 1);
}

/// (powers, B-splines): each one's polynomial in the distance from the start of a piece, by Cox and de Boor's
/// rule.
Dense polynomials_on_piece(const std::vector<double>& knots, Index piece) {
  const Index start = piece + kSplineOrder - 1, count = length(knots) - kSplineOrder;
  Dense splines = Dense::Zero(kSplineOrder, count + 1);
  splines(0, start) = 1;
  // Of a polynomial with (x - root) / width, which is zero where the width is.
  const auto product = [&](const Vector& polynomial, double root, double width) {
    Vector out = (knots[start] - root) * polynomial;
    out.tail(kSplineOrder - 1) += polynomial.head(kSplineOrder - 1);
    return Vector(out * (width == 0 ? 0 : 1 / width));
  };
  for (Index degree = 1; degree < kSplineOrder; ++degree) {
    for (Index s = start - degree; s <= start; ++s) {
      const double end = knots[s + degree + 1];
      splines.col(s) = product(splines.col(s), knots[s], knots[s + degree] - knots[s]) +
                       product(splines.col(s + 1), end, knots[s + 1] - end);
    }
  }
  return splines.leftCols(count);
}

}  // namespace

SplineBasis spline_basis(std::vector<double> x, Index n_knots, Eigen::Ref<Dense> design) {
  SplineBasis basis;
  place_knots(x, n_knots, basis);
  design.setZero();
  if (basis.knots.empty()) return basis;
  const Index n = length(x), count = length(basis.knots) - kSplineOrder, pieces = count - kSplineOrder + 1;
  const double* edges = &basis.knots[kSplineOrder - 1];

  // The sums over the rows follow from those of each piece's powers.
  Indices piece_of(n);
  Dense powers = Dense::Zero(2 * kSplineOrder - 1, pieces);
  for (Index i = 0; i < n; ++i) {
    const double unit = std::clamp((x[i] - basis.low) / (basis.high - basis.low), 0.0, 1.0);
    for (Index k = 1; k < pieces; ++k) piece_of[i] += unit >= edges[k];
    x[i] = unit - edges[piece_of[i]];
    double power = 1;
    for (int k = 0; k < 2 * kSplineOrder - 1; ++k, power *= x[i]) powers(k, piece_of[i]) += power;
  }
  std::vector<Dense> polynomials;
  Dense gram = Dense::Zero(count, count), penalty = gram;
  Vector means = Vector::Zero(count);
  for (Index piece = 0; piece < pieces; ++piece) {
    const Dense& splines = polynomials.emplace_back(polynomials_on_piece(basis.knots, piece));
    Dense moments(kSplineOrder, kSplineOrder);
    for (int k = 0; k < kSplineOrder; ++k) moments.col(k) = powers.col(piece).segment(k, kSplineOrder);
    gram += splines.transpose() * moments * splines;
    means += splines.transpose() * moments.col(0) / static_cast<double>(n);
    // Two Gauss nodes integrate the square of the second derivative exactly.
    const double width = edges[piece + 1] - edges[piece];
    for (const double side : {-0.5, 0.5}) {
      const Vector bends = 2 * splines.row(2) + 6 * width * (0.5 + side / std::sqrt(3.0)) * splines.row(3);
      penalty += width * bends * bends.transpose();
    }
  }
  gram -= static_cast<double>(n) * means * means.transpose();

  // The splines sum to one, so the first is redundant once they are centred.
  const Index free = count - 1;
  const Dense fit = gram.bottomRightCorner(free, free), roughness = penalty.bottomRightCorner(free, free);
  Dense both = fit + 100 * fit.trace() / roughness.trace() * roughness;
  both.diagonal().array() += 1e-12 * fit.trace();
  const Dense whitening = Cholesky(std::move(both), on_one_thread({})).inverse_lower();
  const Eigen::SelfAdjointEigenSolver<Dense> shares(whitening * fit * whitening.transpose());
  basis.coefficients = Dense::Zero(count, design.cols());
  for (Index k = 0; k < std::min(free, design.cols()) && shares.eigenvalues()[free - 1 - k] > 1e-7; ++k) {
    auto function = basis.coefficients.col(k);
    function.tail(free) = whitening.transpose() * shares.eigenvectors().col(free - 1 - k);
    function.array() -= means.dot(function);
    // Each is positive at the right end, so that columns can share a prior mean.
    function /= std::copysign(std::sqrt(shares.eigenvalues()[free - 1 - k]), function[free]);
  }
  for (Dense& splines : polynomials) splines = splines * basis.coefficients;
  for (Index k = 0; k < design.cols(); ++k) {
    for (Index i = 0; i < n; ++i) {
      const double* c = &polynomials[piece_of[i]](0, k);
      design(i, k) = c[0] + x[i] * (c[1] + x[i] * (c[2] + x[i] * c[3]));
    }
  }
  return basis;
}

}  // namespace tpcm::detail
