#include "stats/distributions.hpp"

#include <algorithm>
#include <cmath>

namespace tpcm::detail {
namespace {

constexpr double kLogRootTwoPi = 0.9189385332046727;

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

}  // namespace tpcm::detail
