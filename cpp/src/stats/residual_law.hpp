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
  ResidualLaw(const Observed& response, const Products& products, const Vector& xi_size, const Policy& policy,
              const Kernels& simd);

  Saddlepoint solve(double sum, const Lumps& lumps) const;

  double variance = 0, third = 0;

 private:
  struct Stratum {
    Vector a, b;                 // empty if it holds all rows
    double mean = 0, scale = 1;  // an error is (a - mean) scale
  };
  using Rows = Eigen::Map<const Eigen::ArrayXd>;

  Rows stratum_rows(const Vector& part, const Vector& all) const {
    return part.size() > 0 ? Rows(part.data(), part.size()) : Rows(all.data(), n_);
  }

  Index n_;
  const Products* products_;
  std::vector<Stratum> strata_;
};

}  // namespace tpcm::detail
