#include "locus/probes.hpp"

#include "screen/subsets.hpp"
#include "stats/cholesky.hpp"

namespace tpcm::detail {
namespace {

/// Samples are thinned in runs that fill whole lines of the cache.
constexpr Index kThinnedRun = 256;
/// A smaller step saves less than the second look at the closest proxies costs.
constexpr Index kLeastThinning = 3;

/// Of each row's runs of this width, the first of every `step`.
template <class T>
std::vector<T> thinned(const Matrix<const T>& rows, Index step, Index runs, Index width) {
  std::vector<T> kept;
  kept.reserve(rows.rows * runs * width);
  for (Index j = 0; j < rows.rows; ++j) {
    for (Index run = 0; run < runs; ++run) {
      const T* first = &rows(j, run * step * width);
      kept.insert(kept.end(), first, first + width);
    }
  }
  return kept;
}

}  // namespace

Matrix<const float> Probes::Weights::rows(Index only) const {
  const Index samples = length(values) / length(scales);
  return only == kAll ? row_major(values.data(), length(scales), samples)
                      : row_major(&values[only * samples], 1, samples);
}

Dense Probes::Weights::correlations(Dense scores, Index only) const {
  // Rounding keeps the order of equally linked variants the same whichever allele a file counts.
  for (Index k = 0; k < scores.cols(); ++k) {
    for (double& r : scores.col(k))
      r = std::nearbyint(1e5 * std::abs(r) * scales[only == kAll ? k : only]) / 1e5;
  }
  return scores;
}

Probes::Probes(const Panel& panel, const Cohort& cohort, Dense values, const LocusPolicy& policy,
               const Context& context)
    : context_(context) {
  const Index n = cohort.rows(), count = values.cols();
  const ConstDenseView basis = column_major(cohort.basis.data(), n, cohort.basis.cols());
  Dense on_basis = Dense::Zero(basis.cols, count);
  add_product(transposed(basis), view_of(values), 1, view_of(on_basis), context);
  add_product(basis, view_of(on_basis), -1, view_of(values), context);
  std::vector<double> squares;
  whole_.values.resize(count * panel.n_samples);
  for (Index k = 0; k < count; ++k) {
    for (Index i = 0; i < n; ++i)
      whole_.values[k * panel.n_samples + cohort.samples[i]] = static_cast<float>(values(i, k));
    squares.push_back(std::max(values.col(k).squaredNorm(), kSpanned));
    whole_.scales.push_back(1 / std::sqrt(squares[k] * static_cast<double>(n)));
  }

  const auto carriers = static_cast<Index>(*std::min_element(squares.begin(), squares.end()));
  step_ = std::min(n / policy.screening_rows, carriers / policy.screening_carriers);
  if (step_ < kLeastThinning) return;
  runs_ = panel.n_samples / (step_ * kThinnedRun);
  few_.values = thinned(whole_.rows(kAll), step_, runs_, kThinnedRun);
  const Index few = runs_ * kThinnedRun;
  for (Index k = 0; k < count; ++k) {
    double few_squares = 0;
    for (Index i = 0; i < few; ++i) few_squares += std::pow(few_.values[k * few + i], 2);
    // In a sorted file, the carriers may all lie between the runs.
    if (!(few_squares > squares[k] / static_cast<double>(2 * step_))) runs_ = 0;
    // From the slope on the probe, so that a copy gets 1 on any samples.
    few_.scales.push_back(whole_.scales[k] * squares[k] / few_squares);
  }
}

Probes Probes::of_variants(const Panel& panel, const Cohort& cohort, const Indices& places,
                           const LocusPolicy& policy, const Context& context) {
  const Indices all = consecutive(0, length(places));
  Dense values(cohort.rows(), length(places));
  panel.mean_filled(panel.read(places), places, cohort.samples, context)
      ->columns(all, true, view_of(values), context);
  return Probes(panel, cohort, std::move(values), policy, context);
}

Dense Probes::exact_abs_correlations(const Panel& panel, const Indices& places, Index only) const {
  return whole_.correlations(panel.scores(places, whole_.rows(only), context_), only);
}

Dense Probes::abs_correlations(const Panel& panel, const Indices& places, Index only) const {
  if (!are_thinned()) return exact_abs_correlations(panel, places, only);
  const Matrix<const float> weights = few_.rows(only);
  Dense scores(length(places), weights.rows);
  for (Index first = 0; first < length(places); first += panel.block) {
    const Span<const Index> part(&places[first], std::min(panel.block, length(places) - first));
    const Stored stored = panel.read(part);
    const auto bytes = thinned(stored.calls.bytes, step_, runs_, kThinnedRun / 4);
    const auto dosages = thinned(stored.dosages, step_, runs_, kThinnedRun);
    const Stored few{{row_major(bytes.data(), stored.calls.bytes.rows, weights.cols / 4), weights.cols},
                     row_major(dosages.data(), stored.dosages.rows, weights.cols),
                     nullptr};
    scores.middleRows(first, part.size) = panel.scores(few, part, weights, context_);
  }
  return few_.correlations(std::move(scores), only);
}

}  // namespace tpcm::detail
