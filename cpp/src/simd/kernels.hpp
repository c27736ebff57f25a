// The border between ordinary code and the code that is compiled once for each instruction set.
//
// Only plain structs and pointers cross it. The SIMD side calls no inline function that ordinary code also
// uses (no containers, no Eigen), or the linker could keep an AVX-512 copy for the baseline path.
#pragma once

#include <cstdint>

namespace tpcm {
struct Context;
}

namespace tpcm::detail {

using Index = std::int64_t;

/// Rows that one kernel call handles.
constexpr int kTile = 16;
/// The widest vector, in bytes. Scratch sizes count in these.
constexpr Index kVectorBytes = 64;

/// Where a tile's results go: entry (row, column) is data[row * row_stride + column * col_stride].
struct Output {
  double* data;
  Index row_stride, col_stride;
};

// ---- Hidden Markov models

enum class ChainKind { discrete, haplotype, genotype };

template <class T>
struct ChainView {
  ChainKind kind;
  int states, alphabet;
  Index sites;
  const T* start;       // discrete: (K)
  const T* transition;  // discrete: (K, K) out of site j, at j * transition_stride
  const T* emission;    // discrete: (K, M) at j * emission_stride
  Index transition_stride, emission_stride;
  // Cluster models, (p + 1, 4 K + 2): theta, 1 - theta, r * alpha, alpha, then r and 1 - r. For
  // genotypes, r * alpha and r are divided by 1 - r.
  const T* clusters;
};

/// A tile of rows and the memory to sweep it in.
struct Tile {
  const std::int8_t* codes;  // (sites, kTile)
  int rows;
  Index segment;  // forward messages held between checkpoints
  void* scratch;
};

struct QueryView {
  const Index* hidden;
  const Index* wanted;
  Index n_hidden, n_wanted;
  Index first, last;  // of the hidden sites; -1 if there are none
  Index column;       // of the first wanted site in the output
  Index slot;         // where its backward message waits until the sweep reaches its first site
};

/// Both lists end with an extra query that hides nothing.
struct QueryPlan {
  const QueryView* by_first;  // all `count` queries, by descending first site
  const QueryView* by_last;   // those of several sites, by descending last site
  Index count, last, slots, longest;
  bool means;
};

struct DrawPlan {
  QueryView query;
  Index draws, first_row, first_draw;
  std::uint64_t seed;
  std::int32_t* states;  // (kTile, draws, wanted); a genotype's state is first * K + second
};

// ---- Trees

/// A small tree as straight-line code over rows in lanes. An operand is 2 * (its place in the value file)
/// + 1 for a value that differs between rows, or + 0 for a leaf, which all rows share.
struct Split {
  std::int32_t feature, low, high;  // children as split numbers; a leaf is the spare number `splits`
  std::int32_t missing_high, n_cuts;
  const double* cuts;
};
struct Blend {
  std::int32_t split, low, high;  // the next value is `split` ? operand high : operand low
};
struct Jump {
  std::int32_t split, below, above;  // where `split` is reachable, the profile gains above - below
  Index slot;
};
struct TreeProgram {
  const double* leaves;
  const Split* splits;
  const Blend* blends;  // the first n_splits of them evaluate the tree itself
  const Jump* jumps;
  std::int32_t n_leaves, n_splits, n_blends, n_jumps, root;
};

enum class LinkKind { identity, logistic, exp };

/// One feature of a tile: its step function and the law to average it under.
struct Integral {
  LinkKind link;
  const double* x;      // (kTile)
  const double* raw;    // (kTile), the raw score at x
  const double* jumps;  // (n_cuts, kTile)
  const double* cuts;
  Index n_cuts;
  // A normal law has latent cuts, means and deviations; a table has values and (n_values, kTile) masses.
  const double* latent_cuts;
  const double* mean;
  const double* sd;
  const double* values;
  const double* masses;
  Index n_values;
};

/// Over the dosages that are not missing, in their own units. `calls` counts those near 0, 1 and 2 alleles.
struct DosageTally {
  Index seen, calls[3], sum, squares;
};

/// Samples whose products are summed in single precision, before they join a total.
constexpr Index kSingleRun = 2048;
constexpr int kMostWeights = 6;

/// A mask has a bit for each of 512 samples.
constexpr Index kMaskWords = 8, kMasksAtOnce = 16;
constexpr int kCounterDigits = 12;
constexpr Index kKinshipWords = 4;

/// The numbers of the masks that count once, and then of those that count twice; whole kMasksAtOnce of each.
struct MaskLists {
  const std::uint16_t* listed;
  Index once, twice;
  Index constant;  // is added in every place
};

/// The byte of a quad is below kQuadBytes. An entry of its table takes a multiple of kEntryBytes.
constexpr Index kQuadBytes = 0b10101010 + 1, kQuadsAtOnce = 4, kEntryBytes = 32, kWidestEntry = 16;

struct QuadColumn {
  const std::uint8_t* quad;
  Index variant;
};

/// A Gram matrix takes at most so many rows at a time, for so many columns in one task, in blocks of so many
/// on the left and the right.
constexpr Index kGramRows = 31 * 64, kGramColumns = 96, kGramLeft = 8, kGramRight = 4;

/// Over the rows of two residuals a and b, with leverages h.
struct ResidualSums {
  double products, inflated_squares;  // of a b, and of (a b)^2 / (1 - h)
  double a, a_sizes, a_cubes, b_cubes, b_fourths;
  double most_leverage;
};

/// Of a feature f less its origin: the sum, the range, and the products with f itself, |a| and two other
/// features.
struct FeatureSums {
  double total, least, most, squares, with_size, with_others[2];
};

/// A matrix that is only read, laid out as an Output is.
struct Operand {
  const double* data;
  Index row_stride, col_stride;
};

/// out (rows, cols) += factor a b, for `out` by columns. An entry that lies more than `superdiagonals` above
/// the diagonal may be left out.
struct Product {
  Operand a, b;
  Index rows, cols, depth, superdiagonals;
  double factor;
  double* out;
  Index out_stride;
};

/// The height of a product's tile divides the first. At the second, a tile's columns of b stay in cache.
constexpr Index kProductRows = 24, kProductDepth = 256;

/// A row with leverage 1 has no residual, so this floor of 1 - h only keeps 0 / 0 away.
constexpr double kLeastFree = 1e-12;

struct Kernels {
  /// Adds expected counts to `counts` and returns the tile's log-likelihood.
  double (*expectations)(const ChainView<float>&, const Tile&, float* counts);
  void (*log_likelihood)(const ChainView<double>&, const Tile&, double* out);
  void (*posteriors)(const ChainView<double>&, const Tile&, const Output&);
  /// False if single precision could not hold a message, in which case the output is void.
  bool (*conditionals)(const ChainView<float>&, const Tile&, const QueryPlan&, const Output&);
  bool (*conditionals_exact)(const ChainView<double>&, const Tile&, const QueryPlan&, const Output&);
  void (*draw_states)(const ChainView<double>&, const Tile&, const DrawPlan&);

  /// x is (features, kTile). Adds to raw, (kTile), and unless it is null to jumps, (slots, kTile).
  void (*run_trees)(const TreeProgram*, Index trees, const double* x, double* raw, double* jumps,
                    void* scratch);
  void (*integrate)(const Integral&, double* xi);

  /// Packed genotypes take the value table[code]. The vectors hold n values.
  double (*packed_dot)(const std::uint8_t*, const float* table, const float* weights, Index n);
  /// Adds those of two variants with 2 to kMostWeights rows of weights to `totals`, (2, rows).
  void (*packed_dots)(const std::uint8_t* const*, const float* tables, const float* weights, Index rows,
                      Index stride, Index n, double* totals);
  void (*packed_add)(const std::uint8_t*, const float* table, float* values, Index n);
  /// How often each 2-bit code occurs where `mask` has the low bit set.
  void (*packed_count)(const std::uint8_t*, const std::uint8_t* mask, Index bytes, Index* counts);
  /// The variants at which two samples are both heterozygous, less twice those at which they are opposite
  /// homozygotes. A sample has `words`, a multiple of kKinshipWords, for each of 0, 1 and 2 copies in turn.
  Index (*kinship_count)(const std::uint64_t* sample, const std::uint64_t* other, Index words);
  /// Writes the variants at which both have a call, and the heterozygous calls that the two have there.
  void (*kinship_overlap)(const std::uint64_t* sample, const std::uint64_t* other, Index words,
                          Index* counts);
  /// Adds to a counter for each place of a mask. `counter` holds a mask for each binary digit, lowest first.
  void (*count_masks)(const std::uint64_t* masks, const MaskLists& lists, std::uint64_t* counter);

  // Around a locus, `n` is a multiple of kVectorBytes.

  /// Two variants' x - 1 in one number for each row: the first, plus the second times 128^digit.
  void (*pair_up)(QuadColumn first, QuadColumn second, int digit, Index n, std::int16_t* out);
  /// Adds the products of the same variants, from the diagonal down. Those on the left are paired with their
  /// neighbours at digit 1, and those on the right with the next but one at digit 2. Entry (k, l) is
  /// out[(k / kGramLeft * kGramColumns + l) * kGramLeft + k % kGramLeft].
  void (*call_gram)(const std::int16_t* left, Index n_left, const std::int16_t* right, Index n_right, Index n,
                    std::int32_t* out);
  /// Adds the first `leading` columns of x' x, from the diagonal down, to those of `out`, which lie `stride`
  /// apart. An entry of x is x - 1, in the units of a dosage.
  void (*dosage_gram)(const std::int16_t* const* x, Index cols, Index leading, Index n, double* out,
                      Index stride);
  /// The counts of one variant, from a quad or from such entries.
  void (*quad_counts)(const std::uint8_t* quad, Index variant, Index n, float* out);
  void (*dosage_counts)(const std::int16_t* entries, Index n, float* out);
  /// These add to `out`, which like the weights is by columns: a weights; and for h = x (2 - x), the
  /// sums of h, h^2 and h v.
  void (*single_combine)(const float* const* a, Index a_cols, const float* weights, Index out_cols, Index n,
                         float* const* out);
  void (*bend_sums)(const float* x, const float* v, Index n, double* out);
  /// Each of kQuadsAtOnce quads has a table, (kQuadBytes, width). The first adds each of any number of
  /// `rows`, (n, width), to its entries, and the second adds those entries to the row.
  void (*bin_rows)(const std::uint8_t* const* quads, Index n, const double* rows, Index width,
                   double* tables);
  void (*look_up_rows)(const std::uint8_t* const* quads, Index n, const float* tables, Index width,
                       float* rows);
  /// One row's bytes of n quads, whose four `counts` are looked up: times 4 n weights, or added to 4 n sums.
  double (*row_dot)(const std::uint8_t* row, Index n, const double* counts, const double* weights);
  void (*row_add)(const std::uint8_t* row, Index n, const double* counts, double factor, double* sums);

  /// Column-major, with `n` a multiple of kTile. out (a_cols, b_cols) = a' b; out (n, b_cols) = a b, plus
  /// what its first `added_to` columns held.
  void (*inner_products)(const double* a, Index a_cols, const double* b, Index b_cols, Index n, double* out);
  void (*combine_columns)(const double* a, Index a_cols, const double* b, Index b_cols, Index n,
                          Index added_to, double* out);
  /// For t = first * second, adds the sums of t, t^2 and t y to `out`. `n` is a multiple of kTile.
  void (*product_sums)(const double* first, const double* second, const double* y, Index n, double* out);
  /// For c < count, out[2 c] = sum_i first[c][i] second[c][i] a[i], and out[2 c + 1] is the same with b. `n`
  /// is a multiple of kTile. A pair's sums do not depend on the other pairs.
  void (*product_scores)(const double* const* first, const double* const* second, Index count,
                         const double* a, const double* b, Index n, double* out);
  /// The same for the terms |column[c][i] - *knot[c]|.
  void (*hinge_scores)(const double* const* column, const double* const* knot, Index count, const double* a,
                       const double* b, Index n, double* out);
  /// Multiplies a and b by their factors first. `n` is a multiple of kTile, here and in the next.
  ResidualSums (*residual_sums)(double* a, double a_factor, double* b, double b_factor, const double* h,
                                Index n);
  /// The sum of ((a b - slope b^2) / f)^2, over the rows where f = 1 - h - b^2 / n_rows exceeds `least`.
  double (*slope_changes)(const double* a, const double* b, const double* h, double slope, double n_rows,
                          double least, Index n);
  /// Of the first of three features, for any `n`. Each one's origin is its first row.
  FeatureSums (*feature_sums)(const double* const* features, const double* a, Index n);
  /// out = 1 / (1 + exp(-x)), for n a multiple of kTile.
  void (*logistic)(const double* x, Index n, double* out);
  /// Likewise for the normal distribution function. `out` may be x.
  void (*normal_cdfs)(const double* x, Index n, double* out);

  /// For a depth of at most kProductDepth. `scratch` holds a, with its rows rounded up to kProductRows.
  void (*add_by_tiles)(const Product&, double* scratch);
  /// For a by rows and b by columns.
  void (*add_by_dots)(const Product&);
  /// For a by columns.
  void (*add_by_columns)(const Product&);
  /// x (size, count) becomes lower^-1 x, for a size of at most kProductRows.
  void (*substitute)(Operand lower, Index size, const Output& x, Index count);

  /// A dosage takes the value dosage - centre, or 0 if it is missing. Rows of weights lie `stride` apart.
  void (*dosage_dots)(const std::uint16_t*, float centre, const float* weights, Index rows, Index stride,
                      Index n, double* out);
  void (*dosage_add)(const std::uint16_t*, float centre, float factor, float* values, Index n);
  /// Of the dosages where `mask` is not zero.
  DosageTally (*dosage_tally)(const std::uint16_t*, const std::uint16_t* mask, Index n);
  void (*dosage_encode)(const float* counts, Index n, std::uint16_t* out);
};

namespace baseline {
extern const Kernels kKernels;
}
namespace avx2 {
extern const Kernels kKernels;
}
namespace avx512 {
extern const Kernels kKernels;
}

const Kernels& kernels(const Context& context);

}  // namespace tpcm::detail
