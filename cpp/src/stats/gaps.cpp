#include "stats/gaps.hpp"

namespace tpcm::detail {

/// A proxy's gaps are not skipped if its bias is less than skipping would take from a z of this size, which
/// is where findings are decided. The bias is then taken from the statistic.
constexpr double kDecisiveScore = 4;

GapGuard::GapGuard(const Table& table, const Policy& policy, bool is_reused, const Context& context)
    : table_(table), policy_(policy) {
  const auto is_complete = [](const Column& column) { return column.missing.empty(); };
  if (std::all_of(table.columns.begin(), table.columns.end(), is_complete)) return;
  observed_ = large_matrix(table.standard.rows(), table.width());
  parallel_for(context, table.width(), [&](Index c, int) {
    Column at_mean = table.columns[c];
    at_mean.imputed = nullptr;
    at_mean.fill_standardised(observed_.col(c));
  });
  correlations_.emplace(borrowed(observed_), is_reused, context);
}

std::vector<Proxies> GapGuard::proxies_of(const std::vector<Group>& groups, const Context& context) const {
  return correlations_ ? find_proxies(*correlations_, groups, policy_.max_proxies, context)
                       : std::vector<Proxies>(groups.size());
}

Vector GapGuard::largest_scores(const Vector& y, const Indices& leading, const Kernels& simd) const {
  // A product of two columns of length one has a length of about 1 / sqrt(n).
  Dense weights(y.size(), 1 + length(leading));
  weights.col(0) = y;
  for (Index k = 0; k < length(leading); ++k)
    weights.col(k + 1) =
        std::sqrt(static_cast<double>(table_.rows)) * y.cwiseProduct(observed_.col(leading[k]));
  Vector scores = inner(weights, observed_, simd).cwiseAbs().colwise().maxCoeff();
  for (Index c = 0; c < table_.width(); ++c) {
    const Indices& missing = table_.columns[c].missing;
    if (missing.empty()) continue;
    Vector square = observed_.col(c).cwiseAbs2();
    square(missing).setConstant(1 / std::max(static_cast<double>(table_.rows - length(missing)), 1.0));
    standardise(square, table_.rows);
    scores[c] = std::max(scores[c], std::abs(square.dot(y)));
  }
  return scores;
}

void GapGuard::bound_effects(const SharedRegression& shared, const Indices& leading, const Kernels& simd) {
  if (!correlations_) return;
  const Vector& y = shared.y_centred;
  const double noise =
      std::max(shared.y_residual.norm() / std::sqrt(static_cast<double>(table_.rows)), 1e-300);
  const Vector marginal = largest_scores(y, leading, simd);
  Vector partial = largest_scores(shared.y_residual, leading, simd);
  for (const auto& [variable, extent] : table_.extents) {
    const Column& first = table_.columns[extent.first];
    if (first.shared < 0 || first.missing.empty()) continue;
    const Vector fitted =
        shared.left_out_basis(consecutive(first.shared, extent.count)).transpose() * shared.y_on_q;
    partial.segment(extent.first, extent.count) =
        partial.segment(extent.first, extent.count).cwiseMax(fitted.norm());
  }
  for (Index c = 0; c < table_.width(); ++c) {
    const auto terms = y.cwiseProduct(observed_.col(c));
    const bool is_clear = std::abs(terms.sum()) > policy_.close_proxy.standard_errors * terms.norm();
    effects_.push_back({marginal[c] / noise, partial[c] / noise, is_clear});
  }
}

std::vector<GapGuard::GappyProxy> GapGuard::harmful_proxies(const Proxies& proxies) const {
  const auto rows = static_cast<double>(table_.rows);
  std::vector<GappyProxy> close;
  std::vector<double> biases;
  for (Index k = 0; k < length(proxies.columns); ++k) {
    const Index c = proxies.columns[k], gaps = length(table_.columns[c].missing);
    if (gaps == 0 || gaps == table_.rows) continue;
    const double f = static_cast<double>(gaps) / rows;
    const double r = std::min(proxies.correlations[k] / std::sqrt(1 - f), 1.0);
    // Few observed rows leave a correlation in doubt, which is allowed for if they show an effect clearly.
    const bool matters = !effects_.empty() && effects_[c].is_clear;
    if (r <= policy_.close_proxy.at(matters ? table_.rows : table_.rows - gaps)) continue;
    // The group can take up a share r^2 of the proxy's effect, and so hide it from the partial bound.
    const double margin = policy_.effect_margin;
    const double effect = effects_.empty() ? INFINITY
                                           : std::min(effects_[c].marginal + margin,
                                                      (effects_[c].partial + margin) / (1 - r * r));
    // An effect of e standard errors in a share 1 - f of the rows gives a proxy e r f / sqrt(1 - f) in the
    // rest.
    biases.push_back(effect * r * f / std::sqrt(1 - f));
    close.push_back({&table_.columns[c], biases.back()});
  }
  Indices order = largest(biases, length(biases));
  double tolerated = 0;
  while (!order.empty() && (tolerated += biases[order.back()]) <= policy_.tolerated_bias) order.pop_back();
  std::sort(order.begin(), order.end());
  std::vector<GappyProxy> harmful;
  for (const Index k : order) harmful.push_back(close[k]);
  return harmful;
}

std::vector<GapGuard::GappyProxy> GapGuard::guarded_proxies(const Proxies& proxies) const {
  std::vector<GappyProxy> harmful = harmful_proxies(proxies);
  std::stable_partition(harmful.begin(), harmful.end(),
                        [](const GappyProxy& proxy) { return proxy.column->shared >= 0; });
  const double most = policy_.max_skipped_share * static_cast<double>(table_.rows);
  Indices gaps;
  Index count = 0;
  for (; count < std::min(policy_.max_guarded, length(harmful)); ++count) {
    gaps = united(gaps, harmful[count].column->missing);
    if (count >= policy_.min_guarded && static_cast<double>(gaps.size()) > most) break;
  }
  harmful.resize(count);
  return harmful;
}

GapAllowance GapGuard::allowance(const Proxies& proxies) const {
  if (!correlations_) return {};
  std::vector<GappyProxy> guarded = guarded_proxies(proxies);
  std::stable_sort(guarded.begin(), guarded.end(), [](const GappyProxy& a, const GappyProxy& b) {
    return a.column->missing.size() < b.column->missing.size();
  });
  // The gaps of the first so many are skipped, and the others' bias is paid for: whichever loses least z.
  const auto lost_score = [&](const GapAllowance& allowance) {
    const double skipped = static_cast<double>(allowance.skipped_rows.size());
    return kDecisiveScore * (1 - std::sqrt(1 - skipped / static_cast<double>(table_.rows))) + allowance.bias;
  };
  GapAllowance best{{}, INFINITY}, tried;
  for (Index skipped = 0; skipped <= length(guarded); ++skipped) {
    if (skipped > 0) {
      tried.skipped_rows = united(tried.skipped_rows, guarded[skipped - 1].column->missing);
      tried.gappiest_proxy = guarded[skipped - 1].column->variable;
    }
    tried.bias = 0;
    for (Index k = skipped; k < length(guarded); ++k) tried.bias += guarded[k].bias;
    if (lost_score(tried) < lost_score(best)) best = tried;
  }
  return best;
}

}  // namespace tpcm::detail
