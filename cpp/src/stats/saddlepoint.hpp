// The saddlepoint tail of a sum with mean zero, as a normal score.
#pragma once

#include <algorithm>
#include <cmath>

#include "tpcm/statistics.hpp"

namespace tpcm::detail {

/// Of the sum's cumulant generating function K, at one tilt t.
struct Cumulants {
  double value = 0, slope = 0, curvature = 0;
  double squares = 0;  // the expected sum of the squared terms, under the tilt
  double jumps = 0;    // the sum of E (X - X')^4 / 2 over the terms, for two draws of each under the tilt
};

/// The tilted moments of a term with finitely many values.
struct Moments {
  double mass = 0, sums[4] = {};

  void add(double value, double weight) {
    mass += weight;
    for (double& sum : sums) sum += weight *= value;
  }

  /// Adds `count` terms, each `scale` times this one, to all of k but its value.
  void add_to(Cumulants& k, double count = 1, double scale = 1) const {
    const double mean = sums[0] / mass, second = sums[1] / mass, square = scale * scale;
    k.slope += count * scale * mean;
    k.curvature += count * square * (second - mean * mean);
    k.squares += count * square * second;
    k.jumps += count * square * square * ((sums[3] - 4 * sums[2] * mean) / mass + 3 * second * second);
  }
};

/// The normal score of Chernoff's bound exp(-w^2 / 2), or 0 if that is above one half.
inline double chernoff_score(double w) {
  if (w * w / 2 <= M_LN2) return 0;
  double z = w;
  // Newton's steps on the log tail, with an approximate hazard as its slope.
  for (int step = 0; step < 6; ++step) {
    z -= (neg_log10_pvalue(z) * M_LN10 - w * w / 2) / (z / 2 + std::sqrt(z * z / 4 + M_2_PI));
  }
  return std::max(z, 0.0);
}

struct Saddlepoint {
  double z, squares;
};

/// How a lumpy law is treated.
struct Lumps {
  double few_jumps;  // as in the policy
  double share;      // of the observed lump that counts, at least
};

/// cgf(t, whole) may leave out all but `slope` and `curvature` unless `whole`. `largest` bounds a term's
/// size.
template <class Cgf>
Saddlepoint saddlepoint(double sum, double variance, double largest, const Lumps& lumps, Cgf&& cgf) {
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
  // A few large terms, such as a handful of carriers, make the law lumpy, and a smooth tail would cut through
  // the lump that was observed. Daniels' correction for a lattice counts it whole. The span is the terms'
  // typical jump, and fades as the variance comes to hold many of those.
  double u = 0;
  if (k.curvature > 0 && k.jumps > 0) {
    double jump = std::sqrt(k.jumps / k.curvature);
    // A strong tilt pins the large terms to their ends, where they no longer show.
    if (t * largest > 4) jump = std::max(jump, std::sqrt(cgf(0, true).jumps / variance));
    const double span = jump * std::exp(-std::pow(k.curvature / (jump * jump) / lumps.few_jumps, 2));
    const double whole = t * span > 1e-12 ? -std::expm1(-t * span) / span : t;
    u = std::sqrt(k.curvature) * std::min(t, whole / lumps.share);
  }
  // Barndorff-Nielsen's form of the Lugannani-Rice formula. Chernoff's bound holds where it breaks down, and
  // keeps the score on the sum's side of zero.
  const double z = std::max(u > 0 ? w + std::log(u / w) / w : 0, chernoff_score(w));
  return {sign * z + 0.0, k.squares};
}

}  // namespace tpcm::detail
