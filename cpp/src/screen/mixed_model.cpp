#include "screen/mixed_model.hpp"

#include <map>

#include "screen/cross_products.hpp"
#include "screen/family_effect.hpp"
#include "screen/subsets.hpp"
#include "stats/cholesky.hpp"

namespace tpcm::detail {
namespace {

/// Each as a share of itself and the noise together.
struct VarianceShares {
  double genetic, family;
};

/// The products of the covariates' basis, the markers and y, for any share of the family's effect.
class FamilyProducts {
 public:
  FamilyProducts(const Panel& markers, const Cohort& cohort, const ScreenPolicy& policy,
                 const Context& context)
      : fixed(cohort.basis.cols()) {
    const Index m = markers.size(), width = fixed + m + 1;
    const CrossProducts plain = cross_products_of(markers, consecutive(0, m), 0, cohort, policy, context);
    freedom = plain.freedom;
    plain_ = Dense::Identity(width, width);
    plain_.bottomRightCorner(m + 1, m + 1) << plain.xx, plain.xy, plain.xy.transpose(), plain.yy;

    const FamilyEffect families(cohort.response.row_groups, cohort.rows(), 0);
    has_families = families.count() > 0;
    on_basis = plain.on_basis;
    sizes_ = families.sizes();
    sums_ = Dense::Zero(families.count(), width);
    // Whoever has no relative is a family of one. Where those are most, their products are all less the
    // others'.
    const RowGroups& related = families.groups();
    const Indices singles = families.singles(cohort.rows());
    const bool are_most_single = singles.size() > related.rows.size();
    Dense of_singles = are_most_single ? plain_ : Dense(Dense::Zero(width, width));
    each_run_of_rows(markers, cohort, related.rows, context, [&](Index first, const Dense& values) {
      for (Index c = 0; c < width; ++c) {
        for (Index i = 0; i < values.rows(); ++i) sums_(related.group[first + i], c) += values(i, c);
      }
      if (are_most_single) of_singles -= gram_matrix(values, context);
    });
    if (!are_most_single)
      each_run_of_rows(markers, cohort, singles, context,
                       [&](Index, const Dense& values) { of_singles += gram_matrix(values, context); });
    pool_equal_sizes(context);
    pooled_[1] = {static_cast<double>(singles.size()), std::move(of_singles)};
  }

  /// In the metric of the inverse of the noise's and the family's covariance.
  Dense at(double share, const Context& context) const {
    if (share == 0) return plain_;
    const auto root = [&](double size) { return std::sqrt(FamilyEffect::weight(size, share)); };
    Dense products = plain_;
    if (sums_.rows() > 0) products -= gram_matrix(sizes_.unaryExpr(root).asDiagonal() * sums_, context);
    for (const auto& [size, pooled] : pooled_) products -= FamilyEffect::weight(size, share) * pooled.gram;
    return products;
  }

  double log_determinant(double share) const {
    const double ratio = share / (1 - share);
    double total = (ratio * sizes_.array()).log1p().sum();
    for (const auto& [size, pooled] : pooled_) total += pooled.count * std::log1p(ratio * size);
    return total;
  }

  Index fixed;
  Dense on_basis;  // of the markers
  double freedom;
  bool has_families;

 private:
  struct Pooled {
    double count;
    Dense gram;
  };

  /// Families of one size have one weight, so where they outnumber the columns, their Gram matrix serves.
  void pool_equal_sizes(const Context& context) {
    std::map<double, Indices> of_size;
    for (Index f = 0; f < sizes_.size(); ++f) of_size[sizes_[f]].push_back(f);
    const Indices columns = consecutive(0, sums_.cols());
    Indices kept;
    for (const auto& [size, families] : of_size) {
      if (length(families) <= sums_.cols() / 4) {
        kept.insert(kept.end(), families.begin(), families.end());
      } else {
        pooled_[size] = {static_cast<double>(families.size()),
                         gram_matrix(submatrix(sums_, families, columns), context)};
      }
    }
    sums_ = submatrix(sums_, kept, columns);
    sizes_ = Vector(sizes_(kept));
  }

  /// Calls work(first, values) with runs of some rows: of the basis, and of what it leaves of the markers and
  /// y.
  void each_run_of_rows(const Panel& markers, const Cohort& cohort, const Indices& rows,
                        const Context& context, const std::function<void(Index, const Dense&)>& work) const {
    constexpr Index kRowsAtOnce = 2048;
    const Index m = markers.size(), count = length(rows);
    const Indices all = consecutive(0, m);
    const Stored stored = markers.read(all);
    const Vector y = cohort.residual(cohort.y());
    for (Index first = 0; first < count; first += kRowsAtOnce) {
      Dense values(std::min(kRowsAtOnce, count - first), plain_.cols()), decoded(values.rows(), m);
      Indices samples;
      for (Index i = 0; i < values.rows(); ++i) {
        const Index row = rows[first + i];
        samples.push_back(cohort.samples[row]);
        values.row(i).head(fixed) = cohort.basis.row(row);
        values(i, fixed + m) = y[row];
      }
      markers.mean_filled(stored, all, samples, context)->columns(all, true, view_of(decoded), context);
      for (Index k = 0; k < m; ++k) decoded.col(k) /= markers.sd[k];
      values.middleCols(fixed, m) = decoded - product(values.leftCols(fixed), on_basis, context);
      work(first, values);
    }
  }

  Dense plain_, sums_;
  Vector sizes_;
  std::map<double, Pooled> pooled_;
};

/// Henderson's equations for the fixed effects and the markers'.
struct Equations {
  Equations(const Dense& products, Index fixed, double genetic, const Context& context)
      : size(products.cols() - 1),
        ridge(static_cast<double>(size - fixed) * (1 - genetic) / genetic),
        factor(penalised(products, fixed), context),
        unexplained(products(size, size) -
                    factor.solve_lower(products.topRightCorner(size, 1)).squaredNorm()) {}

  Dense penalised(const Dense& products, Index fixed) const {
    Dense left = products.topLeftCorner(size, size);
    left.diagonal().tail(size - fixed).array() += ridge;
    return left;
  }

  Index size;
  double ridge;
  Cholesky factor;
  double unexplained;
};

/// The lowest point of a smooth function of a share, from three points around the start, and on downhill.
template <class Function>
double minimise_share(double start, double least, double most, double step, const Function& function) {
  const auto share_at = [&](double odds) { return 1 / (1 + std::exp(-odds)); };
  const auto odds_at = [&](double share) { return std::log(share / (1 - share)); };
  double centre = std::clamp(odds_at(start), odds_at(least) + step, odds_at(most) - step);
  double low = function(share_at(centre - step)), middle = function(share_at(centre)),
         high = function(share_at(centre + step));
  while (std::min(low, high) < middle) {
    const double move = low < high ? -step : step, next = share_at(centre + 2 * move);
    if (next < least || next > most) return move < 0 ? least : most;
    centre += move;
    (move < 0 ? high : low) = middle;
    middle = move < 0 ? low : high;
    (move < 0 ? low : high) = function(next);
  }
  const double curvature = low - 2 * middle + high;
  return share_at(centre + (curvature > 0 ? step * (low - high) / (2 * curvature) : 0));
}

/// By restricted maximum likelihood, one share at a time.
VarianceShares estimate_shares(const FamilyProducts& sums, double family_start, const ScreenPolicy& policy,
                               const Context& context) {
  const auto deviance = [&](const Dense& products, const VarianceShares& shares) {
    const Equations equations(products, sums.fixed, shares.genetic, context);
    return sums.freedom * std::log(std::max(equations.unexplained, 1e-300)) +
           equations.factor.log_determinant() -
           static_cast<double>(equations.size - sums.fixed) * std::log(equations.ridge) +
           sums.log_determinant(shares.family);
  };
  const auto [least, most] = policy.share_bounds;
  VarianceShares shares{policy.first_genetic_share,
                        sums.has_families * std::clamp(family_start / 2, least, most)};
  for (const double step : policy.share_steps) {
    const Dense products = sums.at(shares.family, context);
    shares.genetic = minimise_share(shares.genetic, least, most, step, [&](double genetic) {
      return deviance(products, {genetic, shares.family});
    });
    if (!sums.has_families) continue;
    shares.family = minimise_share(shares.family, least, most, step, [&](double family) {
      return deviance(sums.at(family, context), {shares.genetic, family});
    });
  }
  return shares;
}

}  // namespace

MixedModelFit fit_mixed_model(const Panel& markers, Span<const Index> chromosomes, const Cohort& cohort,
                              const ScreenPolicy& policy, const Context& context) {
  const Index m = markers.size(), n = cohort.rows();
  require(m > 0, "a mixed model needs markers");
  require_size(chromosomes, m, "the markers' chromosomes");
  require(chromosomes[0] >= 0 && std::is_sorted(chromosomes.begin(), chromosomes.end()),
          "the chromosomes must ascend");
  const FamilyProducts sums(markers, cohort, policy, context);
  const Vector y = cohort.residual(cohort.y());
  const double by_moments = FamilyEffect::by_moments(cohort.response.row_groups, y).share();
  const VarianceShares shares = estimate_shares(sums, by_moments, policy, context);
  const FamilyEffect families(cohort.response.row_groups, n, shares.family);
  const Dense products = sums.at(shares.family, context);
  const Equations equations(products, sums.fixed, shares.genetic, context);
  const Dense inverse = equations.factor.inverse();
  const Vector all_effects = inverse * products.topRightCorner(equations.size, 1);

  const Index count = chromosomes[m - 1] + 2;
  const double genetic = shares.genetic / (1 - shares.genetic), family = shares.family / (1 - shares.family);
  MixedModelFit fit{genetic / (1 + genetic + family), family / (1 + genetic + family),
                    Dense::Zero(markers.n_samples, count), std::vector<double>(count)};
  const Indices singles = families.singles(n);
  std::vector<double> noises;
  double information = 0;
  for (Index c = 0; c < count; ++c) {
    const auto [first, end] = std::equal_range(chromosomes.begin(), chromosomes.end(), c);
    const Indices out = consecutive(sums.fixed + (first - chromosomes.begin()), end - first);
    Vector effects = all_effects;
    double unexplained = equations.unexplained;
    if (!out.empty()) {
      // The inverse of that corner is what the other columns leave of these markers' products, with the
      // ridge.
      const Dense left = Cholesky(submatrix(inverse, out, out), context).inverse();
      const Vector pull = left * all_effects(out);
      effects -= gather(inverse, out) * pull;
      effects(out).setZero();
      unexplained += pull.dot(all_effects(out));
      information += left.trace() - static_cast<double>(out.size()) * equations.ridge;
    }
    const Vector of_markers = effects.tail(m);
    const Vector predicted = markers.predict(consecutive(0, m), {of_markers.data(), m}, context);
    Vector residual = y - cohort.basis * effects.head(sums.fixed);
    residual -= cohort.residual(predicted(Indices(cohort.samples.begin(), cohort.samples.end())));
    noises.push_back(std::max(unexplained, 1e-300) / sums.freedom);
    Vector weights = families.solved(residual) / noises.back();
    for (const Index row : singles) weights[row] *= 1 - shares.family;
    for (Index i = 0; i < n; ++i) fit.weights(cohort.samples[i], c) = weights[i];
  }
  for (Index c = 0; c < count; ++c) fit.information[c] = information / static_cast<double>(m) / noises[c];
  return fit;
}

}  // namespace tpcm::detail
