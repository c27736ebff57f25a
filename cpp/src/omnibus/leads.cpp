#include "omnibus/leads.hpp"

#include <utility>

#include "signals/nested_sets.hpp"
#include "stats/cholesky.hpp"
#include "stats/distributions.hpp"
#include "stats/fixed_effects.hpp"

namespace tpcm::detail {
namespace {

/// Each chosen feature costs a degree of freedom, and the work on them grows as the square of their number.
constexpr Index kRowsPerChosenFeature = 10, kMostChosenFeatures = 200;
/// The leads and their proxies need a part of the Gram matrix. Of more features, the whole would cost far
/// more.
constexpr Index kMostFeaturesInGram = 512;
/// Few leads are ever better swapped, and each swap refits all.
constexpr int kMostSwaps = 20;

/// The least-squares fit of y to some features, as every feature sees it.
class PartialFit {
 public:
  PartialFit(const Vector& with_y, double y_squares)
      : with_y_(with_y), squares_(Vector::Ones(with_y.size())), y_squares_(y_squares), total_(y_squares) {}

  void add(Index feature, Vector correlations) {
    for (const Vector& earlier : orthogonal_) correlations -= earlier[feature] * earlier;
    const double norm = std::sqrt(std::max(squares_[feature], kDetermined)), along = with_y_[feature] / norm;
    correlations /= norm;
    with_y_ -= along * correlations;
    squares_ -= correlations.cwiseAbs2();
    y_squares_ -= along * along;
    orthogonal_.push_back(std::move(correlations));
    chosen.push_back(feature);
  }

  /// The square of each feature's t statistic, were it to join.
  Vector scores(Index rows) const { return scores_of(with_y_, squares_, rows); }

  /// (features, chosen): the same in the place of each chosen one.
  Dense z_if_swapped_in(const Vector& marginal, const Dense& with_chosen, Index rows,
                        const Context& context) const {
    Dense gram(length(chosen), length(chosen));
    Vector right(length(chosen));
    for (Index k = 0; k < length(chosen); ++k) {
      gram.row(k) = with_chosen.row(chosen[k]);
      gram(k, k) += kRidge;
      right[k] = marginal[chosen[k]];
    }
    const Dense precision = Cholesky(gram, context).inverse();
    const Vector beta = precision * right;
    Dense found = product(with_chosen, precision, context);
    for (Index k = 0; k < length(chosen); ++k) {
      found.col(k) = scores_of(with_y_ + found.col(k) * (beta[k] / precision(k, k)),
                               squares_ + found.col(k).cwiseAbs2() / precision(k, k), rows);
    }
    return found;
  }

  Indices chosen;

 private:
  Vector scores_of(const Vector& with_y, const Vector& squares, Index rows) const {
    const double noise =
        std::max(y_squares_, kDetermined * total_) / static_cast<double>(rows - length(chosen));
    Vector found = Vector::Zero(with_y.size());
    for (Index j = 0; j < found.size(); ++j) {
      if (squares[j] > kDetermined && noise > 0) found[j] = with_y[j] * with_y[j] / squares[j] / noise;
    }
    return found;
  }

  Vector with_y_, squares_;
  double y_squares_, total_;
  std::vector<Vector> orthogonal_;
};

Index place_of_largest(const double* scores, Index count) {
  return std::max_element(scores, scores + count) - scores;
}

}  // namespace

Features::Features(const Units& units, Matrix<const double> covariates,
                   const std::vector<Contrast>& contrasts, const Context& context)
    : units_(units),
      context_(context),
      weights_(contrasts.front().response.weights, units.rows),
      basis_(padded(units.rows), 0) {
  const Kernels& simd = kernels(context);
  if (covariates.cols > 0) {
    Dense standard = standardised(covariates, "the covariates", context);
    weights_.recentre(standard);
    basis_ = combine(standard, inverse_gram_factor(standard, context).transpose(), simd);
  }
  for (Index unit = 0; unit < units.size(); ++unit) {
    for (const Index t : units.terms_of[unit])
      term_of_.insert(term_of_.end(), 1 + units.terms[t].bend.exists(), t);
    unit_of_.resize(term_of_.size(), unit);
  }
  values_ = values(consecutive(0, length(term_of_)));
  with_y_.resize(values_.cols(), length(contrasts));
  for (Index c = 0; c < length(contrasts); ++c) with_y_.col(c) = inner(values_, residual(contrasts[c]), simd);
  for (const Factor& factor : units.factors) factor_r_squared_.push_back(r_squared_with_factor(factor));
  if (values_.cols() > std::min(values_.rows(), kMostFeaturesInGram)) return;
  gram_ = gram_matrix(values_, context);
  values_ = Dense();
}

Dense Features::values(const Indices& features) const {
  const Kernels& simd = kernels(context_);
  Dense out = large_matrix(padded(units_.rows), length(features));
  parallel_for(context_, out.cols(), [&](Index k, int) {
    const Term& described = term(features[k]);
    auto x = out.col(k);
    units_.columns[described.column].fill(x);
    if (is_bend(features[k])) x.head(units_.rows) = x.head(units_.rows).unaryExpr(described.bend);
    standardise(x, units_.rows);
    weights_.recentre(x);
    if (basis_.cols() > 0) x -= combine(basis_, inner(basis_, x, simd), simd);
    x *= x.squaredNorm() > kDetermined ? 1 / x.norm() : 0;
  });
  return out;
}

Dense Features::gram(const Indices& features) const {
  return gram_.size() > 0 ? submatrix(gram_, features, features)
                          : gram_matrix(gather(values_, features), context_);
}

std::vector<double> Features::r_squared_with_factor(const Factor& factor) const {
  const FixedEffects levels({factor.codes}, units_.rows, weights_);
  // Less what chance puts between so many levels.
  const double chance = levels.leverage().mean();
  std::vector<double> closest(units_.size());
  for (Index f = 0; f < values_.cols(); ++f) {
    Vector fit = Vector::Zero(units_.rows);
    levels.add_fit(&values_(0, f), 1, fit.data());
    closest[unit_of_[f]] =
        std::max(closest[unit_of_[f]], (fit.squaredNorm() - chance) / (1 - chance + kSpanned));
  }
  return closest;
}

const Vector& Features::correlations(Index feature) {
  // A few neighbours cost no more than one, since reading all features takes most of the time.
  constexpr Index kAtOnce = 6;
  if (correlations_.count(feature) > 0) return correlations_[feature];
  if (gram_.size() > 0) return correlations_[feature] = gram_.col(feature);
  const Index first = feature / kAtOnce * kAtOnce, count = std::min(kAtOnce, values_.cols() - first);
  const Dense found = inner(values_, values_.middleCols(first, count), kernels(context_));
  for (Index k = 0; k < count; ++k) correlations_[first + k] = found.col(k);
  return correlations_[feature];
}

const std::vector<double>& Features::r_squared(Index unit) {
  const auto [entry, is_new] = r_squared_.try_emplace(unit, units_.size(), 0.0);
  std::vector<double>& closest = entry->second;
  for (Index f = 0; f < length(unit_of_) && is_new; ++f) {
    if (unit_of_[f] != unit) continue;
    const Vector& r = correlations(f);
    for (Index g = 0; g < r.size(); ++g) closest[unit_of_[g]] = std::max(closest[unit_of_[g]], r[g] * r[g]);
  }
  for (Index k = 0; k < length(factor_r_squared_) && is_new; ++k) {
    const Index holder = units_.factor_units[k];
    closest[holder] = std::max(closest[holder], factor_r_squared_[k][unit]);
    for (Index other = 0; other < units_.size() && holder == unit; ++other)
      closest[other] = std::max(closest[other], factor_r_squared_[k][other]);
  }
  closest[unit] = 1;
  return closest;
}

Vector Features::residual(const Contrast& contrast) const {
  const Span<const double> values =
      contrast.regresses_on_tower ? contrast.response.y : contrast.marginal_residual;
  require_size(values, contrast.response.y.size, "the marginal residual");
  Vector centred = Eigen::Map<const Vector>(values.data, values.size), y = Vector::Zero(padded(units_.rows));
  standardise(centred, values.size);
  for (Index r = 0; r < values.size; ++r) y[contrast.rows.size > 0 ? contrast.rows[r] : r] = centred[r];
  weights_.recentre(y);
  const Kernels& simd = kernels(context_);
  if (basis_.cols() > 0) y -= combine(basis_, inner(basis_, y, simd), simd);
  return y;
}

Features::Stepwise Features::stepwise(const Vector& marginal, double y_squares, Index rows, double least_z) {
  const Index count = marginal.size(), most = std::min(rows / kRowsPerChosenFeature, kMostChosenFeatures);
  Indices start;
  for (int swaps = 0;; ++swaps) {
    PartialFit fit(marginal, y_squares);
    for (const Index f : start) fit.add(f, correlations(f));
    Vector scores = fit.scores(rows);
    for (; length(fit.chosen) < most && scores.maxCoeff() > least_z * least_z; scores = fit.scores(rows)) {
      const Index best = place_of_largest(scores.data(), count);
      fit.add(best, correlations(best));
    }
    // Forward selection may start with a feature that tags two causes. Given the later ones, it is swapped
    // for the best in its place, or dropped.
    start = fit.chosen;
    Dense with_chosen(count, length(start));
    for (Index k = 0; k < length(start); ++k) with_chosen.col(k) = correlations(start[k]);
    const Dense z_if_swapped_in =
        start.empty() ? Dense() : fit.z_if_swapped_in(marginal, with_chosen, rows, context_);
    for (Index k = 0; k < length(start) && start == fit.chosen && swaps < kMostSwaps; ++k) {
      const Index best = place_of_largest(&z_if_swapped_in(0, k), count);
      if (z_if_swapped_in(best, k) < least_z * least_z) {
        start.erase(start.begin() + k);
      } else if (z_if_swapped_in(best, k) > (1 + kDetermined) * z_if_swapped_in(start[k], k)) {
        start[k] = best;
      }
    }
    if (start != fit.chosen) continue;

    Stepwise found{{}, std::vector<double>(units_.terms.size()), {}};
    for (Index k = 0; k < length(start); ++k) {
      scores[start[k]] = z_if_swapped_in(start[k], k);
      found.clear.push_back(unit_of_[start[k]]);
      std::vector<double>& of_units = found.z_if_swapped_in.emplace_back(units_.size());
      for (Index f = 0; f < count; ++f)
        of_units[unit_of_[f]] = std::max(of_units[unit_of_[f]], std::sqrt(z_if_swapped_in(f, k)));
    }
    for (Index f = 0; f < count; ++f)
      found.scores[term_of_[f]] = std::max(found.scores[term_of_[f]], std::sqrt(scores[f]));
    return found;
  }
}

TableLeads choose_table_leads(Features& features, const Units& units, const std::vector<Contrast>& contrasts,
                              const std::vector<UnitTest>& alone, const Regressor& regressor,
                              const OmnibusPolicy& policy) {
  Indices queue;
  std::vector<char> is_queued(units.size());
  const auto enqueue = [&](Index unit) {
    if (!std::exchange(is_queued[unit], true)) queue.push_back(unit);
  };
  // Each term may lead by its slope or by its bend, in any contrast.
  const Index tests = 2 * length(units.terms) * length(contrasts);
  std::vector<double> term_scores(units.terms.size());
  std::map<Index, std::vector<double>> z_if_swapped_in;
  for (Index c = 0; c < length(contrasts); ++c) {
    const Features::Stepwise fit =
        features.stepwise(features.with_y(c), features.residual(contrasts[c]).squaredNorm(),
                          features.effective_rows(), chance_score(policy.signals.clear_level, tests));
    for (Index k = 0; k < length(fit.clear); ++k) {
      enqueue(fit.clear[k]);
      // With several contrasts, a set's z is joined from them all, and on another scale.
      if (contrasts.size() == 1) z_if_swapped_in.try_emplace(fit.clear[k], fit.z_if_swapped_in[k]);
    }
    for (Index t = 0; t < length(term_scores); ++t) term_scores[t] = std::max(term_scores[t], fit.scores[t]);
  }
  const double clear_alone = std::log10(static_cast<double>(units.size()) / policy.signals.clear_level);
  std::vector<double> scores(units.size()), strengths(units.size());
  for (Index unit = 0; unit < units.size(); ++unit) {
    if (alone[unit].neg_log10_p > clear_alone) enqueue(unit);
    for (const Index t : units.terms_of[unit]) scores[unit] = std::max(scores[unit], term_scores[t]);
    for (const Index j : units.variables_of[unit])
      strengths[unit] += regressor.towers ? regressor.strength[j] : 0;
  }

  const Index n_clear = length(queue);
  const double by_chance = policy.chance_leads + policy.chance_leads_per_cause * static_cast<double>(n_clear);
  for (const Index unit : largest(scores, kMostChosenFeatures)) {
    if (scores[unit] > chance_score(by_chance, tests)) enqueue(unit);
  }
  const auto r_squared = [&](Index lead, const Indices& others) {
    std::vector<double> r2;
    for (const Index unit : others) r2.push_back(features.r_squared(lead)[unit]);
    return r2;
  };
  Indices leads = clump(queue, n_clear, policy.signals, r_squared);
  const Index most = length(leads) + policy.learned_leads;
  for (const Index unit : largest(strengths, kMostChosenFeatures)) {
    const auto is_close = [&](Index lead) { return features.r_squared(lead)[unit] > policy.signals.clump; };
    if (length(leads) < most && strengths[unit] > 0 && std::none_of(leads.begin(), leads.end(), is_close))
      leads.push_back(unit);
  }
  return {std::move(leads), n_clear, std::move(term_scores), std::move(z_if_swapped_in)};
}

}  // namespace tpcm::detail
