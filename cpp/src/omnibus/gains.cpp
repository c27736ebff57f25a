#include "omnibus/gains.hpp"

#include "stats/cholesky.hpp"

namespace tpcm::detail {
namespace {

/// Least squares of y's residual on columns that join in blocks. They are kept orthonormal.
class GrowingFit {
 public:
  GrowingFit(Vector y, const Context& context)
      : left(std::move(y)), context_(context), simd_(kernels(context)) {}

  /// A block, less its fit on those that have joined.
  struct Trial {
    Dense basis;
    Dense to_basis;  // takes the block's columns to `basis`
    Vector slopes, left, leverage;
    double chance;  // the sum of squares that it would explain of noise

    double explained() const { return slopes.squaredNorm() - chance; }
    /// Wilson and Hilferty's z of what it explains.
    double score() const {
      const double spread = 2 / (9 * std::max(leverage.sum(), 1.0));
      return chance > 0 ? (std::cbrt(slopes.squaredNorm() / chance) - 1 + spread) / std::sqrt(spread) : 0;
    }
  };

  Trial attempt(Dense block) const {
    Vector scales = block.colwise().norm();
    scales = (scales.array() > 0).select(scales.cwiseInverse(), 0);
    for (const Dense& basis : bases_) block -= combine(basis, inner(basis, block, simd_), simd_);
    Dense gram = scales.asDiagonal() * inner(block, block, simd_) * scales.asDiagonal();
    // It keeps out what earlier columns span, and with it their rounding.
    gram.diagonal().array() += kSpanned;
    Trial trial;
    trial.to_basis = scales.asDiagonal() * Cholesky(std::move(gram), context_).inverse_lower().transpose();
    trial.basis = combine(block, trial.to_basis, simd_);
    trial.slopes = inner(trial.basis, left, simd_);
    trial.left = left - combine(trial.basis, trial.slopes, simd_);
    trial.leverage = Vector::Zero(left.size());
    for (Index c = 0; c < trial.basis.cols(); ++c) trial.leverage += trial.basis.col(c).cwiseAbs2();
    trial.chance =
        (trial.leverage.array() * trial.left.array().square() / (1 - trial.leverage.array()).max(kLeastFree))
            .sum();
    return trial;
  }

  /// Returns what it explains.
  double accept(Trial trial) {
    left = std::move(trial.left);
    bases_.push_back(std::move(trial.basis));
    return trial.explained();
  }

  Vector left;

 private:
  const Context& context_;
  const Kernels& simd_;
  std::vector<Dense> bases_;
};

/// Those that are not empty.
Dense side_by_side(const std::vector<Vector>& columns, Index rows) {
  const auto is_there = [](const Vector& column) { return column.size() > 0; };
  Dense block(rows, std::count_if(columns.begin(), columns.end(), is_there));
  Index next = 0;
  for (const Vector& column : columns) {
    if (is_there(column)) block.col(next++) = column;
  }
  return block;
}

/// Half-way between evenly spaced quantiles and evenly spaced values, or a column's own few values.
std::vector<double> shape_knots(const Vector& x, Index rows) {
  constexpr Index kSampled = 1024, kFewestKnots = 3, kMostKnots = 10;
  std::vector<double> sample;
  for (Index i = 0; i < rows; i += std::max<Index>(rows / kSampled, 1)) {
    if (!std::isnan(x[i])) sample.push_back(x[i]);
  }
  std::sort(sample.begin(), sample.end());
  std::vector<double> knots = sample;
  knots.erase(std::unique(knots.begin(), knots.end()), knots.end());
  const Index count = std::clamp<Index>(std::lround(std::pow(rows, 0.25)), kFewestKnots, kMostKnots);
  if (length(knots) <= count) return knots;
  const auto quantile = [&](double share) {
    return sample[std::lround(share * static_cast<double>(sample.size() - 1))];
  };
  const double low = quantile(0.01) < quantile(0.99) ? quantile(0.01) : sample.front();
  const double high = quantile(0.01) < quantile(0.99) ? quantile(0.99) : sample.back();
  knots.clear();
  for (Index k = 0; k < count; ++k) {
    const double share = static_cast<double>(k) / static_cast<double>(count - 1);
    knots.push_back((quantile(0.01 + 0.98 * share) + low + share * (high - low)) / 2);
  }
  return knots;
}

/// max(x - knot, 0) for each inner knot, less its mean, and zero where x is missing.
Dense hinges_of(const Vector& x, const std::vector<double>& knots, const SamplingWeights& weights, Index rows,
                std::vector<double>& means) {
  const Vector seen = weights.scaled((x.array() == x.array()).cast<double>());
  Dense hinges(x.size(), std::max<Index>(length(knots) - 2, 0));
  Eigen::ArrayXd filled = x.array().isNaN().select(-INFINITY, x.array());
  filled.tail(x.size() - rows).setConstant(-INFINITY);
  for (Index k = 0; k < hinges.cols(); ++k) {
    hinges.col(k) = seen.array() * (filled - knots[k + 1]).max(0.0);
    means.push_back(hinges.col(k).dot(seen) / seen.squaredNorm());
    hinges.col(k) -= means.back() * seen;
  }
  return hinges;
}

/// Of `loadings` times the block's coefficients, with the sandwich's errors.
void describe_shape(const GrowingFit::Trial& trial, const Dense& loadings, const Observed& response,
                    const Kernels& simd, EffectShape& shape) {
  const Vector noise = trial.left.array() / (1 - trial.leverage.array()).max(kLeastFree).sqrt();
  const Dense scores = noise.asDiagonal() * trial.basis, on_basis = loadings * trial.to_basis;
  Dense covariance = inner(scores, scores, simd);
  if (const RowGroups& groups = response.row_groups; !groups.empty()) {
    Dense sums(groups.count, scores.cols()), alone = scores(groups.rows, Eigen::all);
    for (Index c = 0; c < scores.cols(); ++c) sums.col(c) = groups.sums(scores.col(c));
    covariance += sums.transpose() * sums - alone.transpose() * alone;
  }
  for (Index k = 0; k < loadings.rows(); ++k) {
    shape.effect.push_back(on_basis.row(k).dot(trial.slopes));
    shape.standard_error.push_back(
        std::sqrt(std::max(on_basis.row(k).dot(covariance * on_basis.row(k).transpose()), 0.0)));
  }
}

Vector column_on_rows(const GainInputs& in, const Term& term) {
  Vector x = Vector::Constant(padded(length(in.rows)), NAN);
  for (Index r = 0; r < length(in.rows); ++r) x[r] = in.units.columns[term.column][in.rows[r]];
  return x;
}

double observed_mean(const Vector& x, const SamplingWeights& weights) {
  const Vector seen = weights.scaled(weights.scaled((x.array() == x.array()).cast<double>()));
  return (seen.array() > 0).select(x.cwiseProduct(seen), 0).sum() / seen.sum();
}

/// The hinges of a number, less what the same hinges of its prediction from the other variables say of them.
/// For a normal X, those hold nearly all that the others know of any function of it. Describes the effect's
/// shape too.
Dense curve_directions(const GainInputs& in, const Term& term, const Vector& slope, const Vector& of_y,
                       const Context& context, EffectShape& shape) {
  const Observed& response = in.shared.response;
  const Kernels& simd = kernels(context);
  const Vector x = column_on_rows(in, term);
  const Vector predicted =
      x - (response.weights.empty() ? slope : Vector(slope.cwiseQuotient(response.weights.roots)));
  shape.at = shape_knots(x, response.n);
  std::vector<double> means, unused;
  Dense hinges = hinges_of(x, shape.at, response.weights, response.n, means);
  // All of the block must lose the same, or a narrow piece of the curve would be mostly their difference.
  Dense line = slope;
  if (hinges.cols() > 0) {
    Dense known =
        hinges_of(predicted, shape_knots(predicted, response.n), response.weights, response.n, unused);
    // A hinge at the least value is the prediction itself.
    const double least = predicted.head(response.n).minCoeff<Eigen::PropagateNumbers>();
    known.conservativeResize(Eigen::NoChange, known.cols() + 1);
    known.rightCols(1) = hinges_of(predicted, {least, least, least}, response.weights, response.n, unused);
    const Dense basis = GrowingFit(of_y, context).attempt(std::move(known)).basis;
    for (Dense* part : {&line, &hinges}) *part -= combine(basis, inner(basis, *part, simd), simd);
  }
  Dense block(hinges.rows(), 1 + hinges.cols()), loadings(length(shape.at), block.cols());
  block << line, hinges;
  const double centre = observed_mean(x, response.weights);
  for (Index k = 0; k < loadings.rows(); ++k) {
    loadings(k, 0) = shape.at[k] - centre;
    for (Index h = 0; h < hinges.cols(); ++h)
      loadings(k, 1 + h) = std::max(shape.at[k] - shape.at[h + 1], 0.0) - means[h];
  }
  describe_shape(GrowingFit(of_y, context).attempt(std::move(block)), loadings, response, simd, shape);
  return hinges;
}

/// Those of which the other variables leave enough. The effect of any other is unbounded, and would swamp the
/// mean that all are measured from.
Indices estimable_levels(const GainInputs& in, const UnitResiduals& left, const Indices& terms) {
  constexpr double kLeastOfLargestLeftover = 0.01;
  std::vector<double> leftovers;
  for (const Index k : terms)
    leftovers.push_back(left.slopes[k].squaredNorm() / in.units.terms[in.set.terms[k]].squares);
  const double least = kLeastOfLargestLeftover * *std::max_element(leftovers.begin(), leftovers.end());
  Indices kept;
  for (Index k = 0; k < length(terms); ++k) {
    if (!(leftovers[k] < least)) kept.push_back(terms[k]);
  }
  return kept;
}

/// Each level's effect, less the mean one. `terms` are places in the set.
void describe_levels(const GainInputs& in, const UnitResiduals& left, const Indices& terms,
                     const Context& context, EffectShape& shape) {
  std::vector<Vector> slopes;
  Vector shares(length(terms));
  for (const Index k : terms) {
    const Term& term = in.units.terms[in.set.terms[k]];
    shares[length(slopes)] = observed_mean(column_on_rows(in, term), in.shared.response.weights);
    slopes.push_back(left.slopes[k]);
    shape.at.push_back(static_cast<double>(term.column));
  }
  if (terms.size() > 1) shares /= shares.sum();
  Dense loadings = Dense::Identity(length(terms), length(terms)).rowwise() - shares.transpose();
  // Of two levels, the first has no term.
  if (const Extent& extent = in.units.extents[in.units.terms[in.set.terms[terms[0]]].variable];
      terms.size() == 1) {
    for (Index c = extent.first; c < extent.first + extent.count && shape.at.size() == 1; ++c) {
      if (c != static_cast<Index>(shape.at[0]) && in.units.columns[c].observed_mean() > 0)
        shape.at.push_back(static_cast<double>(c));
    }
    loadings = Eigen::Vector2d(1 - shares[0], -shares[0]).head(length(shape.at));
  }
  const auto trial = GrowingFit(left.of_y, context).attempt(side_by_side(slopes, left.of_y.size()));
  describe_shape(trial, loadings, in.shared.response, kernels(context), shape);
}

/// The products of a slope's direction with those partners that go with what is left of y.
Dense strong_products(const Vector& slope, const std::vector<const double*>& partners, const Vector& left,
                      double least_score, const Kernels& simd) {
  const Vector scores = slope.cwiseProduct(left);
  std::vector<Vector> products;
  for (const double* partner : partners) {
    double sums[3] = {};
    simd.product_sums(scores.data(), partner, scores.data(), scores.size(), sums);
    if (std::abs(sums[0]) > least_score * std::sqrt(sums[1]))
      products.push_back(slope.cwiseProduct(Eigen::Map<const Vector>(partner, slope.size())));
  }
  return side_by_side(products, slope.size());
}

/// By the delta method, from each row's part of the two sums.
void measure_variances(const Vector& of_y, const Vector& left, const SharedRegression& shared,
                       ExplainedSquares& sums) {
  const Observed& response = shared.response;
  const auto n = static_cast<double>(response.n);
  const Vector weights = response.weights.scaled(response.weights.scaled(Vector::Ones(left.size()))) / n;
  Vector explained = of_y.cwiseAbs2() - left.cwiseAbs2(), total = shared.y_centred.cwiseAbs2();
  sums.fitted = explained.sum();
  explained.head(response.n) -= sums.fitted * weights.head(response.n);
  total.head(response.n) -= sums.total * weights.head(response.n);
  const RowGroups& groups = response.row_groups;
  const auto covariance = [&](const Vector& u, const Vector& v) {
    return u.dot(v) + groups.sums(u).dot(groups.sums(v)) - groups.take(u).dot(groups.take(v));
  };
  sums.explained_variance = covariance(explained, explained);
  sums.covariance = covariance(explained, total);
  sums.total_variance = covariance(total, total);
}

}  // namespace

ExplainedSquares explained_squares(const GainInputs& in, const UnitResiduals& left,
                                   const OmnibusPolicy& policy, const Context& context) {
  ExplainedSquares sums;
  sums.total = in.shared.y_squares;
  if (left.of_y.size() == 0) return sums;
  const Observed& response = in.shared.response;
  const Index rows = left.of_y.size();
  Indices tested, of_main;
  for (Index k = 0; k < length(left.slopes); ++k) {
    if (left.slopes[k].size() == 0) continue;
    tested.push_back(k);
    if (in.units.terms[in.set.terms[k]].variable == in.units.main_variable(in.set.units.front()))
      of_main.push_back(k);
  }
  Dense curve(rows, 0);
  if (!of_main.empty()) {
    const Term& term = in.units.terms[in.set.terms[of_main[0]]];
    if (in.units.extents[term.variable].count > 1) {
      describe_levels(in, left, estimable_levels(in, left, of_main), context, sums.shape);
    } else {
      curve = curve_directions(in, term, left.slopes[of_main[0]], left.of_y, context, sums.shape);
    }
  }

  GrowingFit fit(left.of_y, context);
  const auto add = [&](Dense block, double least_score) {
    if (block.cols() == 0) return 0.0;
    GrowingFit::Trial trial = fit.attempt(std::move(block));
    return trial.score() > least_score ? fit.accept(std::move(trial)) : 0;
  };
  if (in.factors.empty()) {
    sums.explained = add(side_by_side(left.slopes, rows), -INFINITY);
    sums.beyond_slopes = add(side_by_side(left.bends, rows), -INFINITY);
    sums.beyond_slopes += add(std::move(curve), policy.gain_term_score);
    for (Index k = 0; k < std::min(length(tested), policy.lead_terms); ++k) {
      const Vector& slope = left.slopes[tested[k]];
      sums.beyond_slopes += add(
          strong_products(slope, in.partners, fit.left, policy.gain_term_score, kernels(context)), -INFINITY);
    }
  } else {
    const FixedEffects levels(in.factors, response.n, response.weights);
    levels.add_fit(left.of_y.data(), -1, fit.left.data());
    const Eigen::ArrayXd leverage = levels.leverage();
    sums.explained = left.of_y.squaredNorm() -
                     (fit.left.head(response.n).array().square() / (1 - leverage).max(kLeastFree)).sum() -
                     (leverage > 1 - kSpanned).select(left.of_y.head(response.n).array().square(), 0).sum();
  }
  sums.by_regressor_alone = add(side_by_side({left.learned}, rows), -INFINITY);
  sums.explained += sums.beyond_slopes + sums.by_regressor_alone;
  measure_variances(left.of_y, fit.left, in.shared, sums);
  return sums;
}

Gain join_gains(const std::vector<ExplainedSquares>& contrasts, const std::vector<double>& weights,
                double neg_log10_p, const OmnibusPolicy& policy) {
  double explained = 0, missed = 0, fitted = 0, total = 0, variance = 0;
  for (Index c = 0; c < length(contrasts); ++c) {
    explained += weights[c] * contrasts[c].explained;
    missed += weights[c] * (policy.missed_curve_share * std::max(contrasts[c].beyond_slopes, 0.0) +
                            policy.missed_share * std::max(contrasts[c].by_regressor_alone, 0.0));
    fitted += weights[c] * contrasts[c].fitted;
    total += weights[c] * contrasts[c].total;
  }
  if (!(fitted > 0)) return {0, 0, 0};
  const double gain = std::clamp(explained / total, 0.0, 1.0);
  for (Index c = 0; c < length(contrasts); ++c) {
    const ExplainedSquares& sums = contrasts[c];
    variance += std::pow(weights[c] / total, 2) *
                (sums.explained_variance - gain * (2 * sums.covariance - gain * sums.total_variance));
  }
  // The root of a sum of squares is nearly normal, with a spread that does not vanish with the gain.
  const double margin = policy.interval_score * std::sqrt(std::max(variance, 0.0) / (4 * fitted / total));
  const bool is_shown = neg_log10_p > neg_log10_pvalue(policy.interval_score);
  const double low = is_shown ? std::pow(std::max(std::sqrt(gain) - margin, 0.0), 2) : 0;
  const double high = std::pow(std::sqrt(gain) + margin, 2) + missed / total;
  return {gain, low, std::min(high, 1.0)};
}

}  // namespace tpcm::detail
