// KING's kinship of all pairs. Nearly all are strangers, so the first look takes 512 pairs at a time.
#include "genotypes/calls.hpp"
#include "genotypes/kinship.hpp"
#include "simd/kernels.hpp"
#include "tpcm/scan.hpp"

namespace tpcm {
using namespace detail;
namespace {

constexpr Index kMaskSamples = 64 * kMaskWords;
/// With a smaller share of the variants called in both samples, kinship is shrunk so that its noise grows no
/// further. Else a sample with few calls would be a twin of many.
constexpr double kLeastOverlap = 0.25;

/// The same byte of up to 64 variants, which holds four samples.
struct ByteOfCalls {
  void read(const Packed& genotypes, Index first, Index count, Index byte) {
    std::fill_n(eights, 8, 0);
    for (Index j = 0; j < count; ++j)
      eights[j / 8] |= std::uint64_t{variant(genotypes, first + j)[byte]} << j % 8 * 8;
  }

  /// That bit of each variant's byte.
  std::uint64_t bit(Index place) const {
    // The product gathers the lowest bits of eight bytes in its highest byte.
    constexpr std::uint64_t kLowest = 0x0101010101010101, kGather = 0x0102040810204080;
    std::uint64_t word = 0;
    for (int k = 0; k < 8; ++k) word |= (eights[k] >> place & kLowest) * kGather >> 56 << 8 * k;
    return word;
  }

  std::uint64_t eights[8];
};

/// Each sample's calls at the first variants, as `Kernels::kinship_count` takes them.
struct Profiles {
  Profiles(const Packed& genotypes, Span<const Index> samples, Index most, const Context& context)
      : variants(std::min(most, genotypes.bytes.rows)),
        words(ceil_div(variants, 64 * kKinshipWords) * kKinshipWords),
        bits(3 * words * samples.size),
        heterozygous(samples.size),
        missing(samples.size) {
    parallel_blocks(context, samples.size, 256, [&](Index first, Index count, int) {
      for (Index w = 0; 64 * w < variants; ++w) {
        const Index size = std::min<Index>(64, variants - 64 * w);
        const std::uint64_t all = ~std::uint64_t{0} >> (64 - size);
        ByteOfCalls calls;
        for (Index i = first; i < first + count; ++i) {
          if (i == first || samples[i] / 4 != samples[i - 1] / 4)
            calls.read(genotypes, 64 * w, size, samples[i] / 4);
          const std::uint64_t low = calls.bit(samples[i] % 4 * 2), high = calls.bit(samples[i] % 4 * 2 + 1);
          std::uint64_t* word = &bits[3 * words * i + w];
          word[0] = high & low;
          word[words] = high & ~low;
          word[2 * words] = all & ~high & ~low;
          heterozygous[i] += __builtin_popcountll(word[words]);
          missing[i] += __builtin_popcountll(low & ~high);
        }
      }
    });
  }

  const std::uint64_t* of(Index i) const { return bits.data() + 3 * words * i; }
  bool has(Index i, Index j, int copies) const { return of(i)[copies * words + j / 64] >> j % 64 & 1; }

  double kinship(Index i, Index k, const Kernels& simd) const {
    const auto count = static_cast<double>(simd.kinship_count(of(i), of(k), words));
    if (missing[i] + missing[k] == 0) return count / std::max(heterozygous[i] + heterozygous[k], 1.0);
    Index counts[2];
    simd.kinship_overlap(of(i), of(k), words, counts);
    const double overlap = static_cast<double>(counts[0]) / static_cast<double>(variants);
    return count / std::max(static_cast<double>(counts[1]), 1.0) *
           std::sqrt(std::min(overlap / kLeastOverlap, 1.0));
  }

  Index variants, words;
  std::vector<std::uint64_t> bits;
  std::vector<double> heterozygous, missing;
};

/// Finds the pairs whose count of the first look reaches `least` times their heterozygous calls, and a few
/// that just miss it.
///
/// Mask 3 j + c has the samples that add to the count of a sample with c copies of variant j: for c = 1 the
/// heterozygous ones, and else all but the opposite homozygotes, which then count twice. The counter starts
/// such that its highest digit is set at the bound.
class FirstLook {
 public:
  FirstLook(const Profiles& profiles, double least, const Context& context)
      : profiles_(profiles),
        least_(std::min(least, 1.0)),
        listed_(length(profiles.heterozygous) * kListLength, kNoSamples),
        lists_(profiles.heterozygous.size()) {
    parallel_for(context, length(lists_), [&](Index i, int) {
      std::uint16_t* listed = &listed_[i * kListLength];
      Index once = 0, twice = 0;
      for (Index j = 0; j < profiles.variants; ++j) {
        if (profiles.has(i, j, 1)) listed[once++] = static_cast<std::uint16_t>(3 * j + 1);
      }
      once = ceil_div(once, kMasksAtOnce) * kMasksAtOnce;
      for (Index j = 0; j < profiles.variants; ++j) {
        for (const int copies : {0, 2}) {
          if (profiles.has(i, j, copies)) listed[once + twice++] = static_cast<std::uint16_t>(3 * j + copies);
        }
      }
      const Index constant = kHighest / 2 - 2 * twice - share_of_bound(i);
      lists_[i] = {listed, once, ceil_div(twice, kMasksAtOnce) * kMasksAtOnce, constant};
    });
  }

  /// Calls found(i, k) for k among the kMaskSamples from `first` on, and i after k.
  template <class Found>
  void search(Index first, const Kernels& simd, Found&& found) const {
    const Index end = std::min(first + kMaskSamples, length(lists_));
    alignas(kVectorBytes) std::uint64_t masks[(kNoSamples + 1) * kMaskWords] = {};
    alignas(kVectorBytes) std::uint64_t start[kCounterDigits * kMaskWords] = {}, counter[std::size(start)];
    for (Index k = first; k < end; ++k) {
      const Index word = (k - first) / 64, bit = (k - first) % 64;
      const auto mark = [&](std::uint64_t* mask, bool is_in) { mask[word] |= std::uint64_t{is_in} << bit; };
      for (Index j = 0; j < profiles_.variants; ++j) {
        mark(&masks[3 * j * kMaskWords], !profiles_.has(k, j, 2));
        mark(&masks[(3 * j + 1) * kMaskWords], profiles_.has(k, j, 1));
        mark(&masks[(3 * j + 2) * kMaskWords], !profiles_.has(k, j, 0));
      }
      const Index value = kHighest / 2 - share_of_bound(k);
      for (int d = 0; d < kCounterDigits; ++d) mark(&start[d * kMaskWords], value >> d & 1);
    }
    for (Index i = first + 1; i < length(lists_); ++i) {
      std::copy_n(start, std::size(start), counter);
      simd.count_masks(masks, lists_[i], counter);
      for (Index word = 0; word < kMaskWords; ++word) {
        for (auto bits = counter[(kCounterDigits - 1) * kMaskWords + word]; bits != 0; bits &= bits - 1) {
          const Index k = first + 64 * word + __builtin_ctzll(bits);
          if (k < std::min(i, end)) found(i, k);
        }
      }
    }
  }

 private:
  static constexpr std::uint16_t kNoSamples = 3 * kFirstKinshipLook;
  static constexpr Index kListLength = kFirstKinshipLook + 2 * kMasksAtOnce,
                         kHighest = 1 << (kCounterDigits - 1);

  /// A sample's gaps hide as many of its partner's heterozygous calls as it would have had there itself.
  Index share_of_bound(Index i) const {
    const double called = static_cast<double>(profiles_.variants) - profiles_.missing[i];
    const double hidden = profiles_.heterozygous[i] * profiles_.missing[i] / std::max(called, 1.0);
    return static_cast<Index>(
        std::floor(least_ * profiles_.heterozygous[i] - std::max(least_, 0.0) * hidden));
  }

  const Profiles& profiles_;
  double least_;  // no pair exceeds 1, and so the counter stays in its range
  std::vector<std::uint16_t> listed_;
  std::vector<MaskLists> lists_;
};

}  // namespace

std::vector<double> detail::kinship_of_pairs(const Packed& genotypes, Index variants, Span<const Index> first,
                                             Span<const Index> second, const Context& context) {
  check_calls(genotypes);
  require_size(second, first.size, "the pairs' second samples");
  Indices both(first.begin(), first.end());
  both.insert(both.end(), second.begin(), second.end());
  require_indices(both, genotypes.samples, "samples");
  const Profiles profiles(genotypes, both, variants, context);
  const Kernels& simd = kernels(context);
  std::vector<double> kinships(first.size);
  for (Index k = 0; k < first.size; ++k) kinships[k] = profiles.kinship(k, first.size + k, simd);
  return kinships;
}

std::vector<Relatives> find_relatives(const Packed& genotypes, Span<const Index> samples,
                                      const LeastKinship& least, const Context& context) {
  check_calls(genotypes);
  require_indices(samples, genotypes.samples, "samples");
  require(genotypes.bytes.rows >= 1, "kinship needs variants");
  require(least.at_first >= -1, "the least kinship of the first look must be at least -1");
  const Profiles few(genotypes, samples, kFirstKinshipLook, context),
      more(genotypes, samples, kSecondKinshipLook, context);
  const Profiles all(genotypes, samples, genotypes.bytes.rows, context);
  const FirstLook first_look(few, least.at_first, context);
  const Kernels& simd = kernels(context);
  std::vector<std::vector<Relatives>> of_block(ceil_div(samples.size, kMaskSamples));
  parallel_for(context, length(of_block), [&](Index block, int worker) {
    // Each block is paired with itself and the later ones.
    const auto pairs_among = [](Index blocks) { return blocks * (blocks + 1) / 2; };
    const Index total = pairs_among(length(of_block));
    if (worker == 0 && context.progress)
      context.progress(total - pairs_among(length(of_block) - block), total);
    first_look.search(block * kMaskSamples, simd, [&](Index i, Index k) {
      if (more.kinship(i, k, simd) < least.at_second || few.kinship(i, k, simd) < least.at_first) return;
      const double kinship = all.kinship(i, k, simd);
      if (kinship > least.in_all) of_block[block].push_back({k, i, kinship});
    });
  });
  std::vector<Relatives> pairs;
  for (const auto& block_pairs : of_block) pairs.insert(pairs.end(), block_pairs.begin(), block_pairs.end());
  std::sort(pairs.begin(), pairs.end(), [](const Relatives& a, const Relatives& b) {
    return std::pair(a.second, a.first) < std::pair(b.second, b.first);
  });
  return pairs;
}

}  // namespace tpcm
