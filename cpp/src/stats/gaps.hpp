// What a test pays where a proxy of its group is missing, so that the group could stand in for it.
#pragma once

#include <optional>

#include "stats/proxies.hpp"
#include "stats/regression.hpp"

namespace tpcm::detail {

struct GapAllowance {
  Indices skipped_rows;       // ascending
  double bias = 0;            // the most that the other rows' gaps could add to the statistic
  Index gappiest_proxy = -1;  // the variable whose gaps are most of the skipped rows
};

class GapGuard {
 public:
  /// For tests whose statistic cannot be reduced by a bias, and for which any proxy may have a large effect.
  GapGuard(const Table& table, const Policy& policy, bool is_reused, const Context& context);

  /// Bounds each column's effect by how y goes with it, its square, or its product with a leading column.
  void bound_effects(const SharedRegression& shared, const Indices& leading, const Kernels& simd);

  /// Each group's, by the observed entries. They are empty if nothing is missing.
  std::vector<Proxies> proxies_of(const std::vector<Group>& groups, const Context& context) const;
  GapAllowance allowance(const Proxies& proxies) const;

 private:
  struct GappyProxy {
    const Column* column;
    double bias;
  };

  /// In standard errors: by itself, and given the shared regression.
  struct Effect {
    double marginal, partial;
    bool is_clear;  // whether y's slope on it alone is beyond chance
  };

  /// For each column, the largest of those three products with y.
  Vector largest_scores(const Vector& y, const Indices& leading, const Kernels& simd) const;
  /// The close proxies with gaps, strongest first, less those that can add little bias between them.
  std::vector<GappyProxy> harmful_proxies(const Proxies& proxies) const;
  /// Those in the shared regression first, and no more than the policy allows.
  std::vector<GappyProxy> guarded_proxies(const Proxies& proxies) const;

  const Table& table_;
  const Policy& policy_;
  // Imputed entries echo the columns that they came from, so only observed ones show a correlation or an
  // effect. All these are empty if nothing is missing.
  Dense observed_;  // the columns with their gaps at the mean, centred and of length one
  std::optional<Correlations> correlations_;  // of those
  std::vector<Effect> effects_;
};

}  // namespace tpcm::detail
