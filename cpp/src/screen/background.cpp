#include "screen/background.hpp"

#include "screen/stepwise.hpp"
#include "screen/subsets.hpp"
#include "signals/policy.hpp"
#include "stats/cholesky.hpp"
#include "stats/distributions.hpp"
#include "stats/row_groups.hpp"

namespace tpcm::detail {
namespace {

bool has_distant_correlation(const Panel& panel, Span<const Index> contigs, Index reach, const Cohort& cohort,
                             const ScreenPolicy& policy, const Context& context) {
  const Indices places = evenly_spread(panel.size(), policy.probes);
  const CrossProducts sums = cross_products_of(panel, places, 0, cohort, policy, context);
  const auto squares = [&](Index j) { return std::max(sums.xx(j, j), kDetermined * sums.freedom); };
  double chi_squares = 0;
  Index pairs = 0;
  for (Index j = 0; j < length(places); ++j) {
    for (Index i = j + 1; i < length(places); ++i) {
      if (contigs[places[i]] == contigs[places[j]] && places[i] - places[j] <= reach) continue;
      chi_squares += sums.freedom * sums.xx(i, j) * sums.xx(i, j) / (squares(i) * squares(j));
      ++pairs;
    }
  }
  return pairs > 0 && chi_squares / static_cast<double>(pairs) - 1 > policy.inflation.at(pairs);
}

/// Columns of some CrossProducts. The markers' effects are random, with the noise's variance over `ridge`.
struct MixedModel {
  Indices fixed, markers;
  double ridge;

  Indices columns() const {
    Indices all = fixed;
    all.insert(all.end(), markers.begin(), markers.end());
    return all;
  }

  Cholesky factor(const CrossProducts& sums, const Context& context) const {
    const Indices all = columns();
    Dense penalised = submatrix(sums.xx, all, all);
    for (Index j = length(fixed); j < length(all); ++j) penalised(j, j) += ridge;
    return Cholesky(std::move(penalised), context);
  }

  Dense with_y(const CrossProducts& sums) const { return submatrix(sums.xy, columns(), {0}); }
};

/// -2 times the restricted log-likelihood, at the best variance of the noise and up to a constant.
double restricted_deviance(const CrossProducts& sums, const MixedModel& model, const Context& context) {
  constexpr double kLeastUnexplainedShare = 1e-12;
  const Cholesky factor = model.factor(sums, context);
  const double explained = factor.solve_lower(model.with_y(sums)).squaredNorm();
  const double unexplained = std::max(sums.yy - explained, kLeastUnexplainedShare * sums.yy);
  const double prior =
      model.markers.empty() ? 0 : static_cast<double>(length(model.markers)) * std::log(model.ridge);
  return (sums.freedom - static_cast<double>(length(model.fixed))) * std::log(unexplained) +
         factor.log_determinant() - prior;
}

/// The ridge is chosen by restricted maximum likelihood. Markers that add nothing are left out.
MixedModel choose_mixed_model(const CrossProducts& sums, const Indices& fixed, const Indices& markers,
                              const ScreenPolicy& policy, const Context& context) {
  MixedModel best{fixed, {}, INFINITY};
  if (markers.empty()) return best;
  double least = restricted_deviance(sums, best, context);
  for (const double share : policy.heritabilities) {
    const MixedModel model{fixed, markers, static_cast<double>(length(markers)) * (1 - share) / share};
    const double deviance = restricted_deviance(sums, model, context);
    if (deviance >= least) break;
    best = model;
    least = deviance;
  }
  return best;
}

/// The sums of some other columns, in the metric of a model of markers alone, which has that factor.
CrossProducts absorb_markers(const CrossProducts& sums, const Indices& columns, const MixedModel& polygenic,
                             const Cholesky& factor, const Context& context) {
  CrossProducts out{submatrix(sums.xx, columns, columns), submatrix(sums.xy, columns, {0}), sums.yy,
                    sums.freedom};
  if (polygenic.markers.empty()) return out;
  const Dense x = factor.solve_lower(submatrix(sums.xx, polygenic.markers, columns));
  const Dense y = factor.solve_lower(polygenic.with_y(sums));
  out.xx -= gram_matrix(x, context);
  out.xy -= cross_product(x, y, context);
  out.yy -= y.squaredNorm();
  return out;
}

/// How many times relatives raise the variance of a variant's score against what the markers leave of y.
/// Least squares would else take chance for clear associations, and a fit to many of those biases every test.
double design_effect(const Panel& panel, const Cohort& cohort, const Indices& markers, const Dense& effects,
                     const ScreenPolicy& policy, const Context& context) {
  const RowGroups families(cohort.response.row_groups, cohort.rows());
  const Vector fit = panel.predict(markers, {effects.data(), effects.size()}, context);
  const Vector left =
      cohort.residual(cohort.y() - fit(Indices(cohort.samples.begin(), cohort.samples.end())));
  const Indices places = evenly_spread(panel.size(), policy.design_effect_probes);
  const auto probes = panel.mean_filled(panel.read(places), places, cohort.samples, context);
  double squares = 0, between_rows = 0;
  Dense x(cohort.rows(), 1);
  for (Index k = 0; k < length(places); ++k) {
    probes->columns({&k, 1}, true, view_of(x), context);
    const Vector terms = cohort.residual(x).cwiseProduct(left) / panel.sd[places[k]];
    squares += terms.squaredNorm();
    between_rows += families.products_between_rows(terms);
  }
  return between_rows > 0 ? 1 + between_rows / squares : 1;
}

/// `places` has so many candidates, and then the markers.
Indices clear_associations(const Panel& panel, const Cohort& cohort, const Indices& places, Index candidates,
                           const CrossProducts& sums, const MixedModel& polygenic, const ScreenPolicy& policy,
                           const Context& context) {
  if (candidates == 0) return {};
  const Cholesky factor = polygenic.factor(sums, context);
  double least_z = chance_score(SignalPolicy{}.clear_level, panel.size());
  if (cohort.response.row_groups.size > 0) {
    const Indices markers(places.end() - length(polygenic.markers), places.end());
    const double inflation =
        design_effect(panel, cohort, markers, factor.solve(polygenic.with_y(sums)), policy, context);
    least_z = std::max(least_z, std::sqrt(inflation) * chance_score(policy.tolerated_false, panel.size()));
  }
  return select_stepwise(absorb_markers(sums, consecutive(0, candidates), polygenic, factor, context),
                         least_z, policy.least_noise, context);
}

}  // namespace

PolygenicMarkers find_markers(const Panel& panel, Span<const Index> contigs, Index reach,
                              const Cohort& cohort, const ScreenPolicy& policy, const Context& context) {
  require_size(contigs, panel.size(), "the contigs");
  if (!has_distant_correlation(panel, contigs, reach, cohort, policy, context)) return {};
  const Indices places = evenly_spread(panel.size(), policy.markers);
  return {places, cross_products_of(panel, places, 0, cohort, policy, context).xx};
}

BackgroundFit fit_background(const Panel& panel, const Cohort& cohort, Span<const Index> candidates,
                             Span<const Index> markers, Matrix<const double> marker_xx,
                             const ScreenPolicy& policy, const Context& context) {
  require_shape(marker_xx, markers.size, markers.size, "the markers' Gram matrix");
  Indices places(candidates.begin(), candidates.end()), kept;
  for (Index j = 0; j < markers.size; ++j) {
    if (std::find(candidates.begin(), candidates.end(), markers[j]) != candidates.end()) continue;
    kept.push_back(j);
    places.push_back(markers[j]);
  }
  const Indices marker_columns = consecutive(candidates.size, length(kept));
  CrossProducts sums = cross_products_of(panel, places, length(kept), cohort, policy, context);
  for (Index j = 0; j < length(kept); ++j) {
    for (Index i = 0; i < length(kept); ++i)
      sums.xx(marker_columns[i], marker_columns[j]) = marker_xx(kept[i], kept[j]);
  }

  MixedModel model = choose_mixed_model(sums, {}, marker_columns, policy, context);
  const Indices clear =
      clear_associations(panel, cohort, places, candidates.size, sums, model, policy, context);
  // A large effect passes for a polygenic one until it is in the model.
  if (!clear.empty()) model = choose_mixed_model(sums, clear, marker_columns, policy, context);

  const Cholesky factor = model.factor(sums, context);
  sums.xx = Dense();  // makes room for the inverse
  const auto n_markers = static_cast<double>(length(model.markers));
  BackgroundFit fit{{},
                    length(clear),
                    factor.solve(model.with_y(sums)),
                    factor.inverse(),
                    n_markers / (n_markers + model.ridge)};
  for (const Index column : model.columns()) fit.places.push_back(places[column]);
  return fit;
}

}  // namespace tpcm::detail
