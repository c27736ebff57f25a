#include "omnibus/expectations.hpp"

#include <array>

namespace tpcm::detail {
namespace {

struct ValueAndBend {
  double value = 0, bend = 0;
};

/// The trapezoid rule, which converges fastest of all for smooth functions against a normal density.
class KnotQuadrature {
 public:
  KnotQuadrature(const VariableLaw& law, const Bend& bend)
      : latent_(law.knot_latent), values_(law.knot_values), bend_(bend) {
    require(latent_.size() == values_.size() && std::is_sorted(latent_.begin(), latent_.end()),
            "a law needs one value for each knot, and the knots must ascend");
    double total = 0;
    for (int k = 0; k < kNodes; ++k) total += weights_[k] = std::exp(-node(k) * node(k) / 2);
    for (double& weight : weights_) weight /= total;
  }

  ValueAndBend operator()(double mean, double sd) const {
    ValueAndBend sums;
    std::size_t above = 0;
    for (int k = 0; k < kNodes; ++k) {
      const double at = mean + sd * node(k);
      while (above < latent_.size() && latent_[above] <= at) ++above;
      double x = above == 0 ? values_.front() : values_[above - 1];
      if (above > 0 && above < latent_.size())
        x += (values_[above] - x) * (at - latent_[above - 1]) / (latent_[above] - latent_[above - 1]);
      sums.value += weights_[k] * x;
      if (bend_.exists()) sums.bend += weights_[k] * bend_(x);
    }
    return sums;
  }

 private:
  static constexpr int kNodes = 65;
  static double node(int k) { return 0.2 * (k - kNodes / 2); }

  const std::vector<double>&latent_, &values_;
  const Bend& bend_;
  std::array<double, kNodes> weights_;
};

/// Calls write(row, expectations). Where all rows share one spread, a table over the means serves them.
template <class Write>
void integrate_knots(const VariableLaw& law, Index rows, const Bend& bend, const Write& write) {
  constexpr Index kTableSteps = 1024;
  const KnotQuadrature integral(law, bend);
  const auto [least, most] = std::minmax_element(law.mean.begin(), law.mean.end());
  const bool has_one_spread = std::equal(law.sd.begin() + 1, law.sd.end(), law.sd.begin());
  if (rows <= 2 * kTableSteps || !has_one_spread || !(*least < *most)) {
    for (Index i = 0; i < rows; ++i) write(i, integral(law.mean[i], law.sd[i]));
    return;
  }
  const double step = (*most - *least) / kTableSteps;
  std::vector<ValueAndBend> table;
  for (Index k = 0; k <= kTableSteps + 1; ++k)
    table.push_back(integral(*least + static_cast<double>(k) * step, law.sd[0]));
  for (Index i = 0; i < rows; ++i) {
    const double place = (law.mean[i] - *least) / step, share = place - std::floor(place);
    const ValueAndBend &low = table[static_cast<Index>(place)], &high = (&low)[1];
    write(i, {low.value + share * (high.value - low.value), low.bend + share * (high.bend - low.bend)});
  }
}

/// The mean of f in each row, under a law of finitely many values or of draws.
template <class Function>
std::vector<double> discrete_means(const VariableLaw& law, Index rows, const Function& f) {
  std::vector<double> means(rows);
  const Index count = law.values.empty() ? length(law.draws) / rows : length(law.values);
  require(count > 0 && length(law.values.empty() ? law.draws : law.masses) == rows * count,
          "a law needs as many masses or draws for each row; a category's cannot be normal");
  std::vector<double> at_values;
  for (const double value : law.values) at_values.push_back(f(value));
  for (Index i = 0; i < rows; ++i) {
    for (Index k = 0; k < count; ++k) {
      means[i] += law.values.empty() ? f(law.draws[i * count + k]) / static_cast<double>(count)
                                     : law.masses[i * count + k] * at_values[k];
    }
  }
  return means;
}

}  // namespace

Bend Bend::of(std::vector<double> observed, double deviations) {
  if (observed.empty()) return {};
  const auto [least, most] = std::minmax_element(observed.begin(), observed.end());
  const auto is_between = [low = *least, high = *most](double x) { return low < x && x < high; };
  if (std::none_of(observed.begin(), observed.end(), is_between)) return {};
  const auto middle = observed.begin() + length(observed) / 2;
  std::nth_element(observed.begin(), middle, observed.end());
  const double below = observed.size() % 2 ? *middle : *std::max_element(observed.begin(), middle);
  const double median = (below + *middle) / 2;
  // The mean absolute deviation is that of the bulk of the rows, and is not zero where most are tied.
  double total = 0;
  for (const double x : observed) total += std::abs(x - median);
  return {median, deviations * total / static_cast<double>(observed.size())};
}

Expectations expectations(const VariableLaw& law, Index rows, const Bend& bend) {
  if (law.mean.empty()) {
    return {discrete_means(law, rows, [](double x) { return x; }),
            bend.exists() ? discrete_means(law, rows, bend) : std::vector<double>{}};
  }
  require(length(law.mean) == rows && length(law.sd) == rows,
          "a normal law needs a mean and an sd for each row");
  for (Index i = 0; i < rows; ++i)
    require(std::isfinite(law.mean[i] + law.sd[i]) && law.sd[i] >= 0, "a normal law must be finite");
  Expectations means{law.mean, std::vector<double>(bend.exists() ? rows : 0)};
  if (!law.knot_latent.empty()) {
    integrate_knots(law, rows, bend, [&](Index i, const ValueAndBend& found) {
      means.value[i] = found.value;
      if (bend.exists()) means.bend[i] = found.bend;
    });
    return means;
  }
  for (Index i = 0; i < length(means.bend); ++i) {
    const double width = bend.width * std::sqrt(1 + std::pow(law.sd[i] / bend.width, 2));
    means.bend[i] = bend.width / width * Bend{bend.centre, width}(law.mean[i]);
  }
  return means;
}

std::vector<double> level_chances(const VariableLaw& law, Index rows, Index level) {
  const auto code = static_cast<double>(level);
  if (law.values.empty()) return discrete_means(law, rows, [&](double x) { return 1.0 * (x == code); });
  const Index count = length(law.values);
  require(length(law.masses) == rows * count, "a law needs a mass for each row and value");
  const Index place = std::find(law.values.begin(), law.values.end(), code) - law.values.begin();
  std::vector<double> chances(rows);
  for (Index i = 0; i < rows && place < count; ++i) chances[i] = law.masses[i * count + place];
  return chances;
}

}  // namespace tpcm::detail
