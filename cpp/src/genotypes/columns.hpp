// What the lasso asks of standardised genotypes, however they are stored.
#pragma once

#include <functional>

#include "tpcm/array.hpp"
#include "tpcm/context.hpp"

namespace tpcm::detail {

struct LassoColumns {
  Index samples = 0, variants = 0;
  /// Column j times a vector; the vector plus a multiple of column j; column j times itself.
  std::function<double(Index j, const float* values)> dot;
  std::function<void(Index j, double factor, float* values)> add;
  std::function<double(Index j)> squares;
};

/// The `lasso` of genotypes.hpp.
bool coordinate_descent(const LassoColumns& x, Matrix<const double> covariates, double penalty,
                        Span<double> beta, Span<double> residual, const Context& context);

}  // namespace tpcm::detail
