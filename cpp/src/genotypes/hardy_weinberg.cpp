// Given the allele count, the copies among haploid samples are hypergeometric. Given those, h heterozygotes
// among d diploid samples with a copies have the mass
//   2^h d! a! (2d - a)! / (h! ((a - h) / 2)! (d - (a + h) / 2)! (2d)!).
#include <limits>

#include "support.hpp"
#include "tpcm/dosages.hpp"

namespace tpcm {
using namespace detail;
namespace {

/// Logarithms of masses that differ by less are ties: rounding reaches 1e-9 for a million samples.
constexpr double kTiedMasses = 1e-7;
/// A tail ends at a term of this share of the observed table's mass.
constexpr double kNegligibleMass = 1e-14;

class GenotypeTables {
 public:
  GenotypeTables(const std::vector<double>& log_factorials, Index diploid, Index haploid, Index copies)
      : log_factorial_(log_factorials.data()), diploid_(diploid), haploid_(haploid), copies_(copies) {}

  /// Of `carriers` among the haploid samples.
  double log_mass(Index carriers) const {
    return log_choose(haploid_, carriers) + log_choose(2 * diploid_, copies_ - carriers) -
           log_choose(2 * diploid_ + haploid_, copies_);
  }

  /// Of those, and `homozygotes` of the allele that is the rarer among the diploid samples.
  double log_mass(Index carriers, Index homozygotes) const {
    const Index rare = rare_copies(carriers), heterozygotes = rare - 2 * homozygotes;
    return log_mass(carriers) - log_choose(2 * diploid_, rare) + log_choose(diploid_, homozygotes) +
           log_choose(diploid_ - homozygotes, heterozygotes) +
           static_cast<double>(heterozygotes) * std::log(2.0);
  }

  /// The mass of the tables with `carriers` that are no likelier than exp(observed), in units of that.
  double tails(Index carriers, double observed, double tie_weight) const {
    const double whole = log_mass(carriers) - observed;
    if (whole < -kTiedMasses) return std::exp(whole);
    const Index rare = rare_copies(carriers), most = rare / 2;
    const auto excess = [&](Index k) { return log_mass(carriers, k) - observed; };
    // The mass is log-concave in the homozygotes, so each side of the mode holds one tail.
    const Index mode = first_where(0, most, [&](Index k) { return excess(k + 1) <= excess(k); });
    const Index low = first_where(0, mode + 1, [&](Index k) { return excess(k) > kTiedMasses; }) - 1;
    const Index high = first_where(mode + 1, most + 1, [&](Index k) { return excess(k) <= kTiedMasses; });
    double sum = 0;
    for (const Index step : {-1, 1}) {
      for (Index k = step < 0 ? low : high; 0 <= k && k <= most; k += step) {
        const double log_term = excess(k), term = std::exp(log_term);
        sum += log_term < -kTiedMasses ? term : tie_weight * term;
        if (term < kNegligibleMass) break;
      }
    }
    return sum;
  }

 private:
  double log_choose(Index n, Index k) const {
    return log_factorial_[n] - log_factorial_[k] - log_factorial_[n - k];
  }

  Index rare_copies(Index carriers) const {
    return std::min(copies_ - carriers, 2 * diploid_ - (copies_ - carriers));
  }

  /// The first of first, ..., end - 1 from which on `holds` is true, or else `end`.
  template <class Condition>
  static Index first_where(Index first, Index end, Condition holds) {
    while (first < end) {
      const Index middle = first + (end - first) / 2;
      if (holds(middle)) {
        end = middle;
      } else {
        first = middle + 1;
      }
    }
    return end;
  }

  const double* log_factorial_;
  Index diploid_, haploid_, copies_;
};

}  // namespace

void hardy_weinberg(Matrix<const Index> counts, bool mid_p, double enough, Span<double> out,
                    const Context& context) {
  require_shape(counts, counts.rows, 5, "the counts");
  require_size(out, counts.rows, "the output");
  Index most_alleles = 0;
  for (Index j = 0; j < counts.rows; ++j) {
    Index alleles = 0;
    for (Index c = 0; c < 5; ++c) {
      require(0 <= counts(j, c) && counts(j, c) <= std::numeric_limits<std::int32_t>::max(),
              "a count must lie from 0 to 2^31 - 1");
      alleles += counts(j, c) * (c < 3 ? 2 : 1);
    }
    most_alleles = std::max(most_alleles, alleles);
  }
  std::vector<double> log_factorials(most_alleles + 1);
  for (Index n = 0; n <= most_alleles; ++n) log_factorials[n] = std::lgamma(static_cast<double>(n + 1));

  parallel_blocks(context, counts.rows, 64, [&](Index first, Index count, int) {
    for (Index j = first; j < first + count; ++j) {
      const Index diploid = counts(j, 0) + counts(j, 1) + counts(j, 2), haploid = counts(j, 3) + counts(j, 4);
      const Index copies = counts(j, 1) + 2 * counts(j, 2) + counts(j, 4);
      const GenotypeTables tables(log_factorials, diploid, haploid, copies);
      const double observed = tables.log_mass(counts(j, 4), std::min(counts(j, 0), counts(j, 2)));
      const double limit = std::exp(enough - observed);
      const Index fewest = std::max<Index>(0, copies - 2 * diploid), most = std::min(haploid, copies);
      double sum = 0;
      for (Index carriers = fewest; carriers <= most && sum <= limit; ++carriers)
        sum += tables.tails(carriers, observed, mid_p ? 0.5 : 1);
      out[j] = std::min(0.0, observed + std::log(sum));
    }
  });
}

}  // namespace tpcm
