#include "signals/directions.hpp"

#include "stats/dense.hpp"

namespace tpcm::detail {

Evidence DirectionTests::combine() const {
  std::vector<double> scores;
  for (const DirectionTest& test : *this) scores.push_back(std::isnan(test.z) ? -INFINITY : test.z);
  Evidence evidence;
  double weight = 0, strongest = -INFINITY;
  for (const Index k : largest(scores, length(scores))) {
    const DirectionTest& test = (*this)[k];
    if (std::isnan(test.z) || !(test.weight > 0)) continue;
    const double neg_log10_p = neg_log10_pvalue(test.z), alone = neg_log10_p + std::log10(test.weight);
    weight += test.weight;
    evidence.neg_log10_p = std::max(evidence.neg_log10_p, neg_log10_p + std::log10(weight));
    if (alone <= strongest) continue;
    strongest = alone;
    evidence.driver = test.driver;
    evidence.test = k;
  }
  return evidence;
}

}  // namespace tpcm::detail
