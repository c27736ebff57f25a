#include "screen/distributions.hpp"

#include <cmath>

namespace tpcm::detail {
namespace {

/// log B(a, 1/2). A difference of lgammas would cancel for large a, and lgamma writes to a global.
double log_beta_with_half(double a) {
  // B(a, 1/2) = B(a + 1, 1/2) (a + 1/2) / a leads up to where Stirling's series is exact.
  double factor = 1;
  for (; a < 20; ++a) factor *= (a + 0.5) / a;
  const double s = 1 / (a * a);
  const double series = (1.0 / 8 - s * (1.0 / 192 - s * (1.0 / 640 - s * 17 / 14336))) / a;
  return std::log(factor * std::sqrt(M_PI / a)) + series;
}

/// F in I_x(a, b) = x^a (1 - x)^b / (a B(a, b) F). It is 1 + d1 / (1 + d2 / (1 + ...)), which converges
/// quickly for x < (a + 1) / (a + b + 2).
double beta_continued_fraction(double a, double b, double x) {
  constexpr int kMostTerms = 500;
  // Lentz's method keeps the ratios of successive numerators, and of successive denominators.
  double value = 1, numerators = 1, denominators = 0;
  const auto append = [&](double d) {
    numerators = 1 + d / numerators;
    denominators = 1 / (1 + d * denominators);
    value *= numerators * denominators;
  };
  for (double m = 0; m < kMostTerms; ++m) {
    const double before = value, middle = a + 2 * m + 1;
    append(-(a + m) * (a + b + m) * x / ((middle - 1) * middle));
    append((m + 1) * (b - m - 1) * x / (middle * (middle + 1)));
    if (!(std::abs(value - before) > 1e-14 * std::abs(value))) break;
  }
  return value;
}

}  // namespace

double z_of_upper_tail(double probability) {
  double low = -40, high = 40;
  for (int halving = 0; halving < 64; ++halving) {
    const double middle = (low + high) / 2;
    (std::erfc(middle * M_SQRT1_2) / 2 > probability ? low : high) = middle;
  }
  return high;
}

double neg_log10_student(double t, double freedom) {
  // The p-value is I_x(a, 1/2), which is 1 - I_(1 - x)(1/2, a).
  const double a = freedom / 2, odds = t * t / freedom, x = 1 / (1 + odds), rest = odds * x;
  const double log_front = std::log(rest) / 2 - a * std::log1p(odds) - log_beta_with_half(a);
  if (x < (a + 1) / (a + 2.5)) return (std::log(a * beta_continued_fraction(a, 0.5, x)) - log_front) / M_LN10;
  return -std::log1p(-2 * std::exp(log_front) / beta_continued_fraction(0.5, a, rest)) / M_LN10;
}

}  // namespace tpcm::detail
