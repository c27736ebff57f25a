// The regressions of all tests of a locus, from one matrix of products.
#include <Eigen/Cholesky>

#include "locus/adjustment.hpp"

namespace tpcm::detail {
namespace {

/// Relative to a regressor's sum of squares. It exceeds the rounding of products in single precision.
constexpr double kSingleRidge = 1e-6;

template <class T>
Index place_in(std::vector<T>& list, const T& entry) {
  const Index place = std::find(list.begin(), list.end(), entry) - list.begin();
  if (place == length(list)) list.push_back(entry);
  return place;
}

/// The regressors of any test, beside the covariates: first columns of X, and then terms.
class Regressors {
 public:
  Regressors(const LocusRun& run, const std::vector<TermList>& chosen) : of_test(chosen.size()), run_(run) {
    for (Index k = 0; k < length(chosen); ++k) {
      const auto add = [&](Index j) { place_in(of_test[k], place_in(columns, j)); };
      for (const Index j : run.hypotheses[k].given) add(j);
      for (const Term& term : chosen[k]) {
        add(term.column);
        if (!term.is_with_covariate) add(term.other);
      }
    }
    for (Index k = 0; k < length(chosen); ++k) {
      for (const Term& term : chosen[k]) of_test[k].push_back(length(columns) + place_in(terms, term));
    }
  }

  Index size() const { return length(columns) + length(terms); }

  /// A square is x (x - 1), which for rare calls is far from x itself. Products of calls stay whole, and
  /// exact.
  void decode(Index first, Index count, const Singles& out, const Kernels& simd) const {
    const auto strip = [&](float* start) { return Eigen::Map<Eigen::ArrayXf>(start, count); };
    const auto of_column = [&](Index j) {
      return strip(out.col(std::find(columns.begin(), columns.end(), j) - columns.begin()));
    };
    for (Index c = 0; c < length(columns); ++c) run_.x.decode(columns[c], first, count, out.col(c), simd);
    for (Index t = 0; t < length(terms); ++t) {
      const Term& term = terms[t];
      const auto other = term.is_with_covariate ? strip(run_.step.covariates.col(term.other) + first)
                                                : of_column(term.other);
      const float shift = !term.is_with_covariate && term.column == term.other;
      strip(out.col(length(columns) + t)) = of_column(term.column) * (other - shift);
    }
  }

  Indices columns;
  TermList terms;
  std::vector<Indices> of_test;

 private:
  const LocusRun& run_;
};

/// The products of what the covariates leave, and what they take.
struct Equations {
  Dense gram, with_xi;  // (regressors, regressors) with its ridge, and (regressors, tests)
  Vector with_y;
  Dense on_basis, xi_on_basis;  // (basis, regressors) and (basis, tests)
};

Equations multiply_regressors(const LocusRun& run, const Regressors& regressors, const Singles& y,
                              const Singles& xi, bool has_skipped_rows) {
  const Kernels& simd = kernels(run.context);
  const Index d = regressors.size(), g = length(regressors.columns), t = d - g;
  const Index c = run.step.basis.cols(), tests = xi.cols();
  // The terms times the regressors, the basis, xi and y; and the columns and the basis times xi.
  Dense of_terms = Dense::Zero(d + c + tests + 1, t), of_xi = Dense::Zero(g + c, tests);
  const Singles x(kStripRows, d);
  const Strips all = x.from(), columns(all.begin(), all.begin() + g), terms(all.begin() + g, all.end());
  each_strip(t > 0 || has_skipped_rows ? run.x.rows() : 0, [&](Index first, Index count) {
    regressors.decode(first, count, x, simd);
    const Strips basis = run.step.basis.from(first);
    add_products(all + basis + xi.from(first) + y.from(first), terms, count, of_terms.data(), simd);
    if (has_skipped_rows) add_products(columns + basis, xi.from(first), count, of_xi.data(), simd);
  });

  Equations sums{Dense(d, d), Dense(d, tests), Vector(d), Dense(c, d), of_xi.bottomRows(c)};
  for (Index j = 0; j < g; ++j) {
    const Index column = regressors.columns[j];
    sums.on_basis.col(j) = run.on_covariates(column);
    sums.with_y[j] = run.sums.with_y[column];
    for (Index k = 0; k < g; ++k) sums.gram(k, j) = run.sums.gram(regressors.columns[k], column);
    for (Index k = 0; k < tests; ++k) sums.with_xi(j, k) = of_xi(j, k);
  }
  for (Index j = g; j < d; ++j) {
    const auto own = of_terms.col(j - g);
    sums.on_basis.col(j) = own.segment(d, c);
    sums.with_y[j] = own[d + c + tests];
    for (Index k = 0; k <= j; ++k)
      sums.gram(k, j) = sums.gram(j, k) = own[k] - sums.on_basis.col(k).dot(sums.on_basis.col(j));
    for (Index k = 0; k < tests; ++k) sums.with_xi(j, k) = own[d + c + k];
  }
  for (Index j = 0; j < d; ++j) {
    sums.gram(j, j) +=
        kSingleRidge * (std::abs(sums.gram(j, j)) + sums.on_basis.col(j).squaredNorm()) + 1e-30;
    for (Index k = 0; k < tests; ++k) sums.with_xi(j, k) -= sums.on_basis.col(j).dot(sums.xi_on_basis.col(k));
  }
  return sums;
}

}  // namespace

Singles take_out(const LocusRun& run, const std::vector<TermList>& terms, bool has_skipped_rows,
                 const Singles& xi) {
  const Kernels& simd = kernels(run.context);
  const Index n = run.x.rows(), tests = xi.cols(), c = run.step.basis.cols();
  const Regressors regressors(run, terms);
  const Singles y(column_major(run.sums.residual.data, n, 1));
  const Equations sums = multiply_regressors(run, regressors, y, xi, has_skipped_rows);

  // Of the regressors and the basis: for each test's y, and then for each one's xi.
  Dense weights = Dense::Zero(regressors.size() + c, 2 * tests);
  for (Index k = 0; k < tests; ++k) {
    const Indices& own = regressors.of_test[k];
    const Eigen::LDLT<Dense> factor(Dense(sums.gram(own, own)));
    weights.col(tests + k).tail(c) = -sums.xi_on_basis.col(k);
    for (const Index side : {k, tests + k}) {
      const Vector products = side == k ? sums.with_y : sums.with_xi.col(k);
      const Vector slopes = factor.solve(Vector(products(own)));
      for (Index j = 0; j < length(own); ++j) {
        weights(own[j], side) = -slopes[j];
        weights.col(side).tail(c) += slopes[j] * sums.on_basis.col(own[j]);
      }
    }
  }

  const Eigen::MatrixXf rounded = weights.cast<float>();
  const Singles x(kStripRows, regressors.size());
  Singles of_y(n, tests);
  each_strip(n, [&](Index first, Index count) {
    regressors.decode(first, count, x, simd);
    for (float* strip : of_y.from(first)) std::copy_n(y.col(0) + first, count, strip);
    add_combined(x.from() + run.step.basis.from(first), rounded.data(), count,
                 of_y.from(first) + xi.from(first), simd);
  });
  return of_y;
}

}  // namespace tpcm::detail
