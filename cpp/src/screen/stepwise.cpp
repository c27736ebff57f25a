#include "screen/stepwise.hpp"

#include "stats/cholesky.hpp"

namespace tpcm::detail {
namespace {

/// The sweep operator on sums of products. A sweep takes v v' / pivot from xx. Only the diagonal and y's sums
/// are kept up to date, and the rest takes many sweeps at once, as one product.
class SweptProducts {
 public:
  SweptProducts(CrossProducts sums, const Context& context)
      : sums_(std::move(sums)),
        diagonal_(sums_.xx.rows()),
        sweeps_(sums_.xx.rows(), kSweepsAtOnce),
        scaled_(sums_.xx.rows(), kSweepsAtOnce),
        context_(context) {
    for (Index j = 0; j < length(diagonal_); ++j) diagonal_[j] = sums_.xx(j, j);
  }

  /// Outside the model, what that leaves of column j's sum of squares; inside, 1 / what the others leave.
  double pivot_size(Index j) const { return std::abs(diagonal_[j]); }
  /// How much the residual sum of squares changes if column j enters or leaves.
  double change(Index j) const { return sums_.xy(j, 0) * sums_.xy(j, 0) / pivot_size(j); }
  double residual_squares() const { return sums_.yy; }

  /// Moves column j into the model, or out of it.
  void sweep(Index j) {
    const Index m = length(diagonal_);
    if (pending_ == kSweepsAtOnce) {
      add_product(view_of(sweeps_), transposed(view_of(scaled_)), -1, view_of(sums_.xx), context_);
      pending_ = 0;
    }
    double* v = &sweeps_(0, pending_);
    std::copy_n(&sums_.xx(0, j), m, v);
    add_product(part_of(view_of(sweeps_), 0, 0, m, pending_),
                transposed(part_of(view_of(scaled_), j, 0, 1, pending_)), -1, column_major(v, m, 1),
                context_);
    const double pivot = diagonal_[j], with_y = sums_.xy(j, 0);
    v[j] = pivot - std::copysign(1.0, pivot);
    for (Index i = 0; i < m; ++i) {
      scaled_(i, pending_) = v[i] / pivot;
      diagonal_[i] -= v[i] * scaled_(i, pending_);
      sums_.xy(i, 0) -= with_y * scaled_(i, pending_);
    }
    sums_.yy -= with_y * with_y / pivot;
    diagonal_[j] = -1 / pivot;
    ++pending_;
  }

 private:
  static constexpr Index kSweepsAtOnce = 256;

  CrossProducts sums_;
  std::vector<double> diagonal_;
  Dense sweeps_, scaled_;  // v and v / pivot, of the sweeps that xx still lacks
  Index pending_ = 0;
  const Context& context_;
};

}  // namespace

Indices select_stepwise(CrossProducts sums, double least_z, double least_noise, const Context& context) {
  const Index m = sums.xx.rows();
  const double least_squares = least_noise * least_noise * sums.yy, least_pivot = kDetermined * sums.freedom;
  double freedom = sums.freedom;
  SweptProducts table(std::move(sums), context);
  std::vector<bool> is_in(m);
  // Each step lowers the penalised sum of squares, so the bound only stops a cycle of rounding errors.
  for (Index step = 0; step < 4 * m; ++step) {
    const double noise = std::max(table.residual_squares(), least_squares) / freedom;
    Index weakest = -1, strongest = -1;
    double lowest = least_z * least_z, highest = lowest;
    for (Index j = 0; j < m; ++j) {
      if (!is_in[j] && table.pivot_size(j) <= least_pivot) continue;
      const double t_squared = table.change(j) / noise;
      if (is_in[j] && t_squared < lowest) {
        lowest = t_squared;
        weakest = j;
      } else if (!is_in[j] && t_squared > highest) {
        highest = t_squared;
        strongest = j;
      }
    }
    const Index moved = weakest >= 0 ? weakest : strongest;
    if (moved < 0) break;
    table.sweep(moved);
    freedom += is_in[moved] ? 1 : -1;
    is_in[moved] = !is_in[moved];
  }
  Indices selected;
  for (Index j = 0; j < m; ++j) {
    if (is_in[j]) selected.push_back(j);
  }
  return selected;
}

}  // namespace tpcm::detail
