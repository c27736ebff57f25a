// A few hundred variants in memory, laid out for the regressions around a locus.
#pragma once

#include <cstdint>
#include <memory>
#include <vector>

#include "columns/singles.hpp"
#include "tpcm/dosages.hpp"
#include "tpcm/genotypes.hpp"

namespace tpcm::detail {

/// A matrix X of allele counts, (rows, variants). A missing entry counts as its filling, which is 0 until
/// `impute` sets it. Every entry is exact in single precision.
class Columns {
 public:
  struct Gap {
    Index row;
    float filling;
  };

  virtual ~Columns() = default;

  Index rows() const { return rows_; }
  Index cols() const { return length(gaps_); }
  /// By ascending row.
  const std::vector<Gap>& gaps(Index j) const { return gaps_[j]; }
  bool has_gaps() const;

  /// Fills a missing x[j] with centre[j] + the sum of weights(j, k) (x[k] - centre[k]) over the entries that
  /// its row has, kept within 0 and 2. With no rows of weights, that is centre[j] alone.
  void impute(Matrix<const double> weights, Span<const double> centre, const Context& context);
  /// X, and then the heterozygosities x (2 - x) of some columns, which have those columns' gaps.
  virtual std::unique_ptr<Columns> with_bends(Span<const Index> which, const Context& context) const = 0;

  // Exact to double precision.

  /// Some distinct rows of X' X.
  void gram(Span<const Index> which, Matrix<double> out, const Context& context) const;
  /// Some rows of X' vectors.
  void scores(Span<const Index> which, Matrix<const double> vectors, Matrix<double> out,
              const Context& context) const;
  /// Adds X weights to `out`.
  void add_combined(Matrix<const double> weights, Matrix<double> out, const Context& context) const;
  /// The first rows of some columns; unless `filled`, with NaN for missing.
  void columns(Span<const Index> which, bool filled, Matrix<double> out, const Context& context) const;

  // In single precision.

  /// `count` rows of a column from `first` on, both multiples of kVectorBytes. Rows past the last are 0.
  virtual void decode(Index j, Index first, Index count, float* out, const Kernels& simd) const = 0;
  /// X weights.
  virtual Singles combine(Matrix<const double> weights, const Kernels& simd) const;
  /// For the heterozygosity h of some columns, a row of the sums of h, h^2 and h vector.
  void bend_sums(Span<const Index> which, Span<const double> vector, Matrix<double> out,
                 const Context& context) const;

 protected:
  Columns(Span<const Index> samples, Index n_samples, Span<const std::uint8_t> flipped, Index variants);

  virtual void fill_gaps(Matrix<const double> weights, Span<const double> centre, const Context& context) = 0;
  /// `order` has the wanted rows first, and then all others. Column order[b] of `out` is that of X' X.
  virtual void multiply(const Indices& order, Matrix<double> out, const Context& context) const = 0;
  virtual void score(Span<const Index> which, Matrix<const double> vectors, Matrix<double> out,
                     const Context& context) const;

  Index rows_, stride_;  // the second is padded to a multiple of kVectorBytes
  std::vector<std::vector<Gap>> gaps_;
};

inline bool is_one_run(Span<const Index> samples) {
  const auto is_break = [](Index a, Index b) { return b != a + 1; };
  return std::adjacent_find(samples.begin(), samples.end(), is_break) == samples.end();
}

// Variant j counts its other allele where flipped[j] is not zero.

/// Two bits a call. Its work on gaps grows as the square of their share.
std::unique_ptr<Columns> call_columns(const Packed& genotypes, Span<const Index> samples,
                                      Span<const std::uint8_t> flipped, const Context& context);
/// Sixteen bits an entry, to which fillings and bends are rounded.
std::unique_ptr<Columns> dosage_columns(const Dosages& dosages, Span<const Index> samples,
                                        Span<const std::uint8_t> flipped, const Context& context);

}  // namespace tpcm::detail
