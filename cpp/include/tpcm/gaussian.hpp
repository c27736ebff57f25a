// Conditional laws of a multivariate normal X. NaN is missing, and is integrated out exactly.
#pragma once

#include <cstdint>
#include <memory>
#include <vector>

#include "tpcm/array.hpp"
#include "tpcm/context.hpp"
#include "tpcm/hmm.hpp"

namespace tpcm {

struct Gaussian {
  static constexpr Index kMaxDense = 20'000;  // columns of a dense precision, or of a group

  Span<const double> mean;  // (p)
  /// Symmetric and (p, p); or if `banded`, (p, w + 1), with entry (j, d) the precision at (j, j - d).
  Matrix<const double> precision;
  bool banded = false;
};

/// The mean and variance of each column of each group, given all columns outside that group. Groups ascend,
/// and both outputs have one column for each of their members in turn.
void conditional_moments(const Gaussian& model, Matrix<const double> x, const std::vector<Indices>& groups,
                         Matrix<double> means, Matrix<double> variances, const Context& context = {});

/// The same for the wanted columns of each query alone.
void wanted_moments(const Gaussian& model, Matrix<const double> x, const std::vector<Query>& queries,
                    Matrix<double> means, Matrix<double> variances, const Context& context = {});

/// The same for one group of g columns, with whole covariances: (n, g * g), or (1, g * g) if nothing outside
/// the group is missing.
void conditional_block(const Gaussian& model, Matrix<const double> x, const Indices& group,
                       Matrix<double> means, Matrix<double> covariances, const Context& context = {});

/// Joint draws of a group given all other columns. `out` is (draws * n, g), by draw.
void resample(const Gaussian& model, Matrix<const double> x, const Indices& group, std::uint64_t seed,
              Matrix<double> out, const Context& context = {});

/// The s for which (1 - s) * correlation + s * I has the best cross-validated likelihood. `z` is complete and
/// standardised.
double choose_shrinkage(Matrix<const double> z, const Context& context = {});

/// That shrunk law, as each row would see it had it been fitted to the other rows. Its conditional means are
/// leave-one-out ridge regressions. With more columns than rows it forms no (p, p) matrix.
class LeaveOneOutNormal {
 public:
  /// `z` is complete, and its columns have a variance of 1 or 0. It keeps no view of it.
  LeaveOneOutNormal(Matrix<const double> z, double shrinkage, const Context& context = {});

  /// `out` is (n, wanted): some columns of a group, less their predictions from all outside it. Both lists
  /// ascend. Times `in_sample`, (n), those are the residuals of the fit to all rows.
  void residuals(const Indices& group, const Indices& wanted, Matrix<double> out, Span<double> in_sample,
                 const Context& context = {}) const;

  struct Impl;  // opaque

 private:
  std::shared_ptr<const Impl> impl_;
};

}  // namespace tpcm
