#include "locus/genome.hpp"

#include "stats/cholesky.hpp"
#include "stats/distributions.hpp"

namespace tpcm::detail {
namespace {

/// An orthonormal basis of those hinges, squares and products of the covariates that go with `left` beyond
/// chance.
Dense covariate_curves(const Cohort& cohort, const Vector& left, const Policy& test,
                       const LocusPolicy& policy, const Context& context) {
  const Index n = cohort.rows(), count = cohort.covariates.cols;
  if (count == 0) return {};
  const Dense x = standardised(cohort.covariates, "the covariates", context).topRows(n);
  // A product of two covariates, or with no second one a hinge.
  struct Curve {
    Index first, second;
    double knot;
  };
  const auto values = [&](const Curve& curve) -> Vector {
    if (curve.second >= 0) return x.col(curve.first).cwiseProduct(x.col(curve.second));
    return (x.col(curve.first).array() - curve.knot).abs();
  };
  std::vector<Curve> curves;
  std::vector<double> scores;
  const Dense weighted = left.asDiagonal() * x;
  const Dense sums = cross_product(weighted, x, context);
  const Dense variances = cross_product(weighted.cwiseAbs2(), x.cwiseAbs2(), context);
  for (Index j = 0; j < count; ++j) {
    for (Index k = j; k < count; ++k) {
      curves.push_back({j, k, 0});
      scores.push_back(variances(j, k) > 0 ? sums(j, k) * sums(j, k) / variances(j, k) : 0);
    }
    Vector sorted = x.col(j);
    for (const double share : {test.hinge_quantile, 0.5, 1 - test.hinge_quantile}) {
      double* const knot = sorted.data() + static_cast<Index>(share * static_cast<double>(n - 1));
      std::nth_element(sorted.data(), knot, sorted.data() + n);
      curves.push_back({j, -1, *knot});
      const Vector products = cohort.residual(values(curves.back())).cwiseProduct(left);
      scores.push_back(products.squaredNorm() > 0 ? std::pow(products.sum(), 2) / products.squaredNorm() : 0);
    }
  }
  Indices chosen = largest(scores, std::min(policy.covariate_terms, n / test.rows_per_candidate));
  const double chance = 2 * std::log(2 * static_cast<double>(scores.size()));
  while (!chosen.empty() && scores[chosen.back()] < chance) chosen.pop_back();
  if (chosen.empty()) return {};
  Dense terms(n, length(chosen));
  for (Index k = 0; k < terms.cols(); ++k) {
    const Vector term = values(curves[chosen[k]]);
    terms.col(k) = cohort.residual(term) / term.norm();
  }
  Dense gram = gram_matrix(terms, context);
  gram.diagonal().array() += kRidge;
  return product(terms, Cholesky(gram, context).inverse_lower().transpose(), context);
}

void check_genome(const Genome::Inputs& in) {
  const Index places = in.panel.size(), fitted = in.background.places.size;
  require_size(in.layout.contig, places, "the contigs");
  require_size(in.marginal_strength, places, "the marginal scan");
  if (in.offset.size > 0) require_size(in.offset, in.cohort.rows(), "the offset");
  require_indices(in.cohort.samples, in.panel.n_samples, "the samples");
  require_indices(in.background.places, places, "the background");
  require_size(in.background.beta, fitted, "the background's effects");
  if (fitted > 0) require_shape(in.background.inverse, fitted, fitted, "the background's inverse");
  require(in.background.n_clear <= fitted && in.background.panel.size() == fitted,
          "the background's parts differ");
  for (const Span<const Index>& edges : in.layout.edges) {
    require(edges.size >= 2 && edges[0] == 0 && edges[edges.size - 1] == places,
            "the bins must hold all places");
  }
}

}  // namespace

Stretch GenomeLayout::chromosome(Index place) const {
  const auto [first, end] = std::equal_range(contig.begin(), contig.end(), contig[place]);
  return {first - contig.begin(), end - contig.begin()};
}

Index GenomeLayout::bin_of(Index width, Index place) const {
  return std::upper_bound(edges[width].begin(), edges[width].end(), place) - edges[width].begin() - 1;
}

Targets::Targets(const Cohort& cohort, Vector y_residual)
    : residual(std::move(y_residual)), by_row(cohort.basis.cols() + 1, cohort.rows()) {
  for (Index i = 0; i < cohort.rows(); ++i) {
    for (Index c = 0; c < cohort.basis.cols(); ++c) by_row(c, i) = cohort.basis(i, c);
    by_row(cohort.basis.cols(), i) = residual[i];
  }
}

void SlopeBendZ::add_to(DirectionTests& tests, double share, bool has_learned,
                        const LocusPolicy& policy) const {
  if (has_learned) share *= 1 - policy.learned_share;
  if (has_joint) share /= 2;
  tests.add_two_sided(Driver::slope, slope, share * (1 - policy.bend_share));
  tests.add_two_sided(Driver::bend, bend, share * policy.bend_share);
  if (has_joint) tests.push_back({Driver::slope, joint, share});
}

Genome::Genome(Inputs inputs, const Context& context) : in(std::move(inputs)) {
  check_genome(in);
  background_places_.assign(in.background.places.begin(), in.background.places.end());
  clear.assign(background_places_.begin(), background_places_.begin() + in.background.n_clear);
  std::sort(clear.begin(), clear.end());
  std::sort(background_places_.begin(), background_places_.end());

  const Vector left =
      residual_of(Eigen::Map<const Vector>(in.background.beta.data, in.background.beta.size), context);
  if (in.options.adjust) curves_ = covariate_curves(in.cohort, left, in.options.policy, in.policy, context);
  whole = std::make_shared<Targets>(in.cohort, without_curves(left, context));

  // Far from zero, which is where leads are, this is close to z. It is rounded so that copies tie.
  for (const double strength : in.marginal_strength)
    marginal_z_.push_back(strength > 0 ? std::round(1e3 * std::sqrt(2 * M_LN10 * strength)) : 0);
  by_marginal_z_ = consecutive(0, length(marginal_z_));
  std::stable_sort(by_marginal_z_.begin(), by_marginal_z_.end(),
                   [&](Index a, Index b) { return marginal_z_[a] < marginal_z_[b]; });
}

Vector Genome::residual_of(const Vector& beta, const Context& context) const {
  const Indices all = consecutive(0, beta.size());
  const Vector fit = in.background.panel.predict(all, {beta.data(), beta.size()}, context);
  Vector left = in.cohort.y();
  for (Index i = 0; i < left.size(); ++i)
    left[i] -= fit[in.cohort.samples[i]] + (in.offset.size > 0 ? in.offset[i] : 0);
  return in.cohort.residual(left);
}

Vector Genome::without_curves(const Vector& left, const Context& context) const {
  if (curves_.cols() == 0) return left;
  return left - product(curves_, cross_product(curves_, left, context), context);
}

std::shared_ptr<const Targets> Genome::targets_without(const Stretch& stretch, const Indices& further,
                                                       const Context& context) const {
  const FittedBackground& fit = in.background;
  Indices out;
  for (Index k = 0; k < fit.places.size; ++k) {
    if (stretch.holds(fit.places[k]) || std::binary_search(further.begin(), further.end(), fit.places[k]))
      out.push_back(k);
  }
  if (out.empty()) return whole;
  // A low-rank update: beta - inverse[:, out] inverse[out, out]^-1 beta[out].
  Dense corner(length(out), length(out));
  Vector of_out(length(out)), change = Vector::Zero(fit.beta.size);
  for (Index k = 0; k < length(out); ++k) {
    of_out[k] = fit.beta[out[k]];
    for (Index l = 0; l < length(out); ++l) corner(l, k) = fit.inverse(out[k], out[l]);
  }
  const Vector pull = Cholesky(std::move(corner), context).solve(of_out);
  for (Index k = 0; k < length(out); ++k) {
    for (Index j = 0; j < change.size(); ++j) change[j] += fit.inverse(out[k], j) * pull[k];
  }
  change(out).setZero();
  // The others' effects change little, so single precision does for them.
  const Vector of_those = fit.panel.predict(out, {of_out.data(), of_out.size()}, context);
  const std::vector<float> of_others = fit.panel.predict_roughly({change.data(), change.size()}, context);
  Vector restored(in.cohort.rows());
  for (Index i = 0; i < restored.size(); ++i)
    restored[i] = of_those[in.cohort.samples[i]] + of_others[in.cohort.samples[i]];
  return std::make_shared<Targets>(in.cohort,
                                   whole->residual + without_curves(in.cohort.residual(restored), context));
}

std::vector<float> Genome::scan_weights() const {
  const Vector& left = whole->residual;
  const double spread = std::max(left.norm() / std::sqrt(static_cast<double>(left.size())), 1e-300);
  std::vector<float> weights(in.panel.n_samples);
  for (Index i = 0; i < left.size(); ++i)
    weights[in.cohort.samples[i]] = static_cast<float>(left[i] / spread);
  return weights;
}

bool Genome::background_holds(const Indices& places, const Stretch& outside) const {
  return std::any_of(places.begin(), places.end(), [&](Index place) {
    return !outside.holds(place) &&
           std::binary_search(background_places_.begin(), background_places_.end(), place);
  });
}

Indices Genome::clear_within(const Stretch& stretch) const {
  return {std::lower_bound(clear.begin(), clear.end(), stretch.first),
          std::lower_bound(clear.begin(), clear.end(), stretch.end)};
}

double Genome::clear_score() const { return chance_score(in.policy.signals.clear_level, in.panel.size()); }

Indices Genome::similar_scores(Index place) const {
  const Index count = in.policy.similar_scores;
  const auto is_lower = [&](Index a, Index b) { return marginal_z_[a] < marginal_z_[b]; };
  const Index rank = std::lower_bound(by_marginal_z_.begin(), by_marginal_z_.end(), place, is_lower) -
                     by_marginal_z_.begin();
  const Stretch ranks = Stretch{rank, rank}.widened(count).within({0, length(marginal_z_)});
  std::vector<double> closeness;
  for (const Index k : ranks.places())
    closeness.push_back(-std::abs(marginal_z_[by_marginal_z_[k]] - marginal_z_[place]));
  Indices alike = largest(closeness, count);
  for (Index& k : alike) k = by_marginal_z_[ranks.first + k];
  std::sort(alike.begin(), alike.end());
  return alike;
}

}  // namespace tpcm::detail
