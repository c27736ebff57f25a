// The calls of a few hundred variants at one byte each, for the regressions around a locus.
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

  /// X' X.
  void gram(Matrix<double> out, const Context& context = {}) const;
  /// X' vectors.
  void scores(Matrix<const double> vectors, Matrix<double> out, const Context& context = {}) const;
  /// X weights.
  void combine(Matrix<const double> weights, Matrix<double> out, const Context& context = {}) const;
  /// For the heterozygosity h = x (2 - x) of each variant, a row of the sums of h, h^2 and h vector.
  void bend_sums(Span<const double> vector, Matrix<double> out, const Context& context = {}) const;
  /// Some columns of X; unless `filled`, with NaN for missing.
  void columns(Span<const Index> which, bool filled, Matrix<double> out) const;

 private:
  struct Gap {
    Index row;
    double filling;
  };

  /// Columns start on a cache line, or half of the kernels' loads would straddle two.
  struct alignas(64) Line {
    std::int8_t counts[64];
  };

  std::int8_t* column(Index j) { return reinterpret_cast<std::int8_t*>(counts_.data()) + j * stride_; }
  const std::int8_t* column(Index j) const {
    return reinterpret_cast<const std::int8_t*>(counts_.data()) + j * stride_;
  }

  Index rows_, stride_;
  std::vector<Line> counts_;              // by column, padded; 0 where missing
  std::vector<std::vector<Gap>> gaps_;    // of each column
  std::vector<double> filling_products_;  // (cols, cols): what the fillings add to X' X; empty if nothing
};

}  // namespace tpcm
