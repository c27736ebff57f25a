#include "locus/bins.hpp"

#include "locus/choose_neighbours.hpp"
#include "locus/local_test.hpp"
#include "stats/cholesky.hpp"
#include "stats/distributions.hpp"
#include "stats/proxies.hpp"
#include "tpcm/omnibus.hpp"

namespace tpcm::detail {
namespace {

/// The distinct sets of at least two variants that the policy's frequencies make, as positions in the
/// stretch.
std::vector<Indices> burden_masks(const Genome& genome, const Stretch& stretch) {
  std::vector<Indices> masks;
  for (const double frequency : genome.in.policy.burden_frequencies) {
    Indices mask;
    for (Index k = 0; k < stretch.size(); ++k) {
      if (genome.in.panel.rarer_mean(stretch.first + k) <= 2 * frequency * (1 + kSpanned)) mask.push_back(k);
    }
    if (mask.size() >= 2 && (masks.empty() || mask.size() < masks.back().size()))
      masks.push_back(std::move(mask));
  }
  return masks;
}

/// Wilson and Hilferty's z of a weighted sum of chi-squares with this mean and variance.
double quadratic_score(double value, double mean, double variance) {
  const double spread = variance / (9 * mean * mean);
  return mean > 0 ? (std::cbrt(value / mean) - 1 + spread) / std::sqrt(spread) : 0;
}

/// As a z: how strong a bin must seem to be tested.
double least_bin_score(const Genome& genome, Index width) {
  const LocusPolicy& policy = genome.in.policy;
  const double count =
      policy.chance_bins + policy.chance_bins_per_cause * static_cast<double>(genome.clear.size());
  return normal_score(std::log10(static_cast<double>(genome.in.layout.edges[width].size - 1) / count));
}

/// The one-sided z that is as rare as a two-sided one.
double one_sided(double z) { return normal_score(neg_log10_pvalue(std::abs(z)) - std::log10(2.0)); }

std::vector<Stretch> parts_of_bin(const Stretch& bin, const LocusPolicy& policy) {
  const Index count = ceil_div(bin.size(), policy.max_set);
  std::vector<Stretch> parts;
  for (Index k = 0; k < count; ++k)
    parts.push_back({bin.first + k * bin.size() / count, bin.first + (k + 1) * bin.size() / count});
  return parts;
}

/// By plain least squares, from the Gram matrix of some contrasts of a part's variants and their products
/// with y.
struct PlainSetScores {
  PlainSetScores(const Neighbourhood& near, const Stretch& part, const Dense& gram, const Vector& with_y)
      : burden(Vector::Zero(part.size())), ridge(ridge_of(near, part, gram)) {
    const double noise = near.targets->residual.squaredNorm() / static_cast<double>(near.rows());
    const std::vector<Indices> masks = burden_masks(near.genome, part);
    n_burdens = length(masks);
    for (const Indices& mask : masks) {
      Vector weights = Vector::Zero(part.size());
      for (const Index k : mask) weights[k] = 1;
      const double z = std::abs(weights.dot(with_y)) /
                       std::sqrt(noise * std::max(weights.dot(gram * weights), kDetermined));
      if (z > burden_z) burden = weights;
      burden_z = std::max(burden_z, z);
    }
    effects = ridge.solve(with_y);
    const Dense hat = ridge.solve(gram);
    component_z = quadratic_score(effects.dot(with_y) / noise, hat.trace(),
                                  2 * hat.cwiseProduct(hat.transpose()).sum());
  }

  /// Each variant's penalty is its own sum of squares: all are expected to explain alike, and copies count
  /// little more than one.
  static Cholesky ridge_of(const Neighbourhood& near, const Stretch& part, Dense gram) {
    gram.diagonal() += near.gram.diagonal().segment(near.column_of(part.first), part.size());
    return Cholesky(std::move(gram), near.context);
  }

  Vector burden;  // the strongest one's weights
  Cholesky ridge;
  Vector effects;  // by that ridge
  Index n_burdens;
  double burden_z = 0, component_z;
};

/// Ascending: the variants of a window that may have an effect, though they are no clear association. Many
/// such can bias a bin's test, with none of them closely linked to it. A variant's expected squared effect,
/// in standard errors, comes from its own z and from the mean square of those around it.
Indices possible_causes(const Genome& genome, const Stretch& window, const Stretch& bin,
                        const Context& context) {
  const LocusPolicy& policy = genome.in.policy;
  const std::vector<float> weights = genome.scan_weights();
  const Vector squares =
      genome.in.panel.scores(window.places(), row_major(weights.data(), 1, length(weights)), context)
          .cwiseAbs2() /
      static_cast<double>(genome.in.cohort.rows());
  std::vector<double> expected(window.size());
  for (Index k = 0; k < window.size(); ++k) {
    if (bin.holds(window.first + k)) continue;
    const Stretch around = Stretch{k, k + 1}.widened(policy.effect_reach).within({0, window.size()});
    const double shrinkage = 1 - 1 / std::max(squares.segment(around.first, around.size()).mean(), 1.0);
    // Rounded, so that copies tie.
    expected[k] = std::nearbyint(1e3 * shrinkage * (1 + shrinkage * squares[k])) / 1e3;
  }
  Indices places;
  for (const Index k : largest(expected, policy.possible_causes)) {
    if (expected[k] > policy.least_effect) places.push_back(window.first + k);
  }
  std::sort(places.begin(), places.end());
  return places;
}

/// Ascending: the part, the nearest outside the bin, the possible causes, and those that go most with its two
/// directions.
Indices set_neighbours(const Neighbourhood& alone, const PlainSetScores& plain, const Stretch& bin,
                       const Stretch& window) {
  const Genome& genome = alone.genome;
  const LocusPolicy& policy = genome.in.policy;
  Dense weights(alone.size(), 2);
  weights << plain.burden, plain.effects / std::max(plain.effects.cwiseAbs().maxCoeff(), 1e-300);
  const Probes probes(genome.in.panel, genome.in.cohort, alone.combine_roughly(weights), policy,
                      alone.context);
  const Indices outside = united(
      united(Stretch{window.first, bin.first}.places(), Stretch{bin.end, window.end}.places()), genome.clear);
  const Dense r = probes.abs_correlations(genome.in.panel, outside);
  Indices chosen =
      united(united(alone.places, genome.clear_within(window)), flanks_of(genome, bin, policy.near_distance));
  chosen = united(chosen, possible_causes(genome, window, bin, alone.context));
  for (Index probe = 0; probe < 2 && !outside.empty(); ++probe) {
    const Linked linked{outside, {&r(0, probe), &r(0, probe) + r.rows()}};
    for (const Index k :
         linked.strongest(policy.correlated / 2, [&](Index place) { return !bin.holds(place); })) {
      const CorrelationThreshold& least =
          window.holds(outside[k]) ? policy.least_correlation : genome.in.options.policy.close_proxy;
      if (linked.r[k] > least.at(alone.rows())) chosen = united(chosen, {outside[k]});
    }
  }
  return chosen;
}

/// One part of a bin, given the variants outside the bin.
class SetLocus {
 public:
  SetLocus(const Neighbourhood& near, const Stretch& part, const Stretch& bin, const PlainSetScores& marginal)
      : near_(near), part_(part), columns_(near.columns_within(part)), group_(near.columns_within(bin)) {
    for (const Index j : near.columns_of(near.genome.clear)) {
      if (!bin.holds(near.places[j])) given_.push_back(j);
    }
    const Dense with_part = gather(near.gram, columns_);
    std::vector<double> closeness(near.size());
    for (const Vector* weights : {&marginal.burden, &marginal.effects}) {
      const Vector products = with_part * *weights;
      const double squares = std::max(products.segment(columns_.front(), part.size()).dot(*weights), 1e-300);
      for (Index j = 0; j < near.size(); ++j)
        closeness[j] = std::max(closeness[j], products[j] * products[j] / near.gram(j, j) / squares);
    }
    predictors_ = near.predictors(closeness, group_, given_);
    contrasts_ = -near.slopes(predictors_, with_part);
    for (Index k = 0; k < part.size(); ++k) contrasts_(columns_[k], k) = 1;
    gram_ = cross_product(contrasts_, product(near.gram, contrasts_, near.context), near.context);
    fit_ = near.slopes(given_, near.with_y);
  }

  /// With weights that sum to `share`.
  void add_tests(DirectionTests& tests, double share) const {
    const Context& context = near_.context;
    const Vector left = near_.with_y - product(near_.gram, fit_, context);
    const PlainSetScores plain(near_, part_, gram_, cross_product(contrasts_, left, context));
    Dense xi(near_.rows(), 2);
    xi << near_.combine_roughly(unless_determined(plain.burden)), learned_direction(plain.ridge);
    std::vector<LocalHypothesis> hypotheses;
    Indices tested, proxies;
    for (const Vector* weights : {&plain.burden, &plain.effects}) {
      tested.push_back(main_column(*weights));
      hypotheses.push_back({group_, {tested.back()}, given_});
      for (const Index j :
           closest_of(near_, tested.back(), predictors_, near_.genome.in.policy.offered_proxies))
        proxies.push_back(j);
    }
    tested.insert(tested.end(), columns_.begin(), columns_.end());
    // Few rows carry these directions, so their own squares hold the effect too, and would understate it.
    const auto results = test_locally(near_, hypotheses, xi,
                                      {close_to_tested(near_, given_, tested), proxies}, Tail::saddlepoint);
    // The burden was the strongest of several, which all count.
    tests.add_two_sided(Driver::burden, z_or_nan(results[0]),
                        share / 2 / static_cast<double>(std::max<Index>(plain.n_burdens, 1)));
    tests.push_back({Driver::variance_component,
                     z_or_nan(results[1]) * learned_scale(near_.genome.in.policy.set_folds), share / 2});
  }

 private:
  /// The weights on all columns of a sum of the contrasts; zero if the outside determines that sum.
  Vector unless_determined(const Vector& of_part) const {
    const Vector weights = contrasts_ * of_part;
    double squares = 0;
    for (Index k = 0; k < part_.size(); ++k)
      squares += of_part[k] * of_part[k] * near_.gram(columns_[k], columns_[k]);
    return weights * (near_.leftover(weights, squares) > 0);
  }

  /// The variant that goes most with a sum of the contrasts. The test step's guards look at its proxies.
  Index main_column(const Vector& of_part) const {
    const Vector products = gram_ * of_part;
    std::vector<double> sizes;
    for (Index k = 0; k < part_.size(); ++k)
      sizes.push_back(std::abs(products[k]) / std::sqrt(near_.gram(columns_[k], columns_[k])));
    return columns_[largest(sizes, 1)[0]];
  }

  /// The folds stand in a ring, and each is tested along the ridge's fit to those that follow it, up to
  /// half-way round. So the sum holds each pair of rows of two folds once, as a variance-component score
  /// does.
  Vector learned_direction(const Cholesky& ridge) const {
    const Context& context = near_.context;
    const Cohort& cohort = near_.genome.in.cohort;
    const Index n = near_.rows(), folds = near_.genome.in.policy.set_folds;
    const auto fold_of = [&](Index i) {
      return (cohort.response.row_groups.size > 0 ? cohort.response.row_groups[i] : i) % folds;
    };
    const Vector left = near_.targets->residual - near_.combine(fit_);
    Dense by_fold = Dense::Zero(folds, n), scores(near_.size(), folds),
          on_basis = Dense::Zero(cohort.basis.cols(), folds);
    for (Index i = 0; i < n; ++i) {
      by_fold(fold_of(i), i) = left[i];
      for (Index c = 0; c < on_basis.rows(); ++c)
        on_basis(c, fold_of(i)) += left[i] * near_.targets->by_row(c, i);
    }
    near_.x->scores(consecutive(0, near_.size()), transposed(view_of(by_fold)), view_of(scores), context);
    scores -= cross_product(near_.on_covariates, on_basis, context);
    const Dense effects = ridge.solve(cross_product(contrasts_, scores, context));

    Dense weights(near_.size(), folds);
    for (Index fold = 0; fold < folds; ++fold) {
      Vector ahead = Vector::Zero(part_.size());
      for (Index step = 1; step <= (folds - 1) / 2; ++step) ahead += effects.col((fold + step) % folds);
      // Unless all are of one size, a fold whose own y shows an effect most counts least.
      weights.col(fold) = unless_determined(
          ahead / std::sqrt(std::max(ahead.dot(gram_ * ahead), 1e-300) / static_cast<double>(n)));
    }
    const Dense directions = near_.combine_roughly(weights);
    Vector xi(n);
    for (Index i = 0; i < n; ++i) xi[i] = directions(i, fold_of(i));
    return xi;
  }

  const Neighbourhood& near_;
  Stretch part_;
  Indices columns_, group_, given_, predictors_;
  Dense contrasts_;  // (columns, part): each of its variants less its prediction from outside the bin
  Dense gram_;       // of those
  Dense fit_;        // of y, on `given_`
};

}  // namespace

Indices choose_bins(const Genome& genome, Index width, Span<const double> slopes) {
  const Genome::Inputs& in = genome.in;
  require(0 <= width && width < length(in.layout.edges), "there is no width ", width);
  require_size(slopes, in.panel.size(), "the scores");
  // As if the variants were unlinked, which mostly overstates a bin.
  std::vector<double> scores(in.layout.edges[width].size - 1, -1.0);
  for (Index g = 0; g < length(scores); ++g) {
    const Stretch bin = in.layout.bin(width, g);
    for (const Stretch& part : bin.size() > 1 ? parts_of_bin(bin, in.policy) : std::vector<Stretch>{}) {
      double squares = 0;
      for (Index place = part.first; place < part.end; ++place) squares += slopes[place] * slopes[place];
      const auto size = static_cast<double>(part.size());
      scores[g] = std::max(scores[g], quadratic_score(squares, size, 2 * size));
      for (const Indices& mask : burden_masks(genome, part)) {
        double sum = 0, variance = 0;
        for (const Index k : mask) {
          sum += slopes[part.first + k] * in.panel.sd[part.first + k];
          variance += std::pow(in.panel.sd[part.first + k], 2);
        }
        if (const double z = std::abs(sum) / std::sqrt(variance); z > scores[g])
          scores[g] = std::max(scores[g], one_sided(z));
      }
    }
  }
  Indices chosen = largest(scores, in.policy.max_bins);
  while (!chosen.empty() && scores[chosen.back()] < least_bin_score(genome, width)) chosen.pop_back();
  std::sort(chosen.begin(), chosen.end());
  return chosen;
}

BinTests test_bin(const Genome& genome, Index width, Index number, const Context& context) {
  const Genome::Inputs& in = genome.in;
  require(0 <= width && width < length(in.layout.edges) && 0 <= number &&
              number + 1 < in.layout.edges[width].size,
          "there is no bin ", number, " of width ", width);
  const Stretch bin = in.layout.bin(width, number), window = search_window(genome, bin, {});
  const std::vector<Stretch> parts = parts_of_bin(bin, in.policy);
  BinTests found{width, number};
  for (const Stretch& part : parts) {
    const Neighbourhood alone(genome, part.places(), genome.whole, Neighbourhood::Gaps::at_means, nullptr,
                              context);
    const PlainSetScores plain(alone, part, alone.gram, alone.with_y);
    if (std::max(one_sided(plain.burden_z), plain.component_z) < least_bin_score(genome, width)) continue;
    const Indices places = set_neighbours(alone, plain, bin, window);
    const Neighbourhood near(genome, places, genome.targets_without(window, places, context),
                             Neighbourhood::Gaps::imputed, nullptr, context);
    SetLocus(near, part, bin, plain).add_tests(found.tests, 1 / static_cast<double>(parts.size()));
  }
  return found;
}

}  // namespace tpcm::detail
