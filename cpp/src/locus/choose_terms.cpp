// Scores a locus's candidates once for all of its tests: against y on all rows, and against each xi on some.
#include "locus/adjustment.hpp"

namespace tpcm::detail {
namespace {

using StripOfRows = Eigen::Map<Eigen::ArrayXf>;

/// Each is a product of two factors, which are numbered: the paired columns, the covariates, the bent
/// columns.
struct FactorPairs {
  explicit FactorPairs(const LocusRun& run) {
    const Indices &paired = run.factors.paired, &bent = run.factors.bent;
    const Index n_paired = length(paired), n_factors = n_paired + run.step.covariates.cols();
    for (Index j = 0; j < n_paired; ++j) {
      for (Index k = j; k < n_factors; ++k) {
        numbers.emplace_back(j, k);
        terms.push_back({paired[j], k < n_paired ? paired[k] : k - n_paired, k >= n_paired});
      }
    }
    for (Index j = 0; j < length(bent); ++j) {
      numbers.emplace_back(n_factors + j, n_factors + j);
      terms.push_back({bent[j], bent[j], false});
    }
  }

  std::vector<std::pair<Index, Index>> numbers;
  TermList terms;
};

/// Of centred factors.
struct TermSums {
  Dense with_y;  // (paired, paired and covariates), over all rows
  // The others are over the screening rows.
  double rows = 0;
  Dense with_xi;  // (candidates, tests and then a column of ones)
  Vector squares, xi_totals, xi_squares;
};

TermSums sum_terms(const LocusRun& run, const FactorPairs& pairs, const Singles& xi) {
  const Kernels& simd = kernels(run.context);
  const Indices offered = run.offered();
  const Index n = run.x.rows(), n_paired = length(run.factors.paired), n_terms = length(pairs.terms);
  const Index step = std::max<Index>(n / run.step.screening_rows, 1);
  const Singles left(column_major(run.sums.left.data, n, 1)), ones(kStripRows, 1);
  const Singles paired(kStripRows, n_paired), bent(kStripRows, length(run.factors.bent));
  const Singles weighted(kStripRows, n_paired), terms(kStripRows, n_terms);
  std::fill_n(ones.col(0), kStripRows, 1.0F);
  std::vector<float> means;
  for (const Index j : offered)
    means.push_back(static_cast<float>(run.on_covariates(j).dot(run.step.basis_means)));
  const Strips centred = paired.from() + bent.from();

  TermSums sums{Dense::Zero(n_paired, n_paired + run.step.covariates.cols()),
                0,
                Dense::Zero(n_terms, xi.cols() + 1),
                Vector::Zero(n_terms),
                Vector::Zero(xi.cols()),
                Vector::Zero(xi.cols())};
  each_strip(n, [&](Index first, Index count) {
    const bool is_screened = first / kStripRows % step == 0;
    const Index rows = std::min(count, n - first);
    const auto strip = [&](float* start) { return StripOfRows(start, count); };
    for (Index c = 0; c < (is_screened ? length(offered) : n_paired); ++c) {
      run.x.decode(offered[c], first, count, centred[c], simd);
      strip(centred[c]).head(rows) -= means[c];
      if (c < n_paired) strip(weighted.col(c)) = strip(centred[c]) * strip(left.col(0) + first);
    }
    const Strips multiplied = paired.from() + run.step.covariates.from(first);
    add_products(weighted.from(), multiplied, count, sums.with_y.data(), simd);
    if (!is_screened) return;

    const Strips factors = multiplied + bent.from();
    for (Index t = 0; t < n_terms; ++t) {
      strip(terms.col(t)) = strip(factors[pairs.numbers[t].first]) * strip(factors[pairs.numbers[t].second]);
      sums.squares[t] += strip(terms.col(t)).square().sum();
    }
    add_products(terms.from(), xi.from(first) + ones.from(), count, sums.with_xi.data(), simd);
    for (Index k = 0; k < xi.cols(); ++k) {
      sums.xi_totals[k] += strip(xi.col(k) + first).sum();
      sums.xi_squares[k] += strip(xi.col(k) + first).square().sum();
    }
    sums.rows += static_cast<double>(rows);
  });
  return sums;
}

}  // namespace

std::vector<TermList> choose_terms(const LocusRun& run, const Singles& xi) {
  const Policy& policy = run.policy();
  const FactorPairs pairs(run);
  const TermSums sums = sum_terms(run, pairs, xi);
  const Index n_terms = length(pairs.terms), n = run.x.rows();
  const Eigen::ArrayXd means = sums.with_xi.col(xi.cols()) / sums.rows;
  const Eigen::ArrayXd spreads =
      (sums.squares.array() / sums.rows - means.square()).max(1 / static_cast<double>(n)).sqrt();

  // Scores are multiples of what it takes to join.
  Eigen::ArrayXd by_y = Eigen::ArrayXd::Zero(n_terms);
  for (Index t = 0; t < n_terms - length(run.factors.bent); ++t)
    by_y[t] = std::abs(sums.with_y(pairs.numbers[t].first, pairs.numbers[t].second));
  by_y /= spreads * (Eigen::Map<const Vector>(run.sums.left.data, n).norm() + 1e-300);
  const double chance = std::sqrt(2 * std::log(2.0 * static_cast<double>(n_terms)));
  by_y *= (by_y > chance + policy.chance_margin).any() ? 1 / policy.y_score : 0;

  std::vector<TermList> chosen(xi.cols());
  for (Index k = 0; k < xi.cols(); ++k) {
    const Indices& group = run.hypotheses[k].group;
    const double mean = sums.xi_totals[k] / sums.rows;
    const double spread = std::sqrt(std::max(sums.xi_squares[k] / sums.rows - mean * mean, 1e-60));
    std::vector<double> scores(n_terms);
    for (Index t = 0; t < n_terms; ++t) {
      const Term& term = pairs.terms[t];
      const double correlation = (sums.with_xi(t, k) / sums.rows - means[t] * mean) / (spreads[t] * spread);
      const double score = std::max(by_y[t], std::abs(correlation) / policy.xi_correlation);
      if (score > 1 && !holds(group, term.column) && (term.is_with_covariate || !holds(group, term.other)))
        scores[t] = score;
    }
    for (const Index t : largest(scores, policy.max_candidates)) {
      if (scores[t] > 0) chosen[k].push_back(pairs.terms[t]);
    }
  }
  return chosen;
}

}  // namespace tpcm::detail
