// The means of a variable, and of its bend, under its conditional law.
#pragma once

#include "stats/dense.hpp"
#include "tpcm/omnibus.hpp"

namespace tpcm::detail {

/// -exp(-(x - centre)^2 / (2 width^2)), a Gaussian bump upside down. It is close to a parabola over most of
/// the rows, and no outlier can dominate it.
struct Bend {
  double centre = 0, width = 0;

  /// A column with under three values has none, since every function of it is straight.
  static Bend of(std::vector<double> observed, double deviations);
  bool exists() const { return width > 0; }
  double operator()(double x) const { return -std::exp(-0.5 * std::pow((x - centre) / width, 2)); }
};

struct Expectations {
  std::vector<double> value, bend;  // the second is empty if there is no bend
};

Expectations expectations(const VariableLaw& law, Index rows, const Bend& bend);

/// The chance of one level of a category, in each row.
std::vector<double> level_chances(const VariableLaw& law, Index rows, Index level);

}  // namespace tpcm::detail
