#include "stats/distributions.hpp"

#include <algorithm>
#include <cmath>

namespace tpcm::detail {
namespace {

constexpr double kLogRootTwoPi = 0.9189385332046727;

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

double normal_score(double neg_log10_p) {
  const double target = neg_log10_p * M_LN10;
  if (!(target > M_LN2)) return 0;
  if (std::isinf(target)) return target;
  // Minus the log tail is convex, so Newton's steps fall to the root from Chernoff's bound above it.
  double z = std::sqrt(2 * target);
  for (int step = 0; step < 20; ++step) {
    const double here = neg_log10_pvalue(z) * M_LN10;
    const double hazard = z < 1e3 ? std::exp(here - z * z / 2 - kLogRootTwoPi) : z;
    const double change = (here - target) / hazard;
    z -= change;
    if (change < 1e-13 * (1 + z)) break;
  }
  return z;
}

double two_sided_score(double neg_log10_p) { return normal_score(neg_log10_p + std::log10(2.0)); }

double chance_score(double count, Index variables) {
  return two_sided_score(std::log10(static_cast<double>(variables) / count));
}

double neg_log10_chi_square(double square, Index freedom) {
  if (!(square > 0)) return 0;
  // Two more degrees of freedom add the term x^a exp(-x) / a!, with x half the square and a half the freedom.
  const double x = square / 2;
  const bool is_odd = freedom % 2 == 1;
  double log_tail = is_odd ? M_LN2 - neg_log10_pvalue(std::sqrt(square)) * M_LN10 : -x;
  double log_term = is_odd ? std::log(x * 4 / M_PI) / 2 - x : std::log(x) - x;
  for (Index done = is_odd ? 1 : 2; done < freedom; done += 2) {
    log_tail = std::max(log_tail, log_term) + std::log1p(std::exp(-std::abs(log_tail - log_term)));
    log_term += std::log(square / static_cast<double>(done + 2));
  }
  return std::max(-log_tail / M_LN10, 0.0);
}

double neg_log10_student(double t, double freedom) {
  // The p-value is I_x(a, 1/2), which is 1 - I_(1 - x)(1/2, a).
  const double a = freedom / 2, odds = t * t / freedom, x = 1 / (1 + odds), rest = odds * x;
  const double log_front = std::log(rest) / 2 - a * std::log1p(odds) - log_beta_with_half(a);
  if (x < (a + 1) / (a + 2.5)) return (std::log(a * beta_continued_fraction(a, 0.5, x)) - log_front) / M_LN10;
  return -std::log1p(-2 * std::exp(log_front) / beta_continued_fraction(0.5, a, rest)) / M_LN10;
}

}  // namespace tpcm::detail
