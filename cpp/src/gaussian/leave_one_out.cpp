// With c = (1 - s) / n, the precision is P = (c Z'Z + s I)^-1, and U = Z P. A group's residuals given the
// rest are E = U_G P_GG^-1. A row's leverage on the rest is c (z'u - e'u_G) + 1 / n, and its leave-one-out
// residual is its row of E over one minus that. With more columns than rows, U = (c Z Z' + s I)^-1 Z.
#include <numeric>

#include "gaussian/held_out.hpp"
#include "stats/cholesky.hpp"

namespace tpcm {
using namespace detail;
namespace {

/// A row that alone sets a column's value has a leverage of 1 but for the ridge, and no less is left of it.
constexpr double kLeastInSample = 1e-9;

class RidgeFit {
 public:
  RidgeFit(Dense columns, double shrinkage, const Context& context)
      : z(std::move(columns)),
        s(shrinkage),
        c((1 - s) / static_cast<double>(z.rows())),
        is_wide(z.cols() >= z.rows()) {
    const double n = static_cast<double>(z.rows());
    system = c * (is_wide ? gram_matrix(z.transpose(), context) : gram_matrix(z, context));
    system.diagonal().array() += s;
    // The intercept takes the direction of ones, which centred columns leave to the ridge alone. Without it
    // the other rows would predict a left-out row exactly.
    if (is_wide) system.array() += 1;
    inverse = Cholesky(system, context).inverse();
    u = is_wide ? product(inverse, z, context) : product(z, inverse, context);
    unexplained = Vector::Constant(z.rows(), 1 - 1 / n);
    for (Index j = 0; j < z.cols() && !is_wide; ++j) unexplained -= c * z.col(j).cwiseProduct(u.col(j));
    if (is_wide) unexplained = s * (inverse.diagonal().array() - 1 / (n * (n + s)));
  }

  /// Of centred columns, on all of Z.
  Dense residuals(const Dense& targets, const Context& context) const {
    if (is_wide) return s * product(inverse, targets, context);
    return targets - c * product(u, cross_product(z, targets, context), context);
  }

  /// Frees Z, where U gives it back.
  void drop_columns() {
    if (!is_wide) z = Dense();
    if (is_wide) system = Dense();
  }

  Dense columns(const Indices& wanted, const Context& context) const {
    return z.size() > 0 ? gather(z, wanted) : product(u, gather(system, wanted), context);
  }

  Dense precision(const Indices& group, const Dense& u_of_group, const Context& context) const {
    if (!is_wide) return submatrix(inverse, group, group);
    Dense block = -c / s * cross_product(gather(z, group), u_of_group, context);
    block.diagonal().array() += 1 / s;
    return block;
  }

  Dense z;
  double s, c;
  bool is_wide;
  Dense system, inverse, u;
  Vector unexplained;  // one minus each row's leverage
};

Dense centred_copy(const Matrix<const double>& z) {
  require_data(z, "the columns");
  require(z.rows >= 2 && z.cols >= 1, "a normal law needs at least 2 rows and 1 column");
  Dense out = large_matrix(z.rows, z.cols);
  for (Index j = 0; j < z.cols; ++j) {
    read_column(z, j, out.col(j), "the columns");
    centre(out.col(j), z.rows);
  }
  return out;
}

}  // namespace

struct LeaveOneOutNormal::Impl {
  RidgeFit fit;
};

LeaveOneOutNormal::LeaveOneOutNormal(Matrix<const double> z, double shrinkage, const Context& context) {
  require(0 < shrinkage && shrinkage <= 1, "the shrinkage must be above 0 and at most 1, not ", shrinkage);
  RidgeFit fit(centred_copy(z), shrinkage, context);
  fit.drop_columns();
  impl_ = std::make_shared<Impl>(Impl{std::move(fit)});
}

void LeaveOneOutNormal::residuals(const Indices& group, const Indices& wanted, Matrix<double> out,
                                  Span<double> in_sample, const Context& context) const {
  const RidgeFit& fit = impl_->fit;
  const Index n = fit.u.rows(), p = fit.u.cols(), size = length(group);
  require_ascending(group, p, "a group");
  require_ascending(wanted, p, "the wanted columns");
  require(!group.empty() && std::includes(group.begin(), group.end(), wanted.begin(), wanted.end()),
          "the wanted columns must be in their group");
  require_shape(out, n, length(wanted), "the residuals");
  require_size(in_sample, n, "the in-sample shares");

  const bool is_small = size <= std::min(n, p - size);
  Dense residuals = is_small ? Dense(n, length(wanted)) : fit.columns(wanted, context);
  Vector unexplained = Vector::Constant(n, 1 - 1 / static_cast<double>(n));
  if (is_small) {
    const Dense u = gather(fit.u, group);
    const Dense of_group = product(u, Cholesky(fit.precision(group, u, context), context).inverse(), context);
    unexplained = fit.unexplained;
    for (Index j = 0, k = 0; j < size; ++j) {
      unexplained += fit.c * of_group.col(j).cwiseProduct(u.col(j));
      if (k < length(wanted) && wanted[k] == group[j]) residuals.col(k++) = of_group.col(j);
    }
  } else if (size < p) {
    // A fit to the rest is then the smaller system.
    Indices all(p), rest;
    std::iota(all.begin(), all.end(), 0);
    std::set_difference(all.begin(), all.end(), group.begin(), group.end(), std::back_inserter(rest));
    const RidgeFit on_rest(fit.columns(rest, context), fit.s, context);
    residuals = on_rest.residuals(residuals, context);
    unexplained = on_rest.unexplained;
  }
  for (Index i = 0; i < n; ++i) in_sample[i] = std::max(unexplained[i], kLeastInSample);
  for (Index k = 0; k < out.cols; ++k) {
    for (Index i = 0; i < n; ++i) out(i, k) = residuals(i, k) / in_sample[i];
  }
}

void detail::held_out_on_rows(const LeaveOneOutNormal& law, Index all_rows, Span<const Index> rows,
                              const std::vector<std::pair<Indices, Indices>>& queries,
                              Matrix<double> residuals, Matrix<double> in_sample,
                              Span<double> root_mean_squares, const Context& context) {
  Indices starts{0};
  for (const auto& query : queries) starts.push_back(starts.back() + length(query.second));
  const Context serial = on_one_thread(context);
  parallel_for(context, length(queries), [&](Index q, int) {
    const auto& [group, wanted] = queries[q];
    Dense all(all_rows, length(wanted));
    std::vector<double> shares(all_rows);
    law.residuals(group, wanted, view_of(all), shares, serial);
    for (Index k = 0; k < all.cols(); ++k) {
      root_mean_squares[starts[q] + k] = all.col(k).norm() / std::sqrt(static_cast<double>(all_rows));
      for (Index r = 0; r < rows.size; ++r) {
        residuals(r, starts[q] + k) = all(rows[r], k);
        in_sample(r, starts[q] + k) = shares[rows[r]];
      }
    }
  });
}

}  // namespace tpcm
