// The null law of the residual products for a quantitative response.
#pragma once

#include <vector>

#include "stats/saddlepoint.hpp"
#include "stats/tails.hpp"

namespace tpcm::detail {

/// Each row's error is drawn from the residuals of the rows that are about as noisy. Pooling all rows would
/// understate the variance of a variable whose carriers are in a noisy subgroup.
class ResidualLaw {
 public:
  ResidualLaw(const Observed& response, const Products& products, const Vector& xi_size,
              const Policy& policy);

  Saddlepoint solve(double sum, const Lumps& lumps) const;

  double variance = 0, third = 0;

 private:
  struct Stratum {
    Vector a, b;
  };
  std::vector<Stratum> strata_;
};

}  // namespace tpcm::detail
