// The calls of a few hundred variants, laid out for the regressions around a locus.
#pragma once

#include <cstdint>
#include <vector>

#include "tpcm/context.hpp"
#include "tpcm/genotypes.hpp"

namespace tpcm {

/// A matrix X of allele counts, (samples, variants). Its products are exact to double precision. A missing
/// call counts as its filling, which is 0 until `impute` sets it.
class LocalCalls {
 public:
  /// Variant j counts its other allele where flipped[j] is not zero.
  LocalCalls(const Packed& genotypes, Span<const Index> samples, Span<const std::uint8_t> flipped,
             const Context& context = {});

  Index rows() const { return rows_; }
  Index cols() const { return static_cast<Index>(gaps_.size()); }
  bool has_gaps() const;

  /// Fills a missing x[j] with centre[j] + the sum of weights(j, k) (x[k] - centre[k]) over the calls that
  /// its row has, kept within 0 and 2.
  void impute(Matrix<const double> weights, Span<const double> centre, const Context& context = {});
  /// Fills it with centre[j] alone.
  void fill(Span<const double> centre, const Context& context = {});

  /// Some distinct rows of X' X.
  void gram(Span<const Index> which, Matrix<double> out, const Context& context = {}) const;
  /// X' vectors.
  void scores(Matrix<const double> vectors, Matrix<double> out, const Context& context = {}) const;
  /// Adds X weights to `out`.
  void add_combined(Matrix<const double> weights, Matrix<double> out, const Context& context = {}) const;
  /// For the heterozygosity h = x (2 - x) of each variant, a row of the sums of h, h^2 and h vector.
  void bend_sums(Span<const double> vector, Matrix<double> out, const Context& context = {}) const;
  /// Some columns of X, in rows that lie `step` apart; unless `filled`, with NaN for missing.
  void columns(Span<const Index> which, bool filled, Index step, Matrix<double> out) const;

 private:
  struct Gap {
    Index row;
    double filling;
  };

  Index n_quads() const { return (cols() + 3) / 4; }
  const std::uint8_t* quad(Index q) const { return quads_.data() + q * stride_; }
  void fill_gaps(const Matrix<const double>* weights, Span<const double> centre, const Context& context);

  Index rows_, stride_;
  /// A quad is four adjacent variants, with a byte for each row: the first one's count in its low bits, and 0
  /// where a call is missing. One look-up by that byte does the work of four multiplications.
  std::vector<std::uint8_t> quads_;
  std::vector<std::vector<Gap>> gaps_;    // of each column
  std::vector<double> filling_products_;  // (cols, cols): what the fillings add to X' X; empty if nothing
};

}  // namespace tpcm
