// The directions in which a variable modifies a treatment: its residual, times a column of two values.
#pragma once

#include "omnibus/units.hpp"

namespace tpcm::detail {

class Treatments {
 public:
  /// Covariates come first, and then the columns of X in the order of their `strengths`.
  Treatments(const Units& units, const Matrix<const double>& covariates, const std::vector<double>& strengths,
             const OmnibusPolicy& policy, const Context& context);

  /// The products that a set could be tested along. That does not hang on y, unless there are too many.
  Index count_products(const SetResiduals& set) const;
  /// On `rows`: the product that goes most with `residual`. Empty if it is too weak to be worth a test.
  Vector strongest_product(const SetResiduals& set, const Indices& rows, const Vector& residual) const;

 private:
  /// Those outside the set.
  Indices offered_to(const SetResiduals& set) const;

  const Units& units_;
  double margin_;
  Indices variables_;
  Dense centred_;  // (padded rows, treatments), with 0 for missing
  const Kernels& simd_;
};

}  // namespace tpcm::detail
