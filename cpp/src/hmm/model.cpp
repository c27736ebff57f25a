// Checks of parameters and observations.
#include <numeric>

#include "hmm/prepared.hpp"

namespace tpcm {
using namespace detail;
namespace {

// Exponents of single-precision likelihoods are summed in 32 bits.
void require_sites(Index sites) {
  require(1 <= sites && sites <= Hmm::kMaxSites, "an HMM needs 1 to ", Hmm::kMaxSites, " columns, not ",
          sites);
}

void require_probabilities(const std::vector<double>& values, const char* name) {
  for (const double v : values) require(v >= 0 && v <= 1, name, " must hold probabilities, but holds ", v);
}

void require_laws(const std::vector<double>& values, Index width, const char* name) {
  require_probabilities(values, name);
  for (auto row = values.begin(); row != values.end(); row += width) {
    const double total = std::accumulate(row, row + width, 0.0);
    require(std::abs(total - 1) <= 1e-4, "each row of ", name, " must sum to one, but row ",
            (row - values.begin()) / width, " sums to ", total);
  }
}

template <class T>
[[noreturn]] void reject(T value, Index row, Index site, int alphabet) {
  const double v = static_cast<double>(value);
  if (std::isinf(v)) fail("X is infinite at row ", row, ", column ", site, "; write NaN for a missing value");
  if (v != std::floor(v)) {
    fail("X holds the fractional value ", v, " at row ", row, ", column ", site,
         ", but an HMM takes integer codes; round dosages to calls, or use a Gaussian model");
  }
  fail("X holds the code ", v, " at row ", row, ", column ", site, ", outside the alphabet 0..", alphabet - 1,
       "; recode it, or write NaN or -1 for a missing value");
}

/// Reads `size` entries of a row, from column `begin` on.
template <class T>
void read_codes(const Matrix<const T>& x, Index row, Index begin, Index size, int alphabet,
                std::int8_t* __restrict to) {
  const T* const from = &x(row, begin);
  const Index stride = x.col_stride;
  if constexpr (std::is_integral_v<T>) {
    T top = -1;
    for (Index j = 0; j < size; ++j) {
      const T value = std::max<T>(from[j * stride], -1);
      to[j] = static_cast<std::int8_t>(value);
      top = std::max(top, value);
    }
    if (top < alphabet) return;
  }
  for (Index j = 0; j < size; ++j) {
    const T value = from[j * stride];
    const bool code = value >= 0 && value < alphabet;
    to[j] = code ? static_cast<std::int8_t>(value) : -1;
    if (code ? to[j] != value : value >= 0 || std::isinf(value) || value > std::floor(value)) {
      reject(value, row, begin + j, alphabet);
    }
  }
}

}  // namespace

void Hmm::check(Index sites) const {
  require_named(kind, Kind::genotype, "Hmm::Kind");
  const int most = kind == Kind::genotype ? kMaxGenotypeStates : kMaxStates;
  require(1 <= states && states <= most, "this HMM needs 1 to ", most, " states, not ", states);
  require_sites(sites);
  const Index K = states, M = alphabet;
  if (kind == Kind::discrete) {
    require(1 <= M && M <= Codes::kMaxAlphabet, "an HMM needs 1 to ", Codes::kMaxAlphabet, " symbols, not ",
            M);
    require(length(start) == K, "start must have one entry for each of the ", K, " states");
    require(has_shared_transition(*this) || length(transition) == (sites - 1) * K * K,
            "transition must have shape (K, K) or (p - 1, K, K), with K = ", K, " and p = ", sites,
            " columns");
    require(has_shared_emission(*this) || length(emission) == sites * K * M,
            "emission must have shape (K, M) or (p, K, M), with K = ", K, " and p = ", sites, " columns");
    require_laws(start, K, "start");
    require_laws(transition, K, "transition");
    require_laws(emission, M, "emission");
    return;
  }
  require(M == (kind == Kind::genotype ? 3 : 2), "the alphabet is 2 for haplotypes and 3 for genotypes");
  require(length(jump) == sites, "the model has ", jump.size(), " sites, but X has ", sites, " columns");
  require(length(allele_freq) == sites * K && length(cluster_weights) == sites * K,
          "allele_freq and cluster_weights must have shape (", sites, ", ", K, ")");
  require_probabilities(allele_freq, "allele_freq");
  require_probabilities(jump, "jump_prob");
  require_laws(cluster_weights, K, "cluster_weights");
}

template <class T>
Codes::Codes(Matrix<const T> x, int alphabet, Span<const Index> rows, const Context& context)
    : rows_(rows.size > 0 ? rows.size : x.rows), sites_(x.cols) {
  require_data(x, "X");
  require(1 <= alphabet && alphabet <= kMaxAlphabet, "an HMM needs 1 to ", kMaxAlphabet, " symbols");
  require_indices(rows, x.rows, "rows");
  require_sites(sites_);
  require(rows_ <= kMaxEntries / sites_, "X is too large");
  const Index tiles = CodeTiles::count(*this);
  data_.resize(tiles * sites_ * kTile);
  std::vector<std::int8_t> largest(tiles, -1);
  // Tiles that share cache lines of a column-major table go to one task.
  parallel_blocks(context, tiles, 4, [&](Index first, Index count, int) {
    const Index sites = sites_;
    // A run of each row is read into a block, which the compiler can then transpose with shuffles.
    constexpr Index kRun = 256;
    std::int8_t block[kTile][kRun];
    for (Index begin = 0; begin < sites; begin += kRun) {
      const Index size = std::min(kRun, sites - begin);
      for (Index t = first; t < first + count; ++t) {
        for (Index r = 0, i = t * kTile; r < kTile; ++r, ++i) {
          if (i < rows_) {
            read_codes(x, rows.size > 0 ? rows[i] : i, begin, size, alphabet, block[r]);
          } else {
            std::fill_n(block[r], size, -1);
          }
        }
        std::int8_t* const to = data_.data() + (t * sites + begin) * kTile;
        for (Index j = 0; j < size; ++j) {
          _Pragma("GCC unroll 16") for (Index r = 0; r < kTile; ++r) to[j * kTile + r] = block[r][j];
        }
      }
    }
    std::int8_t top = -1;
    for (const std::int8_t code :
         Span<const std::int8_t>(CodeTiles::at(*this, first), count * sites * kTile)) {
      top = std::max(top, code);
    }
    largest[first] = top;
  });
  for (const int top : largest) largest_ = std::max(largest_, top);
}

template Codes::Codes(Matrix<const std::int8_t>, int, Span<const Index>, const Context&);
template Codes::Codes(Matrix<const std::int32_t>, int, Span<const Index>, const Context&);
template Codes::Codes(Matrix<const std::int64_t>, int, Span<const Index>, const Context&);
template Codes::Codes(Matrix<const float>, int, Span<const Index>, const Context&);
template Codes::Codes(Matrix<const double>, int, Span<const Index>, const Context&);

}  // namespace tpcm
