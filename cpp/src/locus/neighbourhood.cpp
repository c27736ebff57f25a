#include "locus/neighbourhood.hpp"

#include "stats/cholesky.hpp"

namespace tpcm::detail {
namespace {

/// Relative to a variant's sum of squares. It lets copies be solved for, and is far below one carrier's part.
constexpr double kVariantRidge = 1e-10;

/// Each missing entry becomes its linear prediction from the rest of its row.
void impute_linearly(Columns& x, const Genome& genome, const Stored& stored, const Indices& places,
                     const Context& context) {
  const Cohort& cohort = genome.in.cohort;
  const LocusPolicy& policy = genome.in.policy;
  Indices few;
  for (Index i = 0; i < cohort.rows(); i += std::max<Index>(cohort.rows() / policy.imputing_rows, 1))
    few.push_back(cohort.samples[i]);
  const Index m = length(places);
  const auto n = static_cast<double>(few.size());
  const auto sample = genome.in.panel.mean_filled(stored, places, few, context);
  const Indices all = consecutive(0, m);
  Dense gram(m, m), sums(m, 1), ones = Dense::Ones(length(few), 1);
  sample->gram(all, view_of(gram), context);
  sample->scores(all, view_of(ones), view_of(sums), context);
  std::vector<double> centres;
  for (const Index place : places) centres.push_back(genome.in.panel.rarer_mean(place));
  for (Index k = 0; k < m; ++k) {
    for (Index j = 0; j < m; ++j)
      gram(j, k) -= sums(j) * centres[k] + centres[j] * (sums(k) - n * centres[k]);
    gram(k, k) = std::max(gram(k, k), 1.0) * (1 + policy.imputing_ridge * static_cast<double>(m) / n) + 1;
  }
  Dense weights = Cholesky(std::move(gram), context).inverse();
  for (Index k = 0; k < m; ++k) {
    weights.col(k) /= -weights(k, k);
    weights(k, k) = 0;
  }
  x.impute(transposed(view_of(weights)), centres, context);
}

}  // namespace

Neighbourhood::Neighbourhood(const Genome& of, Indices at, std::shared_ptr<const Targets> with, Gaps gaps,
                             const Neighbourhood* earlier, const Context& run)
    : genome(of), context(run), places(std::move(at)), targets(std::move(with)) {
  const Panel& panel = genome.in.panel;
  const Stored stored = panel.read(places);
  if (gaps == Gaps::at_means) {
    x = panel.mean_filled(stored, places, genome.in.cohort.samples, context);
  } else {
    x = panel.columns(stored, places, genome.in.cohort.samples, context);
    if (x->has_gaps()) impute_linearly(*x, genome, stored, places, context);
  }
  Indices known(size(), -1);
  // Imputed entries depend on the other columns.
  const bool reuses_products = earlier && !x->has_gaps() && !earlier->x->has_gaps();
  if (reuses_products) {
    for (const Index j : earlier->columns_of(places)) known[column_of(earlier->places[j])] = j;
  }
  multiply(earlier, known);
  if (reuses_products && earlier->targets != targets)
    x->scores(consecutive(0, size()), column_major(targets->residual.data(), rows(), 1),
              column_major(with_y.data(), size(), 1), context);
}

Neighbourhood::Neighbourhood(const Neighbourhood& plain, const Indices& bent)
    : genome(plain.genome),
      context(plain.context),
      places(plain.places),
      targets(plain.targets),
      x(plain.x->with_bends(bent, context)) {
  Indices known = consecutive(0, size());
  for (const Index j : bent) places.push_back(plain.places[j]);
  known.resize(size(), -1);
  multiply(&plain, known);
}

void Neighbourhood::multiply(const Neighbourhood* earlier, const Indices& known) {
  const Index m = size(), basis = targets->by_row.rows() - 1;
  products_.resize(m, m);
  on_covariates.resize(basis, m);
  with_y.resize(m);
  Indices fresh;
  for (Index j = 0; j < m; ++j) {
    if (known[j] < 0) {
      fresh.push_back(j);
      continue;
    }
    on_covariates.col(j) = earlier->on_covariates.col(known[j]);
    with_y[j] = earlier->with_y[known[j]];
    for (Index k = 0; k < m; ++k) products_(k, j) = known[k] < 0 ? 0 : earlier->products_(known[k], known[j]);
  }
  Dense scores(basis + 1, length(fresh)), with_all(m, length(fresh));
  x->scores(fresh, transposed(view_of(targets->by_row)), transposed(view_of(scores)), context);
  x->gram(fresh, transposed(view_of(with_all)), context);
  for (Index f = 0; f < length(fresh); ++f) {
    on_covariates.col(fresh[f]) = scores.col(f).head(basis);
    with_y[fresh[f]] = scores(basis, f);
    for (Index k = 0; k < m; ++k) products_(k, fresh[f]) = products_(fresh[f], k) = with_all(k, f);
  }
  gram = products_ - gram_matrix(on_covariates, context);
  for (Index j = 0; j < m; ++j)
    gram(j, j) =
        std::max(gram(j, j), 0.0) * (1 + kVariantRidge) + kVariantRidge * static_cast<double>(rows());
}

Index Neighbourhood::column_of(Index place) const {
  return std::lower_bound(places.begin(), places.end(), place) - places.begin();
}

Indices Neighbourhood::columns_of(const Indices& some) const {
  Indices columns;
  for (const Index place : some) {
    if (const Index j = column_of(place); j < size() && places[j] == place) columns.push_back(j);
  }
  std::sort(columns.begin(), columns.end());
  return columns;
}

Indices Neighbourhood::columns_within(const Stretch& stretch) const {
  return Stretch{column_of(stretch.first), column_of(stretch.end)}.places();
}

double Neighbourhood::r_squared(Index a, Index b) const {
  return std::nearbyint(1e7 * gram(a, b) * gram(a, b) / (gram(a, a) * gram(b, b))) / 1e7;
}

std::vector<double> Neighbourhood::r_squared_with(Index column) const {
  std::vector<double> r2(size());
  for (Index j = 0; j < size(); ++j) r2[j] = r_squared(j, column);
  return r2;
}

Dense Neighbourhood::slopes(const Indices& given, const Dense& with_columns) const {
  Dense found = Dense::Zero(size(), with_columns.cols());
  if (given.empty()) return found;
  const Dense sides = submatrix(with_columns, given, consecutive(0, with_columns.cols()));
  const Dense solved = Cholesky(submatrix(gram, given, given), context).solve(sides);
  for (Index k = 0; k < length(given); ++k) found.row(given[k]) = solved.row(k);
  return found;
}

Vector Neighbourhood::scores_given(const Indices& given) const {
  const Vector fit = slopes(given, with_y);
  const double left = std::max(targets->residual.squaredNorm() - fit.dot(with_y), 1e-300);
  Vector scores = with_y;
  for (const Index j : given) scores -= fit[j] * gram.col(j);
  for (Index j = 0; j < size(); ++j)
    scores[j] /= std::sqrt(gram(j, j)) * std::sqrt(left / static_cast<double>(rows()));
  return scores;
}

double Neighbourhood::score_of(const Vector& weights, const Vector& scores) const {
  double sum = 0;
  for (Index j = 0; j < size(); ++j) sum += weights[j] * scores[j] * std::sqrt(gram(j, j));
  return sum / std::sqrt(std::max(weights.dot(gram * weights), 1e-300));
}

Index Neighbourhood::most_predictors() const {
  return (rows() - on_covariates.rows()) / genome.in.policy.rows_per_predictor;
}

Indices Neighbourhood::predictors(std::vector<double> closeness, const Indices& group,
                                  const Indices& first) const {
  for (const Index j : first) closeness[j] += 1;
  for (const Index j : group) closeness[j] = -1;
  return largest(closeness, std::min(most_predictors(), size() - length(group)));
}

Vector Neighbourhood::contrast(Index column, const Indices& predictors) const {
  Vector weights = Vector::Zero(size());
  if (size() > most_predictors() || 2 * length(predictors) <= size()) {
    weights = -slopes(predictors, gram.col(column));
  } else {
    // One inverse serves all groups, and leaves each only a system of its own size.
    if (precision_.size() == 0) precision_ = Cholesky(gram, context).inverse();
    std::vector<char> predicts(size());
    for (const Index j : predictors) predicts[j] = true;
    Indices rest;
    for (Index j = 0; j < size(); ++j) {
      if (!predicts[j]) rest.push_back(j);
    }
    Vector unit(length(rest));
    for (Index k = 0; k < length(rest); ++k) unit[k] = rest[k] == column;
    const Vector within = Cholesky(submatrix(precision_, rest, rest), context).solve(unit);
    for (Index k = 0; k < length(rest); ++k) weights += within[k] * precision_.col(rest[k]);
    for (const Index j : rest) weights[j] = 0;
  }
  weights[column] = 1;
  return weights;
}

double Neighbourhood::leftover(const Vector& weights, double squares) const {
  double ridge = 0;
  for (Index j = 0; j < size(); ++j)
    ridge += kVariantRidge * weights[j] * weights[j] * (gram(j, j) + static_cast<double>(rows()));
  // What single precision adds to a sum of the columns is far below the ridge's part too.
  const double left = weights.dot(gram * weights) - ridge, share = left / std::max(squares, 1.0);
  return share > kDetermined && left > ridge ? share : 0;
}

void Neighbourhood::take_out_covariates(const Dense& weights, Dense& combined) const {
  const Cohort& cohort = genome.in.cohort;
  const Dense on_basis = product(on_covariates, weights, context);
  add_product(column_major(cohort.basis.data(), rows(), cohort.basis.cols()), view_of(on_basis), -1,
              view_of(combined), context);
}

Dense Neighbourhood::combine(const Dense& weights, const Vector& offset) const {
  Dense combined = large_matrix(rows(), weights.cols());
  if (offset.size() > 0) {
    combined.colwise() = offset;
  } else {
    combined.setZero();
  }
  x->add_combined(view_of(weights), view_of(combined), context);
  take_out_covariates(weights, combined);
  return combined;
}

Dense Neighbourhood::combine_roughly(const Dense& weights) const {
  const Singles sums = x->combine(view_of(weights), kernels(context));
  Dense combined = large_matrix(rows(), weights.cols());
  for (Index k = 0; k < weights.cols(); ++k) std::copy_n(sums.col(k), rows(), &combined(0, k));
  take_out_covariates(weights, combined);
  return combined;
}

}  // namespace tpcm::detail
