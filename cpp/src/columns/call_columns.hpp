// Hard calls around a locus.
#pragma once

#include "columns/columns.hpp"

namespace tpcm::detail {

class CallColumns final : public Columns {
 public:
  CallColumns(const Packed& genotypes, Span<const Index> samples, Span<const std::uint8_t> flipped,
              const Context& context);

  std::unique_ptr<Columns> with_bends(Span<const Index> which, const Context& context) const override;
  void decode(Index j, Index first, Index count, float* out, const Kernels& simd) const override;
  Singles combine(Matrix<const double> weights, const Kernels& simd) const override;

 private:
  Index n_quads() const { return ceil_div(cols(), 4); }
  const std::uint8_t* quad(Index q) const { return quads_.data() + q * stride_; }

  void fill_gaps(Matrix<const double> weights, Span<const double> centre, const Context& context) override;
  /// Sets `filling_products_`, after it has called refill(j, gap, row's bytes) for each gap.
  template <class Refill>
  void multiply_fillings(const Context& context, const Refill& refill);
  void multiply(const Indices& order, Matrix<double> out, const Context& context) const override;
  void score(Span<const Index> which, Matrix<const double> vectors, Matrix<double> out,
             const Context& context) const override;

  /// A quad is four adjacent variants, with a byte for each row: the first one's count in its low bits, and 0
  /// where a call is missing. One look-up by that byte does the work of four multiplications.
  std::vector<std::uint8_t> quads_;
  std::vector<double> filling_products_;  // (cols, cols): what the fillings add to X' X; empty if nothing
};

}  // namespace tpcm::detail
