// Counter-based random streams: what a stream yields depends on its key alone, never on a thread.
#pragma once

#include <cstdint>

namespace tpcm::detail {
// The SIMD builds include this too, and must not share a copy of it with baseline code.
namespace {

class Stream {
 public:
  Stream(std::uint64_t seed, std::int64_t a, std::int64_t b = 0)
      : counter_(mix(mix(mix(seed) + static_cast<std::uint64_t>(a)) + static_cast<std::uint64_t>(b))) {}

  std::uint64_t bits() { return mix(counter_ += 0x9e3779b97f4a7c15ULL); }

  /// Strictly between 0 and 1.
  double uniform() { return (static_cast<double>(static_cast<std::int64_t>(bits() >> 12)) + 0.5) * 0x1p-52; }

  /// An index below n, with probability weight(i) / total. Rounding never yields one of weight zero.
  template <class Weight>
  int choose(int n, double total, Weight&& weight) {
    double rest = uniform() * total;
    int chosen = 0;
    for (int i = 0; i < n && rest >= 0; ++i) {
      const double w = weight(i);
      if (w > 0) chosen = i;
      rest -= w;
    }
    return chosen;
  }

  template <class Weight>
  int choose(int n, Weight&& weight) {
    double total = 0;
    for (int i = 0; i < n; ++i) total += weight(i);
    return choose(n, total, weight);
  }

 private:
  // The SplitMix64 finaliser.
  static std::uint64_t mix(std::uint64_t z) {
    z = (z ^ (z >> 30)) * 0xbf58476d1ce4e5b9ULL;
    z = (z ^ (z >> 27)) * 0x94d049bb133111ebULL;
    return z ^ (z >> 31);
  }

  std::uint64_t counter_;
};

}  // namespace
}  // namespace tpcm::detail
