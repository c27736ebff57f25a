// A sparse additive model of cubic splines. bench/reference/additive.py is its plain twin.
#pragma once

#include "stats/dense.hpp"

namespace tpcm::detail {

/// Centred functions of one column, orthonormal on its rows and ordered from straight to wiggly.
struct SplineBasis {
  double low, high;           // the column is clipped to these, which are mapped to 0 and 1
  std::vector<double> knots;  // on that scale; empty for a constant column
  Dense coefficients;         // (B-splines, functions)
};

/// Writes the functions' values to `design`, (rows, functions), with zeros for those that the column lacks.
SplineBasis spline_basis(std::vector<double> x, Index n_knots, Eigen::Ref<Dense> design);

struct AdditiveWeights {
  Dense weights;  // (functions, variables), and zero for a variable below the threshold
  std::vector<double> inclusion;
};

struct AdditiveSettings {
  Index functions;  // of each variable
  double threshold;
  Index max_passes;
};

/// Variational Bayes with a spike and slab on each variable, whose functions are adjacent in `designs`. The
/// prior mean and variance of each function, and the share of variables in the model, are learnt from all
/// variables.
AdditiveWeights fit_additive_weights(const Eigen::Ref<const Dense>& designs, const Vector& y,
                                     const AdditiveSettings& settings, const Context& context);

/// The mean squared error of each fold's rows under a fit to the others. Folds are numbered from 0.
double cross_validate_additive(const Eigen::Ref<const Dense>& designs, const Vector& y,
                               Span<const Index> folds, const AdditiveSettings& settings,
                               const Context& context);

}  // namespace tpcm::detail
