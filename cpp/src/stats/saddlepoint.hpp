// The saddlepoint tail of a sum with mean zero, as a normal score.
#pragma once

#include <algorithm>
#include <cmath>

namespace tpcm::detail {

/// Of the sum's cumulant generating function K, at one tilt t.
struct Cumulants {
  double value = 0, slope = 0, curvature = 0;
  double squares = 0;  // the expected sum of the squared terms, under the tilt
};

struct Saddlepoint {
  double z, squares;
};

/// cgf(t, whole) may leave out `value` and `squares` unless `whole`. `largest` bounds a term's size.
template <class Cgf>
Saddlepoint saddlepoint(double sum, double variance, double largest, Cgf&& cgf) {
  const double sign = sum < 0 ? -1 : 1, sd = std::sqrt(variance), target = std::abs(sum);
  // At the centre the formula is 0 / 0, and no decision hangs on it.
  if (target < 0.02 * sd) return {sum / sd, variance};
  // A sum at the edge of its support has no saddlepoint; any tilt still gives a valid bound.
  const double limit = 600 / largest;
  double low = 0, high = limit, t = std::min(target / variance, limit / 2);
  for (int step = 0; step < 100 && high - low > 1e-9 * high; ++step) {
    const Cumulants k = cgf(sign * t, false);
    const double gap = sign * k.slope - target;
    if (std::abs(gap) < 1e-5 * target) break;
    (gap < 0 ? low : high) = t;
    const double newton = std::min(t - gap / k.curvature, 4 * t);
    t = newton > low && newton < high ? newton : (low + high) / 2;
  }
  const Cumulants k = cgf(sign * t, true);
  const double w = std::sqrt(2 * std::max(t * target - k.value, 1e-12));
  // The tail is about density(w) / u, and Chernoff's bound on it keeps u above 1 / sqrt(2 pi).
  const double u = std::max(t * std::sqrt(std::max(k.curvature, 0.0)), std::min(w / 2, 0.3989422804014327));
  // Barndorff-Nielsen's form of the Lugannani-Rice formula, which cannot leave (0, 1).
  return {sign * (w + std::log(u / w) / w), k.squares};
}

}  // namespace tpcm::detail
